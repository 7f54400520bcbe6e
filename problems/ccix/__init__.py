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
from .study import run

__all__ = [
    "bilinear_model",
    "coefficients",
    "costates",
    "direct_solve",
    "load_run",
    "load_series",
    "normalised_change",
    "run",
    "separation_model",
    "thesis_descent",
    "thesis_separation_model",
]
