"""Steps of an optax optimiser on mini-batches, as a compiled loop, and losses over many runs."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxest._compile import Compiled
from jaxest._integrate import Integrator
from jaxest._jax import Static, select, with_fields
from jaxest._loss.evaluation import value_and_gradient
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import Loss
from jaxest._optimise.optimisers.optax import update_of

_BLOCK = 16
MOST_RECORDED = 100
"""Unknowns up to which every step's point is kept."""


class Position(NamedTuple):
    z: Float[Array, " p"]
    before: Float[Array, " p"]
    """The last point at which a mini-batch could be evaluated."""
    state: PyTree


@Compiled
def stretch(
    loss: Loss,
    mode: GradientMode,
    optimizer: Static,
    position: Position,
    picks: list[Int[Array, "steps count"]],
    steps: Int[Array, ""],
) -> tuple[Position, Float[Array, "steps _"]]:
    """The position after so many steps, and each step's loss and point in a row.

    Where the model fails, the last move is halved.
    """

    def step(index: Array, carry: tuple[Position, Array]) -> tuple[Position, Array]:
        (z, before, state), rows = carry
        groups = (
            group.some(own[index]) if own.shape[1] < len(group.runs) else group
            for group, own in zip(loss.groups, picks, strict=True)
        )
        batch = with_fields(loss, groups=tuple(groups))
        query = jnp.concatenate([z, jnp.ones_like(z), z])
        _, value, gradient, *_ = value_and_gradient((batch, mode), query)
        move, new = update_of(optimizer, batch, mode, state, query, value, gradient)
        new = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), new, state)
        works = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(move).all()
        ends = Position(z + move, z, new), Position((z + before) / 2, before, state)
        row = jnp.append(jnp.where(works, value, jnp.inf), z)[: rows.shape[1]]
        return select(works, *ends), lax.dynamic_update_index_in_dim(rows, row, index, 0)

    size = len(position.z)
    rows = jnp.zeros((len(picks[0]), 1 + size * (size <= MOST_RECORDED)))
    return lax.fori_loop(0, steps, step, (position, rows))  # type: ignore[no-any-return]


def picks_for(loss: Loss, size: int, seed: Any, first: int, steps: int) -> list[np.ndarray]:
    """By group, the runs of each of these steps. An epoch takes every run once, in random order.

    Each group has its share of every mini-batch, and at least one run.
    """
    total, found = loss.runs, []
    for place, runs in enumerate(len(group.runs) for group in loss.groups):
        count = min(max(round(size * runs / total), 1), runs)
        epoch, skipped = divmod(first * count, runs)
        epochs = range(epoch, epoch + math.ceil((skipped + steps * count) / runs))
        order = [np.random.default_rng([*seed, place, own]).permutation(runs) for own in epochs]
        found.append(np.concatenate(order, dtype=np.int32)[skipped:][: steps * count])
    return [own.reshape(steps, -1) for own in found]


def roughly(loss: Loss) -> Loss | None:
    """The loss at the looser tolerance that mini-batches allow, unless the user has chosen one."""
    objective = loss.objective
    if not loss.integrates or objective._own or objective._integrator != Integrator():
        return None
    changes: dict[str, Any] = {"integrator": with_fields(Integrator(rtol=1e-3), _depth=1.0)}
    if objective._method is not None:
        changes = {"method": with_fields(objective._method, **changes)}
    return with_fields(loss, objective=with_fields(objective, **changes))


@Compiled
def _of_block(loss: Loss, z: Array) -> tuple[Array, Array | None]:
    (group,), objective = loss.forward_only().groups, loss.objective
    terms = group.map(objective._terms, loss.coordinates.natural(z))
    values = terms.values.reshape(len(group.runs), -1)
    compared = None if terms.compared is None else jnp.stack(terms.compared)
    return jnp.sum(values**2 if objective._is_squares else values, axis=1), compared


def _block(loss: Loss, place: int, z: np.ndarray, first: int) -> Any:
    group = loss.groups[place]
    picks = np.arange(first, first + min(_BLOCK, len(group.runs))) % len(group.runs)
    block = with_fields(group.some(picks), weight=1.0)
    return jax.tree.map(np.asarray, _of_block(with_fields(loss, groups=(block,)), z))


def misfit(loss: Loss, z: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
    """The loss without priors, and the comparisons as in a `Point`.

    Runs go in blocks, so that any number of them shares one program.
    """
    total, compared = 0.0, []
    for place, runs in enumerate(len(group.runs) for group in loss.groups):
        values, parts = zip(
            *map(functools.partial(_block, loss, place, z), range(0, runs, _BLOCK)), strict=True
        )
        total += float(np.concatenate(values)[:runs].sum(dtype=float))
        compared += [] if parts[0] is None else [np.concatenate(parts, 1, dtype=float)[:, :runs]]
    return total if math.isfinite(total) else math.inf, tuple(compared)


def are_close(rough: Loss, exact: Loss, z: np.ndarray, turn: int) -> bool:
    """Whether the residuals of a few runs differ by under a hundredth of their size."""
    place, first = turn % len(exact.groups), turn * _BLOCK
    ours, theirs = (_block(loss, place, z, first)[1][1] for loss in (rough, exact))
    gaps, sizes = (np.nansum(x**2, axis=(0, 1)) for x in (ours - theirs, theirs))
    return bool(np.all(gaps <= 1e-4 * sizes))
