"""The smoother of Rauch, Tung and Striebel (1965), on the unit noises of a Gaussian's `Past`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxest._compile import rolled_scan
from jaxest._data.rows import Rows
from jaxest._filters.gaussian.projection import project, project_each
from jaxest._filters.gaussian.square_root import Gaussian, Past
from jaxest._filters.loop import Carry, run
from jaxest._filters.method import Method
from jaxest._jax import select
from jaxest._linalg.dense import compress, join, matmul, matvec, safe_sqrt, variances
from jaxest._model.system import System
from jaxest._propagate.delays import timeline_of


class Smoothed(NamedTuple):
    """The state at each row and the state before it, given all the data.

    Row k's state is `mean + factor z`, and its predecessor is `before + shared z + own v`.
    """

    mean: Float[Array, "time n"]
    factor: Float[Array, "time n k"]
    std: Float[Array, "time n"]
    before: Float[Array, "time n"]
    shared: Float[Array, "time n k"]
    own: Float[Array, "time n _"]


def backwards(start: Gaussian, states: Gaussian) -> Smoothed:
    """The smoothed states, from the filtered ones with their pasts and the state before them."""
    pairs = zip(start[:2], states[:2], strict=True)
    earlier = [jnp.concatenate([initial[None], later[:-1]]) for initial, later in pairs]

    def back(noises: Any, row: Any) -> tuple[tuple[Array, Array], Smoothed]:
        (mean, factor), (state, old_mean, old_factor) = noises, row
        offset = state.past.offset + matvec(state.past.shared, mean)
        shared = matmul(state.past.shared, factor)
        smoothed = Smoothed(
            state.mean + matvec(state.factor, mean),
            spread := matmul(state.factor, factor),
            safe_sqrt(variances(spread)),
            old_mean + matvec(old_factor, offset),
            matmul(old_factor, shared),
            matmul(old_factor, state.past.own),
        )
        return (offset, compress(shared, state.past.own)), smoothed

    k = start.factor.shape[1]
    return rolled_scan(back, (jnp.zeros(k), jnp.eye(k)), (states, *earlier), reverse=True)[1]


def smooth_rows(system: System, method: Method, rows: Rows) -> tuple[Carry, Smoothed, Array]:
    """The last carry, the smoothed states, and each row's inputs."""

    def record(carry: Carry, *_: Any) -> tuple[Gaussian, Array]:
        state = carry.belief.state
        # Rows from a failure onwards say nothing about the rows before it.
        past = state.past
        assert past is not None
        k = len(past.offset)
        silent = Past(jnp.zeros(k), jnp.eye(k), jnp.zeros_like(past.own))
        state = state._replace(past=select(carry.fault_log.fault.ok, past, silent))
        return state, carry.clock.inputs

    timeline = timeline_of(system, rows)
    first, last, (states, rest) = run(system, method, timeline.rows, record, remember=True)
    smoothed = backwards(first.belief.state, states)
    smoothed = smoothed._replace(mean=project_each(system, smoothed.mean, smoothed.factor))
    if system.bounded:
        start = Gaussian(smoothed.before[0], join(smoothed.shared[0], smoothed.own[0]))
        before = jnp.concatenate([project(system, start).mean[None], smoothed.mean[:-1]])
        smoothed = smoothed._replace(before=before)
    smoothed, rest = timeline.own((smoothed, rest))
    return last._replace(fault_log=timeline.counted(last.fault_log)), smoothed, rest
