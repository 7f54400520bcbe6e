"""A run's marginal likelihood, by Laplace's approximation to the integral over its effects.

The curvature is the Fisher information, as in Pinheiro and Bates (1995) and in NONMEM's FOCE with
interaction. It is exact where the effects move the outputs' means linearly, and the gradient then
takes only second derivatives of the model. The unknowns are the standard normal deviates behind
the effects, in which a spread of zero is nothing special.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxest._compile import rolled_scan
from jaxest._data.rows import Row
from jaxest._filters.gaussian.censoring import beyond
from jaxest._filters.gaussian.update import Update
from jaxest._jax import SymbolicZero, hoist, select, split
from jaxest._linalg.dense import (
    diagonal,
    epsilon,
    inverse,
    matmul,
    matvec,
    norm,
    unit_triangular_inverse,
)
from jaxest._model.model import Model, individual, varied

NO_MODE = (
    "The most probable effects of a run were not found. The model may not be smooth in the numbers "
    "that vary, or its typical values may be far from the data."
)
_MOST_STEPS, _FIRST_RADIUS, _MOST_FORWARD = 200, 2.0, 16


class Cells(NamedTuple):
    """What measurements tell of anything that moves their distribution, by row and output.

    That is `weight * (d residual + shift * d log_sd)**2 + sd_weight * (d log_sd)**2`.
    """

    residual: Any
    log_sd: Any
    shift: Any
    weight: Any
    sd_weight: Any

    @classmethod
    def of(cls, row: Row, update: Update) -> "Cells":
        """Those of a row, each given the ones before it. A limit has its own curvature."""
        seen = update.observation
        used = update.present & (seen.variances > 0)
        cov = jnp.where(used[:, None] & used[None], seen.cov, jnp.eye(len(used)))
        whitener, pivots = unit_triangular_inverse(cov)
        gaps = jnp.where(used, jnp.where(used, row.outputs, 0) - seen.mean, 0)
        residual, weight = matvec(whitener, gaps) / jnp.sqrt(pivots), jnp.where(used, 1.0, 0)
        exact = cls(residual, jnp.log(pivots) / 2, residual, weight, 2 * weight)
        if row.censoring is None:
            return exact
        bend = 1 - beyond(-row.censoring * residual)[2] ** 2
        limit = exact._replace(shift=0, weight=weight * bend, sd_weight=0)
        return select(row.censoring == 0, exact, limit)


Conditional = Callable[[Model], tuple[Array, Cells, PyTree]]
"""From one run's own model to its negative log-likelihood, its cells, and anything else."""


class Mode(NamedTuple):
    """The most probable effects of a run. All is NaN if they were not found."""

    value: Float[Array, ""]
    """The negative logarithm of the marginal likelihood."""
    deviates: Float[Array, " q"]
    root: Float[Array, "q q"]
    """An upper triangular factor of their covariance."""


def _expansion(conditional: Conditional, model: Model, own: Array) -> tuple[Array, PyTree]:
    """The loss, its gradient and its information in the varying numbers, as one vector."""

    def parts(own: Array) -> Any:
        value, cells, rest = conditional(individual(model, own))
        return (value, cells.residual.ravel(), cells.log_sd.ravel()), (value, cells, rest)

    (gradient, of_residuals, of_sds), (value, cells, rest) = jax.jacfwd(parts, has_aux=True)(own)
    shift, weight, sd_weight = (x.ravel() for x in cells[2:])
    of_means = of_residuals + shift[:, None] * of_sds
    means, sds = (x[:, :, None] * x[:, None, :] for x in (of_means, of_sds))
    information = jnp.sum(weight[:, None, None] * means + sd_weight[:, None, None] * sds, axis=0)
    return jnp.concatenate([value[None], gradient, information.ravel()]), rest


class _Point(NamedTuple):
    """The negative log-density of the data and the deviates together."""

    deviates: Array
    value: Array
    gradient: Array
    information: Array

    @classmethod
    def of(cls, mapping: Callable[[Array], Array], deviates: Array, expansion: Array) -> "_Point":
        q, slopes = len(deviates), jax.jacfwd(mapping)(deviates)
        information = matmul(slopes.T, matmul(expansion[1 + q :].reshape(q, q), slopes))
        gradient = matvec(slopes.T, expansion[1 : 1 + q]) + deviates
        return cls(
            deviates, expansion[0] + jnp.sum(deviates**2) / 2, gradient, information + jnp.eye(q)
        )

    def mode(self) -> Mode:
        rows, pivots = unit_triangular_inverse(self.information)
        root = rows.T / jnp.sqrt(pivots)[None]
        return Mode(self.value + jnp.sum(jnp.log(pivots)) / 2, self.deviates, root)

    def newton(self, extra: Any = 0.0) -> tuple[Array, Array]:
        """The step, and whether the curvature with this addition is safely positive."""
        rows, pivots = unit_triangular_inverse(self.information + extra)
        return -matvec(rows.T, matvec(rows, self.gradient) / pivots), jnp.all(pivots > 0.01)

    @property
    def decrement(self) -> Array:
        """The square of the distance from the mode, in sds."""
        return -jnp.sum(self.gradient * self.newton()[0])


class _Search(NamedTuple):
    steps: Any
    is_done: Any
    trial: Array
    radius: Any
    extra: Array
    """What the information lacks of the Hessian, by Dennis, Gay and Welsch's (1981) idea."""
    best: _Point
    rest: PyTree


def _step(state: _Search, point: _Point, rest: PyTree) -> _Search:
    """One step of Fisher scoring within a radius, with secant updates of rank one."""
    old, is_first = state.best, state.steps == 0
    move, before, after = point.deviates - old.deviates, old.decrement, point.decrement
    # So near, the integrator's error hides the fall, but not that of the gradient.
    is_near = before < max(1e-4, 1e4 * epsilon())
    is_better = jnp.where(is_near, after < before, point.value < old.value) & jnp.isfinite(after)
    miss = point.gradient - old.gradient - matvec(point.information + state.extra, move)
    overlap = jnp.sum(miss * move)
    is_usable = (jnp.abs(overlap) > 1e-3 * norm(miss) * norm(move)) & (before < 4) & ~is_first
    extra = jnp.where(is_usable, state.extra + miss[:, None] * miss[None] / overlap, 0)
    best, rest = select(is_better | is_first, (point, rest), (old, state.rest))
    radius = jnp.where(is_better, jnp.maximum(state.radius, 2 * norm(move)), norm(move) / 3)
    radius = jnp.where(is_first, _FIRST_RADIUS, radius)
    (plain, _), (corrected, is_safe) = best.newton(), best.newton(extra)
    step = jnp.where(is_safe, corrected, plain)
    step *= jnp.minimum(1, radius / norm(step))
    length = jnp.sum(step * matvec(best.information, step))
    is_done = ~(length > 100 * epsilon())
    return _Search(state.steps + 1, is_done, best.deviates + step, radius, extra, best, rest)


def laplace(conditional: Conditional, model: Model) -> tuple[Mode, PyTree]:
    """The mode, and what else `conditional` gives there. Only the mode has derivatives."""
    q = model._structure.varying.size
    start = jnp.zeros(q)
    mapped, spreads, _ = hoist(functools.partial(varied, model), start)
    expanded, numbers, (_, like) = hoist(functools.partial(_expansion, conditional, model), start)

    @jax.custom_jvp
    def search(spreads: Sequence[Array], numbers: Sequence[Array]) -> tuple[Mode, PyTree]:
        def advance(state: _Search) -> _Search:
            expansion, rest = expanded(numbers, mapping(state.trial))
            return _step(state, _Point.of(mapping, state.trial, expansion), rest)

        mapping, zero = functools.partial(mapped, spreads), np.zeros(q, start.dtype)
        blank = _Point(zero, zero[0], zero, np.eye(q, dtype=zero.dtype))  # type: ignore[arg-type]
        rest = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)
        state = _Search(0, False, zero, zero[0], 0 * blank.information, blank, rest)  # type: ignore[arg-type]
        state = lax.while_loop(lambda s: ~s.is_done & (s.steps < _MOST_STEPS), advance, state)
        is_found = state.is_done & jnp.isfinite(state.best.decrement)
        return jax.tree.map(
            lambda x: jnp.where(is_found, x, jnp.nan), state.best.mode()
        ), state.rest

    def rule(primals: Any, tangents: Any) -> Any:
        """By the implicit function theorem, on one Jacobian of the model's expansion."""
        (spreads, numbers), (mode, rest) = primals, search(*primals)
        moving = [not isinstance(x, SymbolicZero) for x in tangents[1]]
        (chosen, merge), own = split(numbers, moving), mapped(spreads, mode.deviates)
        is_few = model._options.forward_only or sum(map(np.size, chosen)) <= _MOST_FORWARD
        derive: Any = jax.jacfwd if is_few else jax.jacrev

        def twice(own: Array, chosen: list[Array]) -> tuple[Array, Array]:
            return (expanded(merge(chosen), own)[0],) * 2

        (slopes, others), expansion = derive(twice, (0, 1), has_aux=True)(own, chosen)
        change = jnp.zeros_like(expansion)
        for other, tangent in zip(others, split(tangents[1], moving)[0], strict=True):
            change += matvec(other.reshape(len(change), -1), jnp.ravel(tangent))

        def near(deviates: Array, spreads: Any, expansion: Array) -> _Point:
            mapping = functools.partial(mapped, spreads)
            return _Point.of(mapping, deviates, expansion + matvec(slopes, mapping(deviates) - own))

        at, given = (mode.deviates, spreads, expansion), jax.tree.map(_dense, tangents[0])
        hessian = jax.jacfwd(lambda *at: near(*at).gradient)(*at)
        pull = jax.jvp(lambda *at: near(*at).gradient, at, (jnp.zeros(q), given, change))[1]
        moves = -matvec(inverse(hessian), pull), given, change
        pushed = jax.jvp(lambda *at: near(*at).mode(), at, moves)[1]
        return (mode, rest), (pushed, jax.tree.map(lambda x: _dense(jax.typeof(x)), rest))

    search.defjvp(rule, symbolic_zeros=True)
    return search(spreads, numbers)  # type: ignore[no-any-return]


def _dense(tangent: Any) -> Any:
    """A tangent as an array; zeros for a mere description of one."""
    if isinstance(tangent, jax.Array):
        return tangent
    is_real = jnp.issubdtype(tangent.dtype, jnp.inexact)
    return np.zeros(tangent.shape, tangent.dtype if is_real else jax.dtypes.float0)


def around(
    function: Callable[[Model], tuple[Array, PyTree]], model: Model, mode: Mode, points: Array
) -> tuple[Float[Array, " points"], PyTree]:
    """A function of one run's model, at points that are standard normal under the approximation.

    It gives the negative log-likelihood first. That is turned into the logarithm of a ratio of
    densities, whose mean over such points is the marginal likelihood.
    """

    def at(_: None, point: Array) -> Any:
        deviates = mode.deviates + matvec(mode.root, point)
        value, rest = function(individual(model, varied(model, deviates)))
        return None, (jnp.sum(point**2 - deviates**2) / 2 - value, rest)

    ratios, rest = rolled_scan(at, None, points)[1]
    return ratios + jnp.sum(jnp.log(diagonal(mode.root))), rest


def by_quadrature(conditional: Conditional, model: Model, mode: Mode, nodes: int) -> Array:
    """The mode's value, by adaptive Gauss-Hermite quadrature with so many nodes for each effect."""
    abscissas, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.indices((nodes,) * len(mode.deviates)).reshape(len(mode.deviates), -1).T
    points, shares = abscissas[grid], np.prod(weights[grid] / weights.sum(), axis=1)
    ratios = around(lambda m: (conditional(m)[0], ()), model, mode, jnp.asarray(points, float))[0]
    near = lax.stop_gradient(mode.value)
    return near - jnp.log(jnp.sum(jnp.asarray(shares, float) * jnp.exp(ratios + near)))
