"""State estimation: one time loop, and the methods that run in it."""
