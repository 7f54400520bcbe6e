"""The most probable state within the bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._filters.gaussian.square_root import Gaussian
from jaxest._linalg.dense import (
    SMALL,
    divide,
    epsilon,
    inverse,
    matmul,
    matvec,
    safe_sqrt,
    variances,
)
from jaxest._model.source import State
from jaxest._model.system import System

_FEW = 8
"""In a large model, this many bounds at once are handled without its whole covariance."""
_BLOCK_ROUNDS = 6
_LEEWAY, _LEVERAGE = 3.0, 4.0
"""A projection may move a state by so many sds, and so many times the worst excess in sds."""


def project(system: System, state: Gaussian) -> Gaussian:
    """Move the mean onto the bounds, by the shortest way in the metric of the covariance.

    States that are correlated with one that is out of bounds move with it. The covariance stays.
    Where nearly dependent states all pass their bounds, only a move of a great many sds satisfies
    them all. The covariance is then not to be trusted that far, and each state is clipped.
    """
    if not system.bounded:
        return state
    x, factor = state.mean, state.factor
    if not factor.size:
        return state._replace(mean=system.clip(x))
    limits = system.limits
    sides = jnp.where(x < limits[0], -1.0, jnp.where(x > limits[1], 1.0, 0.0))

    def move(x: State, factor: Array) -> tuple[State, Array]:
        active = _active_bounds(*lax.stop_gradient((x, factor, limits)), sides)
        noises, _ = _onto(x, factor, limits, active)
        moved = jnp.where(active == 0, x + matvec(factor, noises), _edges(limits, active))
        spreads = variances(factor)
        moves = system.clip(x) - x, moved - x
        worst, farthest = (jnp.sqrt(jnp.max(divide(d**2, spreads, spreads > 0))) for d in moves)
        credible = farthest <= _LEEWAY + _LEVERAGE * worst
        return system.clip(jnp.where(credible, moved, x)), jnp.where(credible, noises, 0)

    def stay(x: State, factor: Array) -> tuple[State, Array]:
        return x, jnp.zeros(factor.shape[1])

    move = jax.checkpoint(move, prevent_cse=False) if len(x) > SMALL else move
    mean, noises = lax.cond(jnp.any(sides != 0), move, stay, x, factor)
    past = state.past
    if past is not None:
        past = past._replace(offset=past.offset + matvec(past.shared, noises))
    return Gaussian(mean, factor, past)


def project_each(system: System, means: Float[Array, "points n"], factors: Array) -> Array:
    """The projected means, given a factor for each or one for all."""
    if not system.bounded:
        return means
    if factors.ndim == 2:
        return lax.map(lambda mean: project(system, Gaussian(mean, factors)).mean, means)
    return lax.map(lambda pair: project(system, Gaussian(*pair)).mean, (means, factors))


def _edges(limits: tuple[np.ndarray, np.ndarray], sides: Array) -> State:
    return jnp.where(sides < 0, limits[0], jnp.where(sides > 0, limits[1], 0))


def _onto(x: State, factor: Array, limits: Any, sides: Array) -> tuple[Array, State]:
    """The least noises that put these states on their bounds, and the force on each state."""
    active, n = sides != 0, len(x)
    sds = safe_sqrt(variances(factor))
    weights = divide(1, sds, active & (sds > 0))
    rows, gaps = factor * weights[:, None], (_edges(limits, sides) - x) * weights

    def solve(rows: Array, gaps: Array, used: Array) -> tuple[Array, Array]:
        # The ridge, a share of each variance, lets perfectly correlated states both be on bounds.
        ridge = jnp.diag(jnp.where(used, epsilon() ** 0.75, 1))
        forces = matvec(inverse(matmul(rows, rows.T) + ridge), gaps)
        return matvec(rows.T, forces), forces

    def compactly() -> tuple[Array, Array]:
        rank = jnp.cumsum(active.astype(np.int32), dtype=np.int32) - 1
        chosen = active[None] & (rank[None] == np.arange(_FEW, dtype=np.int32)[:, None])
        picks = chosen.astype(x.dtype)
        noises, forces = solve(matmul(picks, rows), matvec(picks, gaps), jnp.any(chosen, axis=1))
        return noises, matvec(picks.T, forces)

    if n <= SMALL:
        return solve(rows, gaps, active)
    return lax.cond(jnp.sum(active) <= _FEW, compactly, lambda: solve(rows, gaps, active))


def _active_bounds(x: State, factor: Array, limits: Any, sides: Array) -> Array:
    """-1 or 1 for the states that end on their lower or upper bound.

    All wrong guesses change at once at first, which is quick. Then only the first does, which is
    Murty's rule and cannot cycle.
    """
    order = np.arange(len(x), dtype=np.int32)

    def revise(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sides, _, rounds = carry
        noises, forces = _onto(x, factor, limits, sides)
        moved = x + matvec(factor, noises)
        outside = jnp.where(moved < limits[0], -1.0, jnp.where(moved > limits[1], 1.0, 0.0))
        better = jnp.where(sides == 0, outside, jnp.where(forces * sides > 0, 0, sides))
        wrong = better != sides
        first = order == jnp.min(jnp.where(wrong, order, len(x)))
        better = jnp.where(first | (rounds < _BLOCK_ROUNDS), better, sides)
        return better, jnp.any(wrong), rounds + 1

    def going(carry: tuple[Array, Array, Array]) -> Array:
        return carry[1] & (carry[2] < _BLOCK_ROUNDS + 10 * len(x))

    return lax.while_loop(going, revise, (sides, jnp.array(True), jnp.int32(0)))[0]
