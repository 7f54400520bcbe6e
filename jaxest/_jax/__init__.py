"""JAX's unstable names, and all that reads or rewrites a traced program in general."""
