"""The settings of a built-in objective as plain data, from which it can be made again."""

import functools
import inspect
from typing import Any

import numpy as np

from jaxest._filters.methods.ekf import EKF
from jaxest._filters.methods.enkf import EnKF
from jaxest._filters.methods.ukf import UKF
from jaxest._integrate import Integrator
from jaxest._loss.gradients import FiniteDifference, ForwardMode, ReverseMode
from jaxest._loss.objectives.counts import NegativeBinomial, Poisson
from jaxest._loss.objectives.distributions import Huber, StudentT
from jaxest._loss.objectives.error_models import Errors, Logarithmic, Relative
from jaxest._loss.objectives.least_squares import EquationError, LeastSquares
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._model.declarations import LogNormal, Normal, Param

_KINDS = {
    kind.__name__: kind
    for kind in (
        *(Likelihood, LeastSquares, EquationError, EKF, UKF, EnKF, Integrator),
        *(Errors, Relative, Logarithmic, StudentT, Huber, Poisson, NegativeBinomial),
        *(Param, Normal, LogNormal),
        *(ForwardMode, ReverseMode, FiniteDifference),
    )
}
"""All that a file can ask for."""


@functools.cache
def _arguments(kind: str) -> tuple[str, ...]:
    return tuple(inspect.signature(_KINDS[kind]).parameters)


def _described(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return list(map(_described, value))
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if _KINDS.get(name := type(value).__name__) is not type(value):
        raise LookupError(name)
    arguments = _arguments(name)
    found = {
        key: getattr(value, f"_{key}" if hasattr(value, f"_{key}") else key) for key in arguments
    }
    return {"kind": name} | {key: _described(own) for key, own in found.items()}


def recipe_of(value: Any) -> Any:
    """None if it holds a function, or anything else that is not built in."""
    try:
        return _described(value)
    except LookupError:
        return None


def made_from(recipe: Any) -> Any:
    if isinstance(recipe, list):
        return tuple(map(made_from, recipe))
    if not isinstance(recipe, dict):
        return recipe
    arguments = {name: made_from(own) for name, own in recipe.items() if name != "kind"}
    if "scale" in arguments:
        arguments["scale"] = dict(arguments["scale"])
    if "key" in arguments:
        arguments["key"] = np.array(arguments["key"], np.uint32)
    return _KINDS[recipe["kind"]](**arguments)
