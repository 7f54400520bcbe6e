"""Distributions of measurement errors whose tails are not Gaussian."""

import functools
import math
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._data.rows import padded_length
from jaxest._errors import InputError, positive_number
from jaxest._jax import eval_context
from jaxest._lazy import special
from jaxest._linalg.dense import epsilon
from jaxest._model.source import call

_OF_ERRORS, _OF_MEASUREMENTS = "penalty log_normaliser draw", "log_density variance sample"


class ErrorDistribution(eqx.Module):
    """A distribution of measurements that is not Gaussian. Settings are fields of the class.

    A subclass is of one of two kinds. With `penalty`, `log_normaliser` and `draw`, it describes
    errors in units of their scale, with the density `exp(-penalty) / Z`. That is symmetric, and
    smooth except perhaps at zero. With `log_density`, `variance` and `sample`, it describes
    measurements such as counts, whose spread follows from their mean. A field of that kind may
    be a `Param`, which joins the model's parameters under the field's name.
    """

    def penalty(self, residuals: Array) -> Array:
        """Each residual's negative log-density, less that at zero. A Gaussian's is `r**2 / 2`."""
        raise NotImplementedError

    def log_normaliser(self) -> float:
        """The logarithm of Z, the integral of `exp(-penalty)`."""
        raise NotImplementedError

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Random errors, for the bootstrap and for the bands of predictions."""
        raise NotImplementedError

    def log_density(self, measured: Array, mean: Array) -> Array:
        """The log-probability or log-density of each measurement, given its output."""
        raise NotImplementedError

    def variance(self, mean: Array) -> Array:
        """The variance of each measurement, given its output."""
        raise NotImplementedError

    def sample(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """Random measurements, given their outputs."""
        raise NotImplementedError

    @property
    def _follows_mean(self) -> bool:
        return type(self).log_density is not ErrorDistribution.log_density


class StudentT(ErrorDistribution):
    """Heavy-tailed errors: Student's t with `df` degrees of freedom, scaled by each sd."""

    df: float

    def __init__(self, df: float = 4.0) -> None:
        self.df = positive_number("df", df)

    def penalty(self, residuals: Array) -> Array:
        return (self.df + 1) / 2 * jnp.log1p(residuals**2 / self.df)

    def log_normaliser(self) -> float:
        gammas = math.lgamma(self.df / 2) - math.lgamma((self.df + 1) / 2)
        return gammas + math.log(self.df * math.pi) / 2

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return random.standard_t(self.df, shape)


class Huber(ErrorDistribution):
    """Huber's (1964) errors: they count by their square up to `threshold` sds, then linearly."""

    threshold: float

    def __init__(self, threshold: float = 1.345) -> None:
        self.threshold = positive_number("threshold", threshold)

    def penalty(self, residuals: Array) -> Array:
        size, k = jnp.abs(residuals), self.threshold
        return jnp.where(size > k, k * (size - k / 2), residuals**2 / 2)

    def log_normaliser(self) -> float:
        k = self.threshold
        middle = math.sqrt(2 * math.pi) * math.erf(k / math.sqrt(2))
        return math.log(middle + 2 * math.exp(-k * k / 2) / k)

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Invert the mass beyond a point, which is exponential outside the threshold."""
        k, root = self.threshold, math.sqrt(2 * math.pi)
        beyond = (1 - random.uniform(size=shape)) * math.exp(self.log_normaliser()) / 2
        inside = np.maximum(beyond - math.exp(-k * k / 2) / k, 0)
        near = -special.ndtri(special.ndtr(-k) + inside / root)
        size = np.where(inside > 0, near, k / 2 - np.log(k * beyond) / k)
        return size * random.choice([-1, 1], shape)


class Laplace(ErrorDistribution):
    """Errors that count by their size, as in PEtab. Each sd is the distribution's scale."""

    def penalty(self, residuals: Array) -> Array:
        return jnp.abs(residuals)

    def log_normaliser(self) -> float:
        return math.log(2)

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return random.laplace(size=shape)


def check_distribution(tails: ErrorDistribution) -> None:
    """Refuse a user's own distribution if it is not as the interface says."""
    if type(tails) in (StudentT, Huber):
        return
    name, sizes = type(tails).__name__, np.array([0, 0.1, 0.5, 1, 2, 5, 20])
    for method in (_OF_MEASUREMENTS if tails._follows_mean else _OF_ERRORS).split():
        if getattr(type(tails), method) is getattr(ErrorDistribution, method):
            raise InputError(f"{name} needs a method {method}; see ErrorDistribution.")
    if not all(isinstance(leaf, Hashable) for leaf in jax.tree.leaves(tails)):
        raise InputError(f"The fields of {name} must be single numbers, and not arrays.")
    if tails._follows_mean:
        return
    with eval_context():
        up, down = (np.asarray(call(name, tails.penalty, jnp.asarray(s * sizes))) for s in (1, -1))
    is_even = up.shape == sizes.shape and np.allclose(up, down, 1e-5, 0)
    if not (is_even and abs(up[0]) < 1e-12 and np.all(np.diff(up) >= 0) and up[-1] > 0):
        raise InputError(
            f"The penalty of {name} must give each residual a number that is zero at zero, "
            "the same for either sign, and larger further out."
        )


@functools.cache
def fisher_information(tails: ErrorDistribution) -> tuple[float, float]:
    """That of one error in its location and in its log-scale; a Gaussian's are 1 and 2."""
    sizes = np.sinh(grid := np.arange(0.002, 16, 0.004))
    with eval_context():
        pulls = np.asarray(_influence(tails, np.r_[sizes, epsilon() ** 2])[0], float)
        shares = np.exp(-np.asarray(tails.penalty(jnp.asarray(sizes)), float)) * np.cosh(grid)
    if pulls[-1] > epsilon():
        raise InputError(
            f"{type(tails).__name__} has a kink at zero, so Laplace's approximation cannot "
            "integrate a variability out; use StudentT() or Huber()."
        )
    pulls = np.where(shares > 0, pulls[:-1], 0)
    location, scale = (np.average(x**2, weights=shares) for x in (pulls, sizes * pulls - 1))
    return float(location), float(scale)


class Influence(NamedTuple):
    """The mean square of the penalty's slope over some residuals, and its mean curvature."""

    pull: float
    bend: float
    has_kink: bool

    @classmethod
    def of(cls, tails: ErrorDistribution, residuals: np.ndarray) -> "Influence":
        """A kink at zero is a spike in the curvature, for which its expectation stands."""
        count = len(residuals)
        padded = np.r_[residuals, np.full(padded_length(count + 1) - count, epsilon() ** 2)]
        pulls, bends = (np.asarray(x, float) for x in _influence(tails, padded))
        spike = pulls[-1] / max(np.mean(np.abs(residuals)), epsilon())
        return cls(np.mean(pulls[:count] ** 2), bends[:count].mean() + spike, pulls[-1] > epsilon())


@functools.partial(jax.jit, static_argnums=0)
def _influence(tails: ErrorDistribution, residuals: Array) -> tuple[Array, Array]:
    pull = jax.grad(lambda r: tails.penalty(r).sum())
    return jax.jvp(pull, (residuals,), (jnp.ones_like(residuals),))
