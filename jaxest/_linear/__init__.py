"""Linear analysis at an operating point: Jacobians, gains and observability."""
