"""What follows from a fit with `variability`: each run's own values, and those of a new run."""
