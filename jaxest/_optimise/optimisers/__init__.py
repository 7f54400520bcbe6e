"""The optimisers, and the search that runs them."""
