"""Small programs as scalar code for LLVM, which compiles them many times sooner than XLA."""
