"""Filtering one row at a time, and saving such a filter."""
