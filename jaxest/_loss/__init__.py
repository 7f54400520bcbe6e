"""The loss of a fit as a function of one vector, and its derivatives."""
