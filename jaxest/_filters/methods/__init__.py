"""The estimators, each a `Method`."""
