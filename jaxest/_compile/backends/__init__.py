"""Ways to run a small program faster than XLA does by default."""
