"""What is read from a model's traced code: its switches and masks."""
