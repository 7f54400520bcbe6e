"""Parameter estimation: objectives and the optimiser loop."""
