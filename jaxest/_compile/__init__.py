"""Compilation: the cache of code, and the back ends that make small models fast."""
