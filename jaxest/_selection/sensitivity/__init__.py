"""How much each output depends on each parameter, and when."""
