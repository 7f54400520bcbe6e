"""Kernels, compilation, loops and chunks: what it takes to run well on XLA."""
