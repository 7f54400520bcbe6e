"""Whether a point is a minimum, and the curvature there."""
