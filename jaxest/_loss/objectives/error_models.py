"""Measurement errors that are not additive and Gaussian."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._errors import InputError, positive_number
from jaxest._filters.marginal import Cells
from jaxest._jax import AnyArray, with_fields
from jaxest._linalg.dense import epsilon, safe_sqrt
from jaxest._loss.objectives.distributions import (
    ErrorDistribution,
    Influence,
    check_distribution,
    fisher_information,
)
from jaxest._model.declarations import Param
from jaxest._model.model import Model
from jaxest._model.source import Inputs, State, Time
from jaxest._model.structure import ModelStructure, fill, parts_of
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
class Errors:
    """An error model: at most one way to scale the errors, and one kind of heavy tails.

    For a likelihood, `scaled` and `tailed` may say by output to which of them each applies.
    Outputs then lie along the last axis of every array.
    """

    scaling: Relative | Logarithmic | None = None
    tails: ErrorDistribution | None = None
    scaled: bool | tuple[bool, ...] = True
    tailed: bool | tuple[bool, ...] = True
    counts: ErrorDistribution | None = None
    """The distribution of the outputs without any noise, if it follows from their means."""

    @classmethod
    def of(cls, given: Any) -> "Errors":
        if isinstance(given, Errors):
            return given
        parts = () if given is None else given if isinstance(given, list | tuple) else (given,)
        scalings = [part for part in parts if isinstance(part, Relative | Logarithmic)]
        tails = [part for part in parts if isinstance(part, ErrorDistribution)]
        if len(scalings) > 1 or len(tails) > 1 or len(scalings) + len(tails) < len(parts):
            raise InputError(
                "errors must be Relative() or Logarithmic(), StudentT(), Huber() or another "
                f"ErrorDistribution, or a pair with one of each, not {given!r}."
            )
        for own in tails:
            check_distribution(own)
        if tails and tails[0]._follows_mean:
            if scalings:
                raise InputError(
                    f"The spread of {type(tails[0]).__name__} follows from its mean, so it takes "
                    "neither Relative() nor Logarithmic()."
                )
            return cls(counts=tails[0])
        return cls(next(iter(scalings), None), next(iter(tails), None))

    @property
    def logarithmic(self) -> np.ndarray:
        """Whether logarithms are compared: for all outputs, or by output."""
        return np.logical_and(isinstance(self.scaling, Logarithmic), self.scaled)

    @property
    def params(self) -> dict[str, Param]:
        """The fields of the counts' distribution that are estimated."""
        fields = {} if self.counts is None else vars(self.counts)
        return {name: value for name, value in fields.items() if isinstance(value, Param)}

    def counted(self, structure: ModelStructure) -> np.ndarray:
        """Which outputs are counts."""
        flags = np.full(structure.outputs.size, self.counts is not None)
        for part in parts_of(fill(structure.measurement_noise, structure.entries)):
            names = structure.outputs.names if callable(part) else getattr(part, "names", part)
            flags[[index for name in names for index in structure.outputs.indices(name)]] = False
        return flags

    def counts_for(self, model: Model) -> ErrorDistribution:
        """Their distribution, at the model's values."""
        assert self.counts is not None
        return with_fields(self.counts, **{name: model.params[name] for name in self.params})

    def with_counts(self, model: Model, random: np.random.Generator, values: Any) -> Any:
        """Outputs along the last axis, of which those that are means of counts are drawn."""
        if self.counts is not None:
            counted = self.counted(model._structure) & (values < 1e15)
            values[counted] = self.counts_for(model).sample(random, values[counted])
        return values

    def transform(self, values: Array) -> Array:
        """A value that has no logarithm must not spoil derivatives where it is not measured."""
        if not self.logarithmic.any():
            return values
        logarithms = jnp.where(values > 0, jnp.log(jnp.where(values > 0, values, 1)), jnp.nan)
        return _where(self.logarithmic, logarithms, values)

    def restore(self, values: AnyArray) -> AnyArray:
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

    def robust_residuals(self, residuals: Array) -> Array:
        """Residuals whose squares are twice the penalties."""
        if self.tails is None:
            return residuals
        away = jnp.where(jnp.abs(residuals) < epsilon() ** 2, 1e-6, residuals)
        weights = safe_sqrt(2 * self.tails.penalty(away)) / jnp.abs(away)
        return _where(self.tailed, residuals * weights, residuals)

    def with_tails(self, cells: Cells) -> Cells:
        """Gaussian cells, with the information that these tails leave them."""
        location, scale = fisher_information(self.tails)
        weight = _where(self.tailed, location * cells.weight, cells.weight)
        sd_weight = _where(self.tailed, scale * cells.weight, cells.sd_weight)
        return cells._replace(weight=weight, sd_weight=sd_weight)

    def dispersion(self, residuals: np.ndarray) -> float:
        """Huber's factor, by which such residuals multiply a variance from the curvature."""
        if self.tails is None:
            return float(np.mean(residuals**2))
        pull, bend, _ = Influence.of(self.tails, residuals)
        return float(pull / bend) if bend > epsilon() else math.inf

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Errors in units of their sd."""
        if self.tails is None:
            return random.normal(size=shape)
        drawn = self.tails.draw(random, shape)
        if self.tailed is True:
            return drawn
        return np.where(self.tailed, drawn, random.normal(size=shape))

    def extra_constant(self, measured: AnyArray) -> AnyArray:
        """What the negative log-density of each value has beyond the Gaussian's constants."""
        extra = self.tails.log_normaliser() - math.log(2 * math.pi) / 2 if self.tails else 0.0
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
        self._base, self._errors = system, errors

    def changed(self, values: Any) -> System:
        return ScaledSystem(self._base.changed(values), self._errors)

    def observe(self, t: Time, x: State, u: Inputs) -> Array:
        return self._errors.transform(self._base.observe(t, x, u))

    def measurement_noise(self, t: Time, x: State, u: Inputs) -> Array:
        size = self._errors.size(self._base.observe(t, x, u))
        return size[:, None] * self._base.measurement_noise(t, x, u)
