"""Moving a state, and its uncertainty, through time."""
