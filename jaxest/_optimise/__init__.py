"""Searching for the minimum of a loss, alone or in a batch."""
