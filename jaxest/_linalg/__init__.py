"""Linear algebra on small and on sparse matrices, and roots of equations."""
