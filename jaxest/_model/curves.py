"""Curves: models without states, whose outputs follow from each row's own time and inputs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxest._errors import InputError
from jaxest._model.structure import ModelStructure
from jaxest._report import Curve, Panel

_OF_STATES = "dt", "process_noise", "bounds", "events", "algebraic", "settle", "delay"
_DECADES = 300
"""The ratio of the largest value to the smallest from which an axis is logarithmic."""


def no_dynamics(*_: Any) -> dict[str, Any]:
    """The `step` of a curve, with which every algorithm takes it for a model like any other."""
    return {}


def check_curve(arguments: Mapping[str, Any]) -> None:
    for name in (name for name in _OF_STATES if arguments[name]):
        raise InputError(
            f"A model without states takes no {name}; for dynamics, give initial and drift or step."
        )


def variables_of(structure: ModelStructure) -> tuple[str, ...]:
    """What a curve is a function of."""
    reads_time = dict(structure.code)["observe"].arguments_read[-3] or not structure.inputs
    return ("time",) * reads_time + structure.inputs


class Abscissa(NamedTuple):
    """What a run is drawn and ordered along: the time, or the variable of a curve."""

    name: str
    values: np.ndarray
    is_curve: bool = False
    is_alone: bool = True
    """Whether nothing else varies, so that the points lie on one line."""

    @classmethod
    def of(cls, structure: ModelStructure, time: ArrayLike, inputs: Any) -> "Abscissa":
        """The variable with the most values. `inputs` gives each column by its name."""
        if not structure.is_curve:
            return cls("time", np.asarray(time))
        given = {"time": time} | {name: inputs[name] for name in structure.inputs}
        columns = {name: np.asarray(given[name]) for name in variables_of(structure)}
        counts = {name: len(np.unique(x[np.isfinite(x)])) for name, x in columns.items()}
        name = max(counts, key=lambda name: counts[name])
        return cls(name, columns[name], True, sum(count > 1 for count in counts.values()) < 2)

    @property
    def scale(self) -> str:
        """Logarithmic if the values crowd towards zero, as a dilution series and its blank do."""
        if not self.is_curve or np.any(self.values < 0) or not np.any(self.values > 0):
            return "linear"
        least, middle, most = np.quantile(self.values[self.values > 0], [0, 0.5, 1])
        if most < _DECADES * least or most < 10 * middle:
            return "linear"
        return "symlog" if np.any(self.values == 0) else "log"

    def grid(self, count: int) -> np.ndarray:
        if self.scale == "linear":
            return np.linspace(np.nanmin(self.values), np.nanmax(self.values), count)
        return np.geomspace(self.values[self.values > 0].min(), np.nanmax(self.values), count)

    def curve(self, curve: Curve) -> Curve:
        """A series over the rows, as one along this axis."""
        if not self.is_curve:
            return curve
        order = np.argsort(self.values, kind="stable")
        parts = {name: vars(curve)[name] for name in ("y", "sd", "inner", "outer")}
        moved: Any = {n: np.asarray(x)[..., order] for n, x in parts.items() if x is not None}
        if not self.is_alone and curve.style in ("line", "dashed"):
            moved |= {"style": "points", "outer": None}
        return dataclasses.replace(curve, x=self.values[order], **moved)

    def panel(self, title: str, curves: list[Curve], **options: Any) -> Panel:
        return Panel(title, curves, self.name, (self.scale, "linear"), **options)
