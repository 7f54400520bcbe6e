"""The loss of one fit, and its derivatives."""
