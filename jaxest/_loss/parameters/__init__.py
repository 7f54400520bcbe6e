"""What a fit estimates, and the coordinates in which it does."""
