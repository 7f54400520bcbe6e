"""Simulation, with or without noise and feedback, and discretisation."""
