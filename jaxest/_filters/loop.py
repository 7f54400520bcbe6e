"""The one predict-and-update step, and the time loop over it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxest._compile import long_scan
from jaxest._data.rows import Row, Rows
from jaxest._filters.gaussian.update import Measurement, Update
from jaxest._filters.method import Belief, Method
from jaxest._integrate import Clock, anchored, check_row
from jaxest._jax import tied
from jaxest._model.autocorrelation import Remembering, without_memory
from jaxest._model.system import System
from jaxest._propagate.delays import timeline_of
from jaxest._propagate.fault_log import FaultLog
from jaxest._propagate.settling import start_of
from jaxest._status import Cause


class Carry(NamedTuple):
    belief: Belief
    clock: Clock
    fault_log: FaultLog
    log_likelihood: Float[Array, ""]
    """Of the rows before any failure."""


def filtered_as(system: System, method: Method) -> System:
    """The system whose states a method carries. An observer has no use for the noise."""
    is_due = system.structure.autocorrelated and not isinstance(system, Remembering)
    return Remembering(system) if is_due and method._gaussian else system


def own_states(system: System, carry: Carry) -> Carry:
    """A carry of `filtered_as(system)` without the memory of the sensors."""
    (belief, clock, log, _), structure = carry, system.structure
    if len(belief.mean) == structure.states.size:
        return carry
    inputs = without_memory(structure, belief.mean, clock.inputs)[1]
    if (clue := log.fault.clue) is not None and log.inputs is not None:
        state, held = without_memory(structure, clue.state, log.inputs)
        log = log._replace(fault=log.fault.at(state), inputs=held)
    belief = belief._replace(state=belief.state.leading(structure.states.size))
    return carry._replace(belief=belief, clock=clock._replace(inputs=inputs), fault_log=log)


def _own_update(system: System, update: Update) -> Update:
    if len(update.predicted.mean) == (n := system.states.size):
        return update
    correction = update.correction._replace(gain=update.correction.gain[:n])
    return update._replace(predicted=update.predicted.leading(n), correction=correction)


def _with_errors(system: System, events: Array, outputs: Any) -> Array:
    """A row's events, and behind them the measurements that set the memory of the sensors."""
    if not isinstance(system, Remembering):
        return events
    return jnp.concatenate([events, system.chosen(outputs)])


def begin(system: System, method: Method, clock: Clock) -> Carry:
    nothing = np.full(system.outputs.size, np.nan, clock.time.dtype)
    clock = clock._replace(events=_with_errors(system, clock.events, nothing))
    start = start_of(system, clock)
    belief, clock = method.init(system, start), start.clock
    fault_log = FaultLog.begin(clock, belief.state.mean, belief.state.spread, start.fault)
    return Carry(belief, clock, fault_log, jnp.zeros(()))


def step(
    system: System, method: Method, carry: Carry, row: Row, interpolated: tuple[bool, ...]
) -> tuple[Carry, Update]:
    """Predict up to a row and take in its measurements."""
    whole = row._replace(events=_with_errors(system, row.events, row.outputs))
    interval, clock = carry.clock.tick(whole, interpolated, carry.fault_log.fault.ok)
    checked = check_row(system, interval, clock, carry.belief.state.mean)
    checked = checked.otherwise(Cause.MEASUREMENT, jnp.isinf(row.outputs))
    belief = carry.belief._replace(fault=system.no_fault(interval.start, carry.belief.mean))
    predicted = method.predict(system, belief, interval)
    belief = predicted._replace(fault=system.no_fault(clock.time, predicted.mean))
    measurement = Measurement(*clock, row.outputs, interval, row.censoring)
    belief, update = method.update(system, belief, measurement)
    if isinstance(system, Remembering):
        taken = jnp.where(update.present, update.extras.get("rehearsed", row.outputs), jnp.nan)
        clock = clock._replace(events=_with_errors(system, row.events, taken))
    clock, arriving = anchored(method._believed(system, belief), clock, belief.mean, belief.fault)
    fault_log = carry.fault_log.after(interval, clock, predicted.fault, checked.then(arriving))
    term = jnp.where(fault_log.fault.ok, update.correction.log_likelihood, 0)
    total = carry.log_likelihood + term
    return Carry(Belief(*belief[:3]), clock, fault_log, total), update


def run(
    system: System,
    method: Method,
    rows: Rows,
    record: Callable[[Carry, Row, Update], Any],
    remember: bool = False,
) -> tuple[Carry, Carry, Any]:
    """Step through all rows, and return the first and last carry and a record of each row.

    With `remember`, each recorded state comes with its `past`, for a smoother.
    """

    def with_state(carry: Carry, state: Any) -> Carry:
        return carry._replace(belief=carry.belief._replace(state=state))

    def body(carry: Carry, row: Row) -> tuple[Carry, PyTree]:
        if remember:
            carry = with_state(carry, carry.belief.state.remembered())
        carry, update = step(system, method, carry, row, rows.interpolated)
        recorded = record(own_states(given, carry), row, _own_update(given, update))
        return with_state(carry, carry.belief.state._replace(past=None)), recorded

    timeline, given = timeline_of(system, rows), system
    system = method._prepared(filtered_as(system, method), rows := timeline.rows)
    first = begin(system, method, Clock.before(rows))
    if system.forward_only and system.structure.random:
        state = first.belief.state
        moments, total = tied((state[:2], first.log_likelihood), system.values)
        state = type(state)._make((*moments, *state[2:]))
        first = with_state(first, state)._replace(log_likelihood=total)
    last, records = long_scan(body, first, rows.table, system.states.size)
    fault_log = timeline.counted(last.fault_log)._replace(effort=last.belief.memory.effort)
    ends = first, last._replace(fault_log=fault_log)
    return own_states(given, ends[0]), own_states(given, ends[1]), timeline.own(records)


def total_log_likelihood(system: System, method: Method, rows: Rows) -> Array:
    """The log-likelihood of the rows, or NaN if the filter fails."""
    _, last, _ = run(system, method, rows, lambda *_: None)
    return last.fault_log.nan_if_failed(last.log_likelihood)
