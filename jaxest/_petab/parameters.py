"""The parameter table, as `Param`s."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array

from jaxest._errors import InputError, listing
from jaxest._model.declarations import LogParam, Param

_PER_LOGARITHM = {"lin": None, "log": 1.0, "log10": 1 / math.log(10)}
_NUDGE = 1e-7
"""By which a start is moved off a bound, on which it would stay."""


@dataclasses.dataclass(frozen=True)
class _Prior:
    shape: str
    first: float
    second: float
    per_logarithm: float | None
    """If the distribution is that of a logarithm: its multiple of the natural one."""
    is_of_value: bool
    """Whether it is wanted as a density of the value all the same."""

    def __call__(self, value: Array) -> Any:
        x = value if self.per_logarithm is None else self.per_logarithm * jnp.log(value)
        stretch = -x if self.per_logarithm and self.is_of_value else 0.0
        if self.shape == "uniform":
            return 0 * x - math.log(self.second - self.first)
        distance = (x - self.first) / self.second
        if self.shape == "laplace":
            return stretch - jnp.abs(distance) - math.log(2 * self.second)
        return stretch - (distance**2 + math.log(2 * math.pi * self.second**2)) / 2


def _cell(row: Mapping[str, Any], column: str) -> Any:
    return None if pd.isna(value := row.get(column)) or value == "" else value


def _prior(name: str, row: Mapping[str, Any]) -> _Prior | None:
    kind, numbers = _cell(row, "objectivePriorType"), _cell(row, "objectivePriorParameters")
    if numbers is None and kind in (None, "uniform", "parameterScaleUniform"):
        return None
    kind, (first, second) = kind or "parameterScaleUniform", map(float, str(numbers).split(";"))
    is_scaled = kind.startswith("parameterScale")
    shape = kind.removeprefix("parameterScale").removeprefix("log").lower()
    if shape not in ("uniform", "normal", "laplace") or kind == "logUniform":
        raise InputError(f"The prior {kind!r} of {name!r} is not supported.")
    if not second > (first if shape == "uniform" else 0):
        raise InputError(f"The prior of {name!r} has no width: {numbers}.")
    scale = row["parameterScale"] if is_scaled else "log" if kind.startswith("log") else "lin"
    return _Prior(shape, first, second, _PER_LOGARITHM[scale], not is_scaled)


def _declared(name: str, row: Mapping[str, Any], nominal: float) -> Any:
    if not int(row["estimate"]):
        return nominal
    lower, upper, prior = float(row["lowerBound"]), float(row["upperBound"]), _prior(name, row)
    is_logarithm = row["parameterScale"] != "lin"
    if prior is not None and prior.shape == "uniform":
        ends = prior.first, prior.second
        if prior.per_logarithm:
            ends = math.exp(ends[0] / prior.per_logarithm), math.exp(ends[1] / prior.per_logarithm)
        lower, upper = max(lower, ends[0]), min(upper, ends[1])
    if is_logarithm or (prior is not None and prior.per_logarithm):
        lower = max(lower, 0.0)
    is_closed = math.isfinite(upper - lower)
    if math.isnan(nominal):
        middle = math.sqrt(lower * upper) if is_logarithm and lower > 0 else (lower + upper) / 2
        nominal = middle if is_closed else 1.0
    rooms = (_NUDGE * min(abs(end) or 1, upper - lower, 1e300) for end in (lower, upper))
    start = min(max(nominal, lower + next(rooms)), upper - next(rooms))
    of_logarithm = is_logarithm and lower > 0 and is_closed and not (prior and prior.is_of_value)
    kind = LogParam if of_logarithm else Param
    value = nominal if lower < nominal < upper else start
    return kind(value, lower=lower, upper=upper, prior=prior)


def parameters_of(table: pd.DataFrame) -> tuple[dict[str, Any], dict[str, float]]:
    """A model's `params`, and the nominal values, which may be NaN or lie on a bound."""
    rows = table.to_dict("index")
    nominal = {name: float(row.get("nominalValue", math.nan)) for name, row in rows.items()}
    if drawn := [
        name
        for name, row in rows.items()
        if int(row["estimate"]) and _cell(row, "initializationPriorParameters") is not None
    ]:
        warnings.warn(
            f"The initialization priors of {listing(drawn)} are not used: starts cover the "
            "objective priors, or else the bounds. Pass starts of your own as a list.",
            RuntimeWarning,
            stacklevel=4,
        )
    return {name: _declared(name, row, nominal[name]) for name, row in rows.items()}, nominal
