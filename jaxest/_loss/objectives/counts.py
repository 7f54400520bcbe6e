"""Counts, such as colonies on a plate: measurements whose spread follows from their mean."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._data.data import Data
from jaxest._errors import UnfitError, positive_number
from jaxest._linalg.dense import epsilon
from jaxest._loss.objectives.distributions import ErrorDistribution
from jaxest._model.declarations import Param

_SHIFT = 12


def _log_rising(x: Any, count: Array) -> Array:
    """`log Gamma(x + count) - log Gamma(x) - count log x`, without cancellation for a large `x`.

    It is Stirling's series, after a shift.
    """

    def series(y: Array) -> Array:
        w = 1 / y**2
        return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / y

    far = x + _SHIFT
    total = (far + count - 0.5) * jnp.log1p(count / far) + count * (jnp.log1p(_SHIFT / x) - 1)
    total += series(far + count) - series(far)
    return total - sum(jnp.log1p(count / (x + index)) for index in range(_SHIFT))


def _log_poisson_weight(measured: Array, mean: Array) -> Array:
    """`log(mean**measured / measured!)`. A mean may lie just below zero by the solver's error."""
    power = measured * jnp.log(jnp.where(measured > 0, mean, 1))
    return jnp.where(mean > -(epsilon() ** 0.4), power, jnp.nan) - _log_rising(1.0, measured)


class Poisson(ErrorDistribution):
    """Counts with Poisson's distribution. An output without `measurement_noise` is their mean."""

    def log_density(self, measured: Array, mean: Array) -> Array:
        return _log_poisson_weight(measured, mean) - mean

    def variance(self, mean: Array) -> Array:
        return mean

    def sample(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return random.poisson(np.maximum(mean, 0)) * 1.0


class NegativeBinomial(ErrorDistribution):
    """Counts that scatter more than Poisson's: their variance is `mean + dispersion * mean**2`.

    Args:
        dispersion: A number, or a `Param`, which joins the model's under the name `dispersion`.
    """

    dispersion: Any

    def __init__(self, dispersion: Any) -> None:
        if not isinstance(dispersion, Param):
            self.dispersion = positive_number("dispersion", dispersion)
            return
        positive_number("dispersion", dispersion.value)
        self.dispersion = dataclasses.replace(dispersion, lower=max(dispersion.lower or 0, 0))

    def log_density(self, measured: Array, mean: Array) -> Array:
        size = 1 / self.dispersion
        weight = _log_poisson_weight(measured, mean) + _log_rising(size, measured)
        return weight - (measured + size) * jnp.log1p(mean / size)

    def variance(self, mean: Array) -> Array:
        return mean + self.dispersion * mean**2  # type: ignore[no-any-return]

    def sample(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        scale = max(float(self.dispersion), 1e-300)
        return Poisson().sample(random, mean * random.gamma(1 / scale, scale, np.shape(mean)))


def check_counts(data: Data, name: str) -> None:
    values = np.asarray(data[name])
    if np.any(wrong := (values < 0) | (np.abs(values - np.round(values)) > 1e-6)):
        raise UnfitError(
            f"{name!r} is {values[wrong][0]:g} at time {np.asarray(data.time)[wrong][0]:g}, which "
            "is no count. Give what was counted, and put any dilution into observe."
        )
