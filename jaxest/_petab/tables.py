"""What a problem's files say, in one form for both versions of the format."""

import math
from typing import NamedTuple

import libsbml
import pandas as pd
import sympy as sp

from jaxest._petab.parameters import Parameter


class Period(NamedTuple):
    """A time from which some ids have other values. At minus infinity, the model settles."""

    time: float
    changes: tuple[tuple[str, sp.Basic], ...] = ()


class Experiment(NamedTuple):
    name: str
    periods: tuple[Period, ...]
    is_steady: bool = False
    """Whether these are its measurements at the time `inf`."""

    @property
    def settles(self) -> bool:
        return math.isinf(self.periods[0].time)

    @property
    def start(self) -> float:
        return self.periods[self.settles].time


class Observable(NamedTuple):
    formula: sp.Basic
    sd: sp.Basic
    """That of the natural logarithm, if the errors are logarithmic."""
    is_logarithmic: bool
    is_laplace: bool
    placeholders: dict[str, dict[int, sp.Basic]]
    """Their values by the number of the measurement."""


class Tables(NamedTuple):
    document: libsbml.SBMLDocument
    version: int
    parameters: dict[str, Parameter]
    observables: dict[str, Observable]
    """Those that are measured."""
    measurements: pd.DataFrame
    experiments: list[Experiment]
    """That of each measurement."""
    aliases: dict[str, str]
    """Other names for the model's ids."""
