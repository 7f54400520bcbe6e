"""Each row's outputs as predicted from the measurements up to some earlier time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxest._compile import rolled_scan
from jaxest._data.rows import Rows
from jaxest._filters.loop import Carry, begin, filtered_as, step
from jaxest._filters.method import Method
from jaxest._integrate import Clock
from jaxest._jax import select
from jaxest._model.system import System
from jaxest._propagate.delays import timeline_of


def predicted_ahead(
    system: System, method: Method, rows: Rows, horizon: Array, first: Array
) -> Float[Array, "rows 2 outputs"]:
    """The means and variances, from the earlier rows that lie at least `horizon` back.

    Rows before the time `first` are not wanted, and get whatever comes cheapest. All is NaN from
    a failure on.
    """
    timeline = timeline_of(system, rows)
    system = method._prepared(filtered_as(system, method), rows := timeline.rows)
    table, order = rows.table, jnp.arange(len(rows.table.time))
    slack = 1e-9 * horizon + 4 * jnp.finfo(table.time.dtype).eps * jnp.abs(table.time)
    until = jnp.minimum(table.time, jnp.maximum(table.time, first) - horizon) + slack

    def to_row(lagging: tuple[Array, Carry], target: tuple[Array, Array]) -> Any:
        """Go on from the last row that was taken in, to take in more and then to coast."""

        def advance(state: Any) -> Any:
            index, carry, lagging, _ = state
            row = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), table)
            is_known = row.time <= target[1]
            row = row._replace(outputs=jnp.where(is_known, row.outputs, jnp.nan))
            carry, update = step(system, method, carry, row, rows.interpolated)
            moments = jnp.stack([update.observation.mean, update.observation.variances])
            lagging = select(is_known, (index + 1, carry), lagging)
            return index + 1, carry, lagging, carry.fault_log.nan_if_failed(moments)

        state = *lagging, lagging, jnp.zeros((2, system.outputs.size))
        return lax.while_loop(lambda state: state[0] <= target[0], advance, state)[2:]

    start = order[0], begin(system, method, Clock.before(rows))
    return timeline.own(rolled_scan(to_row, start, (order, until))[1])  # type: ignore[no-any-return]
