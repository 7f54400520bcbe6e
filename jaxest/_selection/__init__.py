"""Which model is right, and which of its parameters matter."""
