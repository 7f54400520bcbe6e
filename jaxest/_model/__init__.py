"""The model: its declaration, its parameters and its view as flat vectors."""
