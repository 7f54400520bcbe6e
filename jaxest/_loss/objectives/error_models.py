"""Measurement errors that are not additive and Gaussian."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._errors import InputError, positive_number
from jaxest._model.source import Inputs, State, Time
from jaxest._model.system import System, View


@dataclasses.dataclass(frozen=True, kw_only=True)
class Relative:
    """Errors in proportion to the prediction: each sd is multiplied by `|prediction| + floor`."""

    floor: float = 0.0

    def __post_init__(self) -> None:
        if self.floor != 0:
            object.__setattr__(self, "floor", positive_number("floor", self.floor))


@dataclasses.dataclass(frozen=True)
class Logarithmic:
    """Log-normal errors: logarithms are compared, and each sd is that of a logarithm."""


@dataclasses.dataclass(frozen=True)
class StudentT:
    """Heavy-tailed errors: Student's t with `df` degrees of freedom, scaled by each sd."""

    df: float = 4.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", positive_number("df", self.df))

    def _weight(self, squares: Array) -> Array:
        """The penalty over the square that it replaces."""
        small = squares < 1e-6 * self.df
        ratio = jnp.where(small, 1, squares / self.df)
        weight = jnp.where(small, 1 - squares / self.df / 2, jnp.log1p(ratio) / ratio)
        return (self.df + 1) / self.df * weight

    def _influence(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivative of half the penalty."""
        total = self.df + residuals**2
        return (self.df + 1) * residuals / total, (self.df + 1) * (2 * self.df - total) / total**2

    def _log_normaliser(self) -> float:
        gammas = math.lgamma(self.df / 2) - math.lgamma((self.df + 1) / 2)
        return gammas + math.log(self.df * math.pi) / 2

    def _draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return random.standard_t(self.df, shape)


@dataclasses.dataclass(frozen=True)
class Huber:
    """Errors that count by their square up to `threshold` sds, and linearly beyond."""

    threshold: float = 1.345

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", positive_number("threshold", self.threshold))

    def _weight(self, squares: Array) -> Array:
        far = squares > self.threshold**2
        share = self.threshold / jnp.sqrt(jnp.where(far, squares, 1))
        return jnp.where(far, share * (2 - share), 1)

    def _influence(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pull = np.clip(residuals, -self.threshold, self.threshold)
        return pull, (pull == residuals) * 1.0

    def _log_normaliser(self) -> float:
        k = self.threshold
        return math.log(
            math.sqrt(2 * math.pi) * math.erf(k / math.sqrt(2)) + 2 * math.exp(-k * k / 2) / k
        )

    def _draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Invert the mass beyond a point, which is exponential outside the threshold."""
        from scipy.special import ndtr, ndtri

        k, root = self.threshold, math.sqrt(2 * math.pi)
        beyond = (1 - random.uniform(size=shape)) * math.exp(self._log_normaliser()) / 2
        inside = np.maximum(beyond - math.exp(-k * k / 2) / k, 0)
        size = np.where(
            inside > 0, -ndtri(ndtr(-k) + inside / root), k / 2 - np.log(k * beyond) / k
        )
        return size * random.choice([-1, 1], shape)


@dataclasses.dataclass(frozen=True)
class Laplace:
    """Errors that count by their size, as in PEtab. Each sd is the distribution's scale."""

    def _weight(self, squares: Array) -> Array:
        return 2 / jnp.sqrt(jnp.where(squares > 0, squares, 1))

    def _influence(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The second derivative is a spike, for which its expectation stands."""
        return np.sign(residuals), np.full(len(residuals), 1 / np.mean(np.abs(residuals)))

    def _log_normaliser(self) -> float:
        return math.log(2)

    def _draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return random.laplace(size=shape)


@dataclasses.dataclass(frozen=True)
class Errors:
    """At most one way to scale the errors, and at most one kind of heavy tails.

    For a likelihood, `scaled` and `tailed` may say by output to which of them each applies.
    Outputs then lie along the last axis of every array.
    """

    scaling: Relative | Logarithmic | None = None
    tails: StudentT | Huber | Laplace | None = None
    scaled: bool | tuple[bool, ...] = True
    tailed: bool | tuple[bool, ...] = True

    @classmethod
    def of(cls, given: Any) -> "Errors":
        if isinstance(given, Errors):
            return given
        parts = () if given is None else given if isinstance(given, list | tuple) else (given,)
        scalings = [part for part in parts if isinstance(part, Relative | Logarithmic)]
        tails = [part for part in parts if isinstance(part, StudentT | Huber)]
        if len(scalings) > 1 or len(tails) > 1 or len(scalings) + len(tails) < len(parts):
            raise InputError(
                "errors must be Relative() or Logarithmic(), StudentT() or Huber(), or a pair with "
                f"one of each, not {given!r}."
            )
        return cls(next(iter(scalings), None), next(iter(tails), None))

    @property
    def logarithmic(self) -> np.ndarray:
        """For all outputs, or by output."""
        return np.logical_and(isinstance(self.scaling, Logarithmic), self.scaled)

    def transform(self, values: Array) -> Array:
        """A value that has no logarithm must not spoil derivatives where it is not measured."""
        if not self.logarithmic.any():
            return values
        logarithms = jnp.where(values > 0, jnp.log(jnp.where(values > 0, values, 1)), jnp.nan)
        return _where(self.logarithmic, logarithms, values)

    def restore(self, values: Any) -> Any:
        """The inverse of `transform`."""
        if not self.logarithmic.any():
            return values
        xp: Any = np if isinstance(values, np.ndarray) else jnp
        return _where(self.logarithmic, xp.exp(values), values)

    def size(self, predicted: Array) -> Array:
        """What the sds are multiplied by."""
        if isinstance(self.scaling, Relative):
            return jnp.abs(predicted) + self.scaling.floor
        return jnp.ones_like(predicted)

    def temper(self, residuals: Array) -> Array:
        """Residuals whose squares are the penalties."""
        if self.tails is None:
            return residuals
        return _where(
            self.tailed, residuals * jnp.sqrt(self.tails._weight(residuals**2)), residuals
        )

    def dispersion(self, residuals: np.ndarray) -> float:
        """By which residuals like these multiply a variance that comes from the curvature."""
        if self.tails is None:
            return float(np.mean(residuals**2))
        pull, bend = self.tails._influence(residuals)
        return float(pull @ pull / bend.sum()) if bend.sum() > 0 else math.inf

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Errors in units of their sd."""
        if self.tails is None:
            return random.normal(size=shape)
        drawn = self.tails._draw(random, shape)
        return (
            drawn
            if self.tailed is True
            else np.where(self.tailed, drawn, random.normal(size=shape))
        )

    def extra_constant(self, measured: Any) -> Any:
        """What the negative log-density of each value has beyond the Gaussian's constants."""
        extra = (
            0.0 if self.tails is None else self.tails._log_normaliser() - math.log(2 * math.pi) / 2
        )
        xp: Any = np if isinstance(measured, np.ndarray) else jnp
        zeros = xp.zeros_like(measured)
        logarithms = xp.log(_where(self.logarithmic, measured, zeros + 1))
        return _where(self.tailed, zeros + extra, zeros) + logarithms


def _where(by_output: Any, chosen: Any, other: Any) -> Any:
    xp: Any = np if isinstance(chosen, np.ndarray) else jnp
    return xp.where(np.broadcast_to(by_output, chosen.shape), chosen, other)


class ScaledSystem(View):
    """A model whose outputs are seen through an error model."""

    def __init__(self, system: System, errors: Errors) -> None:
        super().__init__(system)
        self._plain, self._errors = system, errors

    def changed(self, values: Any) -> System:
        return ScaledSystem(self._plain.changed(values), self._errors)

    def observe(self, t: Time, x: State, u: Inputs) -> Array:
        return self._errors.transform(self._plain.observe(t, x, u))

    def measurement_noise(self, t: Time, x: State, u: Inputs) -> Array:
        size = self._errors.size(self._plain.observe(t, x, u))
        return size[:, None] * self._plain.measurement_noise(t, x, u)
