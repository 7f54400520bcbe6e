"""Dead times, as further rows at which the inputs of earlier ones take effect."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxest._compile import rolled_scan
from jaxest._data.rows import Row, Rows
from jaxest._linalg.dense import divide, epsilon, pick
from jaxest._model.source import Inputs
from jaxest._model.system import System
from jaxest._propagate.fault_log import FaultLog

_CLOSE = 0.02
"""As a share of the time between two rows."""


def slack(time: Any, delay: Any) -> Any:
    """How much earlier an input arrives, so that rounding cannot put it after a row it meets.

    It also keeps every interval from vanishing, which would lose the derivative in its length.
    """
    return 8 * epsilon() * (abs(time) + delay)


class Timeline(NamedTuple):
    """A run's rows with those of its dead times among them. Without any, they stay as they are."""

    rows: Rows
    passed: Int[Array, "ticks 1+delays"] | None = None
    """At each row, how many of the run's own have come, and have arrived by each delay."""
    is_own: Bool[Array, " ticks"] | None = None
    sent: Float[Array, "rows inputs"] | None = None
    """The inputs before their dead times."""
    lead: int = 0
    """How many rows stand before the run's own, in `sent` and in the counts."""

    def own(self, records: PyTree) -> Any:
        """The records at the run's own rows."""
        if self.passed is None:
            return records
        count = len(self.passed) // self.passed.shape[1]
        counts = jnp.arange(1 + self.lead, count + 1, dtype=np.int32)
        places = jnp.searchsorted(self.passed[:, 0], counts)
        return jax.tree.map(lambda x: _take(x, places), records)

    def counted(self, fault_log: FaultLog) -> FaultLog:
        """The log with the rows that went well counted among the run's own."""
        if self.passed is None:
            return fault_log
        counts = jnp.pad(jnp.maximum(self.passed[:, 0] - self.lead, 0), (1, 0))
        return fault_log._replace(rows=pick(counts, fault_log.rows))


def _take(table: Array, indices: Array) -> Array:
    return jnp.take(table, indices, axis=0, mode="clip")


def earlier_inputs(system: System, first: Inputs) -> Inputs:
    """The inputs that act as a run begins: what is still on its way has the settled value."""
    structure = system.structure
    if not structure.settles_apart:
        return first
    is_delayed = np.isin(structure.inputs, structure.delayed)
    return jnp.where(is_delayed, system.settling_inputs(first), first)


def _with_earlier_rows(system: System, rows: Rows) -> Row:
    """The table, after those of a part's past or of the step from the settled inputs."""
    table, first = rows.table, rows.table.inputs[0]
    if system.structure.settles_apart:
        time, inputs = jnp.stack([rows.t0] * 2), jnp.stack([earlier_inputs(system, first), first])
    elif rows.earlier is not None:
        time, inputs, _ = rows.earlier
    else:
        return table
    empty = jax.tree.map(lambda x: jnp.full((len(time), *x.shape[1:]), jnp.nan, x.dtype), table)
    front = empty._replace(time=time, inputs=inputs)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), front, table)  # type: ignore[no-any-return]


def _pinned(time: Array, spans: Array, is_arrival: Array) -> Bool[Array, "ticks 2"]:
    """See `Row`. `spans` are those between the run's own rows."""
    gaps = jnp.pad(jnp.diff(time), 1, constant_values=np.inf)
    nearest = jnp.minimum(gaps[:-1], gaps[1:])
    pinned = is_arrival & (nearest <= _CLOSE * spans)
    return jnp.stack([jnp.pad(pinned[:-1], (1, 0)), pinned], axis=1)


def timeline_of(system: System, rows: Rows) -> Timeline:
    structure, table = system.structure, rows.table
    if not structure.delayed or rows.is_delayed:
        return Timeline(rows)
    table = _with_earlier_rows(system, rows)
    count, delays = len(table.time), jnp.pad(system.delays(), (1, 0))
    delays = jnp.where(delays >= 0, delays, jnp.nan)
    order, fixed = np.arange(len(delays), dtype=np.int32), lax.stop_gradient((table.time, delays))
    ranks = order.astype(delays.dtype)
    early = ranks * slack(jnp.max(jnp.abs(fixed[0])), fixed[1])
    # In a step model, times within a quarter of a step are the same.
    lead = early if structure.dt is None else np.sign(ranks) * structure.dt / 4

    def tick(passed: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        heads = jnp.stack([pick(fixed[0], jnp.minimum(own, count - 1)) for own in passed])
        # No input arrives before the row ahead of its own.
        is_due = (passed < count) & (passed <= passed[0])
        heads = jnp.where(is_due, heads + fixed[1] - lead, jnp.inf)
        stream = jnp.min(jnp.where(heads == jnp.min(heads), order, order[-1]))
        passed = passed + (order == stream).astype(np.int32)
        return passed, (passed, order == stream)

    start = jnp.zeros(len(order), np.int32)
    passed, chosen = rolled_scan(tick, start, length=count * len(order))[1]
    is_own = chosen[:, 0]
    before, after = (_take(table.time, passed - back) + delays[None] for back in (1, 0))
    time = jnp.sum(jnp.where(chosen, before - early[None], 0), axis=1)
    floor, ceiling = (_take(table.time, passed[:, 0] - back) for back in (1, 0))
    floor, near = jnp.where(passed[:, 0] > 0, floor, rows.t0), (structure.dt or 0) / 4
    time = jnp.where(time < floor + near, floor, jnp.where(time > ceiling - near, ceiling, time))
    is_unknown = jnp.isnan(jnp.sum(delays))
    if rows.earlier is not None:
        time = jnp.where(time < rows.t0, rows.t0, time)
        is_unknown |= rows.t0 - jnp.max(delays) < rows.earlier.since
    time = jnp.where(is_unknown, jnp.nan, time)

    def column(index: int) -> Array:
        name, values = structure.inputs[index], table.inputs[:, index]
        stream = 1 + structure.delayed.index(name) if name in structure.delayed else 0
        last, coming = (_take(values, passed[:, stream] - back) for back in (1, 0))
        is_new = chosen[:, stream] | (passed[:, stream] == 0)
        if not rows.interpolated[index]:
            return jnp.where(is_new, last, jnp.nan)
        span, known = after[:, stream] - before[:, stream], ~jnp.isnan(last) & ~jnp.isnan(coming)
        share = divide(time - before[:, stream], span, (span > 0) & ~is_new)
        between = share * jnp.where(known, coming - last, 0)
        return last + between

    def own(block: Array) -> Array:
        """A column at the run's own rows, and empty at the arrivals."""
        kept = is_own if block.ndim == 1 else is_own[:, None]
        return jnp.where(kept, _take(block, passed[:, 0] - 1), jnp.nan)

    inputs = jnp.stack(list(map(column, range(len(structure.inputs)))), axis=1)
    pinned = _pinned(lax.stop_gradient(time), lax.stop_gradient(ceiling - floor), ~is_own)
    whole = jax.tree.map(own, table)._replace(time=time, inputs=inputs, pinned=pinned)
    ahead = count - len(rows.table.time)
    rows = dataclasses.replace(rows, table=whole, is_delayed=True)
    return Timeline(rows, passed, is_own & (passed[:, 0] > ahead), table.inputs, ahead)
