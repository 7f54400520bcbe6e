"""Questions about a model and its filter: what can be seen, and whether the noise fits."""
