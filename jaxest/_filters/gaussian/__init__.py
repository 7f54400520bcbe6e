"""Gaussian beliefs in their two forms, and what measurements and bounds do to them."""
