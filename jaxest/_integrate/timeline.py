"""What happens between two rows of data: how much time passes, and under which inputs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxest._compile import least_rows
from jaxest._data.rows import Needs, Row, Rows, steps_off_grid
from jaxest._model.source import Inputs, State, Time
from jaxest._model.structure import ModelStructure
from jaxest._model.system import System
from jaxest._status import Cause, Fault, not_finite


class Interval(NamedTuple):
    start: Time
    length: Time
    first: Inputs
    change: Inputs | None
    """How much the interpolated inputs move over the interval, if there are any."""
    events: Float[Array, " events"]
    """The events that open the interval."""
    end: Time | None = None
    """The next row's time, which `start + length` may miss by rounding."""
    leeway: State | None = None
    """For one of many members: an error per step that does not matter. Bounds then only clip."""
    pinned: Bool[Array, " 2"] | None = None
    """As in `Row`."""

    def at(self, fraction: Float[Array, ""]) -> tuple[Time, Inputs]:
        inputs = self.first if self.change is None else self.first + fraction * self.change
        return self.start + fraction * self.length, inputs


class Clock(NamedTuple):
    """The last row seen: its time, the inputs that hold from it, and its pending events."""

    time: Time
    inputs: Inputs
    events: Float[Array, " events"]

    @classmethod
    def before(cls, rows: Rows) -> "Clock":
        table = rows.table
        return cls(rows.t0, table.inputs[0], jnp.full(table.events.shape[1:], jnp.nan))

    def tick(
        self, row: Row, interpolated: tuple[bool, ...], running: Bool[Array, ""]
    ) -> tuple[Interval, "Clock"]:
        """Move on to a row. Once a run has failed, its intervals are empty and cost nothing."""
        given = row.inputs
        if anchor := len(self.inputs) - len(given):
            given = jnp.pad(given, (0, anchor), constant_values=np.nan)
            interpolated += (False,) * anchor
        inputs = jnp.where(jnp.isnan(given), self.inputs, given)
        change = None
        if any(interpolated):
            change = jnp.where(np.array(interpolated), inputs - self.inputs, 0)
        length = jnp.where(running, row.time - self.time, 0)
        during = self.inputs, change, self.events
        interval = Interval(self.time, length, *during, row.time, pinned=row.pinned)
        return interval, Clock(row.time, inputs, row.events)


def check_row(system: System, interval: Interval, clock: Clock, state: State) -> Fault:
    """The checks on data that have to wait until run time when the data are traced."""
    wrong = ~((interval.length >= 0) & (interval.length < jnp.inf))
    if system.structure.dt is not None:
        wrong |= steps_off_grid(0, interval.length, system.structure.dt)
    fault = system.no_fault(clock.time, state).otherwise(Cause.TIME, wrong)
    return fault.otherwise(Cause.INPUT, not_finite(clock.inputs[: len(system.structure.inputs)]))


def anchored(system: System, clock: Clock, state: State, fault: Fault) -> tuple[Clock, Fault]:
    """The clock with its inputs' anchor at this row, and any failure to find that."""
    inputs = system.followed(clock.time, state, clock.inputs)
    return clock._replace(inputs=inputs), system.check_anchor(clock.time, state, inputs, fault)


def needs_of(structure: ModelStructure) -> Needs:
    is_linear = structure.drift is not None and structure.is_time_invariant_linear
    periodic = structure.dt is not None or is_linear
    columns = structure.inputs, structure.event_names, structure.outputs.labels
    size = structure.size if periodic and not structure.delayed else None
    delayed = structure.delayed if structure.settle is None else ()
    least = least_rows(structure.size)
    drifting = tuple(structure.outputs.labels[index] for index in structure.autocorrelated)
    return Needs(*columns, structure.dt, (), size, least, delayed, structure.is_curve, drifting)
