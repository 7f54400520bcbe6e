"""The parameter table, as `Param`s."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
from jaxtyping import Array

from jaxest._errors import InputError
from jaxest._lazy import stats
from jaxest._model.declarations import Param, TabledParam

_PER_LOGARITHM = {"lin": None, "log": 1.0, "log10": 1 / math.log(10)}
_NUDGE = 1e-7
"""By which a start is moved off a bound, on which it would stay."""
_FAMILIES: dict[str, Any] = {
    "uniform": lambda low, high: ("uniform", low, high - low),
    "normal": lambda mean, sd: ("norm", mean, sd),
    "laplace": lambda centre, scale: ("laplace", centre, scale),
    "cauchy": lambda centre, scale: ("cauchy", centre, scale),
    "chisquare": lambda freedom: ("gamma", freedom / 2, 0.0, 2.0),
    "exponential": lambda scale: ("expon", 0.0, scale),
    "gamma": lambda shape, scale: ("gamma", shape, 0.0, scale),
    "rayleigh": lambda scale: ("rayleigh", 0.0, scale),
}
"""From PEtab's numbers to SciPy's name and numbers, of which the last two are place and scale."""


@dataclasses.dataclass(frozen=True)
class Distribution:
    """A prior. Calling it gives its log-density."""

    family: str
    numbers: tuple[float, ...]
    per_logarithm: float | None
    """If the distribution is that of a logarithm: its multiple of the natural one."""
    is_of_value: bool
    """Whether it is wanted as a density of the value all the same."""
    mass: float = 1.0
    """By which the density is divided."""

    @classmethod
    def of(cls, name: str, kind: str, given: Any, scale: str, is_of_value: bool) -> "Distribution":
        if kind not in _FAMILIES:
            raise InputError(f"The prior {kind!r} of {name!r} is not supported.")
        if len(given) != (count := _FAMILIES[kind].__code__.co_argcount):
            raise InputError(f"The prior of {name!r} needs {count} numbers.")
        family, *numbers = _FAMILIES[kind](*given)
        if not all(number > 0 for number in (*numbers[:-2], numbers[-1])):
            raise InputError(f"The prior of {name!r} has no width: {';'.join(map(str, given))}.")
        return cls(family, tuple(numbers), _PER_LOGARITHM[scale], is_of_value)

    def _shares(self, *values: float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            x = self.per_logarithm * np.log(np.maximum(values, 0)) if self.per_logarithm else values
        return np.asarray(getattr(stats, self.family).cdf(x, *self.numbers))

    def quantiles(self, shares: Any, lower: float = -np.inf, upper: float = np.inf) -> np.ndarray:
        """Those of its part between two bounds."""
        low, high = self._shares(lower, upper)
        x = getattr(stats, self.family).ppf(low + np.asarray(shares) * (high - low), *self.numbers)
        return np.asarray(np.exp(x / self.per_logarithm) if self.per_logarithm else x)

    def within(self, lower: float, upper: float) -> "Distribution":
        """Renormalised between two bounds."""
        return dataclasses.replace(self, mass=float(np.ptp(self._shares(lower, upper))) or 1.0)

    def __call__(self, value: Array) -> Any:
        x = value if self.per_logarithm is None else self.per_logarithm * jnp.log(value)
        *shape, place, scale = self.numbers
        z, stretch = (x - place) / scale, -x if self.per_logarithm and self.is_of_value else 0.0
        if self.family == "uniform":  # The bounds keep to its range.
            density = 0 * z
        elif self.family == "rayleigh":
            density = jnp.log(z) - z**2 / 2
        else:
            density = getattr(jax.scipy.stats, self.family).logpdf(z, *shape)
        return density + stretch - math.log(scale * self.mass)


class Parameter(NamedTuple):
    nominal: float
    """It may be NaN, or lie on a bound."""
    is_estimated: bool
    lower: float
    upper: float
    is_logarithm: bool
    prior: Distribution | None
    starts: Distribution | None

    def declaration(self) -> Any:
        """What stands for it in a model's `params`."""
        nominal, is_estimated, lower, upper, is_logarithm, prior, starts = self
        if not is_estimated:
            return nominal
        if prior is not None:
            least, most = map(float, prior.quantiles([0, 1]))
            lower, upper = max(lower, least), min(upper, most)
        lower = max(lower, 0.0) if is_logarithm else lower
        is_closed = math.isfinite(upper - lower)
        if math.isnan(nominal):
            middle = math.sqrt(lower * upper) if is_logarithm and lower > 0 else (lower + upper) / 2
            nominal = middle if is_closed else 1.0
        rooms = (_NUDGE * min(abs(end) or 1, upper - lower, 1e300) for end in (lower, upper))
        start = min(max(nominal, lower + next(rooms)), upper - next(rooms))
        value = nominal if lower < nominal < upper else start
        is_proper = lower > 0 and is_closed if prior is None else not prior.is_of_value
        given: dict[str, Any] = {"lower": lower, "upper": upper, "prior": prior}
        if not ((logarithmic := is_logarithm and is_proper) or starts):
            return Param(value, **given)
        return TabledParam(value, **given, logarithmic=logarithmic, starts=starts)
