"""On-line estimation of kLa in a chemostat by an adaptive filter (Vallino, Caltech, 1985)."""

from .model import adaptive_filter, filter_model, plant_model
from .offgas import offgas_balance
from .study import measure, run, true_run

__all__ = [
    "adaptive_filter",
    "filter_model",
    "measure",
    "offgas_balance",
    "plant_model",
    "run",
    "true_run",
]
