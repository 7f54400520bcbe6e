"""What an optimiser learns at a point, and the compiled functions that tell it."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxest._compile import Chunk
from jaxest._integrate import Effort
from jaxest._jax import choose, numpy_for
from jaxest._linalg.dense import dot
from jaxest._loss.gradients import ForwardMode, GradientMode
from jaxest._loss.loss import Loss
from jaxest._loss.objectives.objective import Comparison

MOST_CURVED = 64
"""Unknowns up to which forward mode gives a curvature with every gradient."""


class Query(NamedTuple):
    """A point to be evaluated."""

    z: Any
    units: Any = None
    """What the steps of finite differences are multiplied by."""
    reference: Any = None
    """The point whose weights the loss uses."""

    def packed(self) -> Any:
        units = np.ones(len(self.z)) if self.units is None else self.units
        reference = np.full(len(self.z), np.nan) if self.reference is None else self.reference
        return numpy_for(self.z, units, reference).concatenate([self.z, units, reference])


class Point(NamedTuple):
    """What is known at a `z`. Within a compiled loop its numbers are traced."""

    z: Any
    value: float
    """Infinite where the model failed, or its gradient did."""
    gradient: np.ndarray
    curvature: np.ndarray | None = None
    """That of Gauss and Newton, or the Fisher information."""
    compared: tuple[Any, ...] = ()
    """For each group of runs, their stacked `Comparison`s, of shape (4, runs, time, columns)."""
    effort: Effort | None = None
    """By run, in the order of the groups."""

    @classmethod
    def of(cls, z: np.ndarray, value: Any, gradient: Any, curvature: Any = None) -> "Point":
        if (xp := numpy_for(value)) is np:
            value, gradient = float(value), np.array(gradient, float)
        fine = xp.isfinite(value) & xp.isfinite(gradient).all()
        if curvature is not None:  # It overflows sooner than the loss, which is no failure.
            curvature = xp.where(xp.isfinite(curvature), xp.asarray(curvature, float), 0)
        return cls(z, choose(fine, value, np.inf), gradient, curvature)


class Evaluation(NamedTuple):
    """`point(query.z, function(fixed, query.packed()))`, of which the inner call is compiled."""

    function: Callable[[Any, Any], Any]
    fixed: Any
    point: Callable[[Any, Any], Point]
    covariance_form: Any = None
    """To try in the place of `fixed`. The results are then an `Evaluated`."""


class Evaluated(NamedTuple):
    """The first results of a compiled loss. The comparisons and any curvature follow."""

    needs_square_root: Array
    value: Array
    gradient: Array
    steps: Array
    holder: Array

    @classmethod
    def of(cls, value: Array, gradient: Array, rest: Sequence[Any]) -> tuple[Array, ...]:
        """The results, in doubt too if a finite difference has failed at one of its steps."""
        in_doubt, effort, *compared = rest
        in_doubt |= jnp.isfinite(value) & ~jnp.all(jnp.isfinite(gradient))
        return *cls(in_doubt, value, gradient, *effort), *compared


class Evaluator:
    """The evaluations of a few members by one chunk. One that needs a square root keeps it."""

    def __init__(
        self, evaluations: Sequence[Evaluation], starts: Sequence[np.ndarray], slots: int
    ) -> None:
        queries = [Query(start).packed() for start in starts]
        self._chunk = lambda trees: Chunk(evaluations[0].function, trees, queries, slots)
        self._fixed = [evaluation.fixed for evaluation in evaluations]
        plain = [evaluation.covariance_form for evaluation in evaluations]
        self._first = self._square_root_form if plain[0] is None else self._chunk(plain)
        self._plain = set(() if plain[0] is None else range(len(plain)))

    @functools.cached_property
    def _square_root_form(self) -> Chunk:
        return self._chunk(self._fixed)

    def is_single_threaded(self) -> bool:
        return self._first.is_single_threaded()

    def __call__(self, queries: Mapping[int, Query]) -> dict[int, Any]:
        points = {index: query.packed() for index, query in queries.items()}
        plain = {index: z for index, z in points.items() if index in self._plain}
        results = self._first(plain) if plain else {}
        doubted = {k for k, own in results.items() if Evaluated(*own[:5]).needs_square_root}
        self._plain -= doubted
        if rest := {
            index: z for index, z in points.items() if index not in plain or index in doubted
        }:
            with jax.enable_x64(True) if results else contextlib.nullcontext():  # In any thread.
                results |= self._square_root_form(rest)
        return results


def is_curved(loss: Loss, mode: GradientMode) -> bool:
    """Whether the curvature costs little and describes the loss well, and so comes unasked."""
    objective = loss.objective
    is_plain = (
        objective._knows_noise and objective._errors.tails is None and objective._gate is None
    )
    is_plain = is_plain and not any(objective._filters(group.models) for group in loss.groups)
    cheap = isinstance(mode, ForwardMode) and loss.coordinates.unknowns.size <= MOST_CURVED
    return cheap and (objective._is_squares or is_plain) and not loss.has_effects


def gradient_evaluation(loss: Loss, mode: GradientMode, curvature: bool = False) -> Evaluation:
    curvature = curvature or is_curved(loss, mode)

    def point(z: np.ndarray, results: tuple[ArrayLike, ...]) -> Point:
        (value, gradient), effort, rest = results[1:3], results[3:5], list(results[5:])
        found = Point.of(z, value, gradient, rest.pop() if curvature else None)
        xp = numpy_for(value)
        compared = tuple(xp.array(part, float) for part in rest)
        return found._replace(compared=compared, effort=Effort._make(map(xp.array, effort)))

    function = _with_curvature if curvature else value_and_gradient
    plain = loss.in_covariance_form()
    return Evaluation(function, (loss, mode), point, plain and (plain, mode))


def value_and_gradient(fixed: tuple[Loss, GradientMode], packed: Array) -> tuple[Array, ...]:
    (loss, mode), (z, units, reference) = fixed, jnp.split(packed, 3)
    loss = loss.forward_only(not mode._reverses)
    return Evaluated.of(*mode._differentiate(lambda z: loss(z, reference), z, units))


def _with_curvature(fixed: tuple[Loss, GradientMode], packed: Array) -> tuple[Array, ...]:
    """The loss and its gradient, with the part of its Hessian that first derivatives give."""
    (loss, mode), (z, units, reference) = fixed, jnp.split(packed, 3)
    loss = loss.forward_only(not mode._reverses)
    of = _gauss_newton if loss.objective._is_squares else _fisher
    value, gradient, curvature, rest = of(loss, mode, z, units, reference)
    if loss.has_prior:
        prior, slope, _ = mode._differentiate(lambda z: (loss.prior(z), None), z, units)
        value, gradient = value + prior, gradient + slope
        curvature += jax.hessian(loss.prior)(z)
    return *Evaluated.of(value, gradient, rest), curvature


def _gauss_newton(loss: Loss, mode: GradientMode, z: Array, units: Array, reference: Array) -> Any:
    residuals, jacobian, rest = mode._differentiate(lambda z: loss.terms(z, reference), z, units)
    both = jnp.concatenate([residuals[:, None], jacobian], axis=1)
    products = dot(both.T, both)  # In one pass over the rows.
    return products[0, 0], 2 * products[0, 1:], 2 * products[1:, 1:], rest


def _fisher(loss: Loss, mode: GradientMode, z: Array, units: Array, reference: Array) -> Any:
    """The information in each measurement's predicted mean and sd.

    That in an sd is half expected and half observed, which keeps a step in it below a factor of e.
    """

    def parts(z: Array) -> tuple[Array, Any]:
        terms, rest = loss.terms(z, reference)
        cells = [Comparison(*own) for own in rest[2:]]
        residuals, sd = (jnp.concatenate([c[k].ravel() for c in cells]) for k in (1, 2))
        pairs = jnp.where(jnp.isnan(residuals)[None], 0, jnp.stack([residuals, jnp.log(sd)]))
        return jnp.append(pairs, jnp.sum(terms)), rest

    values, slopes, rest = mode._differentiate(parts, z, units)
    residuals, (of_residuals, of_sds) = jnp.split(values[:-1], 2)[0], jnp.split(slopes[:-1], 2)
    of_means = of_residuals + residuals[:, None] * of_sds
    rows = jnp.concatenate([of_means, jnp.hypot(1, residuals)[:, None] * of_sds])
    return values[-1], slopes[-1], dot(rows.T, rows), rest
