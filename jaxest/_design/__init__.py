"""Choosing the experiment that tells the most."""
