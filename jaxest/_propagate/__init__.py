"""Carrying means, covariances, sigma points and ensembles from one row to the next."""
