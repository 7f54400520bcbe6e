"""Small-matrix algebra, loops and compilation: the only place that knows XLA's quirks."""
