"""Continuous countercurrent ion exchange: Hendry's measurements and Dube's (2017) methods."""

from .data import load_run, load_series
from .descent import thesis_descent
from .methods import costates, direct_solve
from .model import (
    bilinear_model,
    coefficients,
    normalised_change,
    separation_model,
    thesis_separation_model,
)
from .observers import filter_model, observer_error, observer_gain, observer_plant, predictor_form
from .study import run

__all__ = [
    "bilinear_model",
    "coefficients",
    "costates",
    "direct_solve",
    "filter_model",
    "load_run",
    "load_series",
    "normalised_change",
    "observer_error",
    "observer_gain",
    "observer_plant",
    "predictor_form",
    "run",
    "separation_model",
    "thesis_descent",
    "thesis_separation_model",
]
