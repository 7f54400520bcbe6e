"""A continuous fermenter whose noises are identified by extended EM (Bavdekar and Patwardhan)."""

from .model import guessed_model, true_model
from .study import experiments, run

__all__ = ["experiments", "guessed_model", "run", "true_model"]
