"""Switches and bounds: locating a crossing, and passing it or sliding along it."""
