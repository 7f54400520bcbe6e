"""Uncertainty by drawing: the bootstrap and the posterior."""
