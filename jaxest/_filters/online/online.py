"""The filter, one row at a time."""

import bisect
import math
import os
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxest._arrays import as_numbers
from jaxest._data.rows import repeated_value, steps_off_grid
from jaxest._errors import InputError, check_type, positive_number, suggestion
from jaxest._filters.api import check_method
from jaxest._filters.gaussian.moments import Moments, available
from jaxest._filters.learning import learning
from jaxest._filters.method import Method
from jaxest._filters.online import snapshots
from jaxest._filters.online.backlog import DeadTimes
from jaxest._filters.online.health import Health, health_of
from jaxest._filters.online.row_stepper import RowStepper
from jaxest._filters.troubles import TROUBLES, warn_of_troubles
from jaxest._model.model import Model
from jaxest._names import Named
from jaxest._report import Printable, Table, write_files

_SPACING = 32
"""Rows between the states that are kept for late rows."""


class Online(Printable):
    """A running filter. It takes the same step as `filter`, and so gives the same results.

    A call that fails leaves it as it was. Several threads may feed it.

    Args:
        model: The model.
        method: As for `filter`.
        window: How far behind the latest time a row may be stamped, such as a late assay. Such a
            row is taken in at its own time, and the rows since are filtered again.
        t0: When the model's `initial` applies; by default the time of the first row.
    """

    def __init__(
        self,
        model: Model,
        *,
        method: Method | None = None,
        window: float = 0.0,
        t0: float | None = None,
    ) -> None:
        model = learning(model, check_method(method))
        self._structure = model._structure
        self._stepper = RowStepper(model, check_method(method))
        self._window = 0.0 if window == 0 else positive_number("window", window)
        self._t0 = None if t0 is None else _finite("t0", t0)
        blank = np.full(self._stepper.width, self._t0 or 0.0)
        self._state = self._stepper.begin(blank, checked=False)
        # The rows within the window, and the state before some of them, by their index.
        self._rows: list[np.ndarray] = []
        self._marks: dict[int, np.ndarray] = {}
        self._before_last: np.ndarray | None = None
        self._has_first = True
        self._lock = threading.RLock()
        # Rows before the first of those states hold inputs that are still on their way.
        self._dead_times = DeadTimes(model)
        self._extra: Any = None
        self._retuned: list[str] = []
        self._troubles = [n for n in TROUBLES if f"method.{n}" in self._stepper.layout.names]

    def update(self, time: float, values: Mapping[str, Any] | None = None) -> "Online":
        """Take in one row: any inputs, measurements and events, by name.

        What is left out, None or NaN is treated as NaN is in `Data`. The first row must give
        every input. Returns the filter itself.

        Values with the stamp of an earlier row complete that row, so an assay precedes a dose of
        the same stamp whenever it arrives. They make a further row if they give one of its columns
        anew. At the latest time it is enough to name such a column, as whole rows of a table do.
        """
        return self._take(time, {} if values is None else values, 0)

    def _take(self, time: float, values: Mapping[str, Any], repeat: int) -> "Online":
        """`repeat` is the number of rows of this stamp that are known to come before it."""
        row = self._row(time, values)
        with self._lock:
            if not self._rows:
                self._open(row)
                return self._checked()
            self._check_time(row[0])
            self._check_repeats(row)
            is_late = row[0] < self.time
            if (place := self._completed_by(row, () if is_late else values, repeat)) is not None:
                self._refilter(place, place + 1, np.where(np.isnan(row), self._rows[place], row))
            elif is_late:
                place = bisect.bisect_right(self._rows, row[0], key=_stamp)
                self._refilter(place, place, row)
            else:
                self._append(row)
            self._forget()
            return self._checked()

    def _open(self, row: np.ndarray) -> None:
        self._t0_is_respected(row[0])
        first, t0 = self._stepper.begin(row, t0=self._t0), row[0] if self._t0 is None else self._t0
        self._state = self._step(first, [row], 0, t0)
        self._rows, self._marks, self._before_last, self._t0 = [row], {0: first}, first, t0

    def _append(self, row: np.ndarray) -> None:
        rows, state = self._rows, self._state
        rows.append(row)
        try:
            self._state = self._step(state, rows, len(rows) - 1, self._start)
        except BaseException:
            rows.pop()
            raise
        self._before_last = state
        if len(rows) - 1 - next(reversed(self._marks)) >= _SPACING:
            self._marks[len(rows) - 1] = state

    def _completed_by(self, row: np.ndarray, named: Iterable[str], repeat: int) -> int | None:
        """The first row of the same stamp that has room for these values."""
        if row[0] > self._rows[-1][0]:
            return None
        claimed, count = ~np.isnan(row), 1 + len(self._structure.inputs)
        listed = [1 + index for name in named for index in self._stepper.columns.indices(name)]
        first = bisect.bisect_left(self._rows, row[0], key=_stamp) + repeat
        last = bisect.bisect_right(self._rows, row[0], key=_stamp)
        for place in range(max(first, next(iter(self._marks))), last):
            old = self._rows[place]
            clashes = claimed & ~np.isnan(old)
            clashes[:count] &= row[:count] != old[:count]  # An input may well be repeated.
            if not clashes.any() and np.isnan(old[listed]).all():
                return place
        return None

    def _checked(self) -> "Online":
        if self._troubles:
            flags = {n: self._stepper.part(self._state, f"method.{n}") for n in self._troubles}
            warn_of_troubles(flags, self.time, stacklevel=3)
        return self

    def _step(
        self, state: np.ndarray, rows: list[np.ndarray], index: int, start: float | None
    ) -> np.ndarray:
        for row in self._dead_times.rows(rows, index, start):
            state = self._stepper.step(state, row)
        return state

    @property
    def _start(self) -> float | None:
        """`t0`, for as long as the run's first row is kept."""
        return self._t0 if self._has_first else None

    def _refilter(self, place: int, end: int, row: np.ndarray) -> None:
        """Put a row in the place of those from `place` to `end`."""
        rows = [*self._rows[:place], row, *self._rows[end:]]
        marks = {index: state for index, state in self._marks.items() if index <= place}
        if place == 0 and self._has_first:  # Its inputs hold from the start.
            inputs = slice(1, 1 + len(self._structure.inputs))
            first_row = row.copy()
            first_row[inputs] = np.where(np.isnan(row), self._rows[0], row)[inputs]
            marks[0], rows[0] = self._stepper.begin(first_row, t0=self._t0), first_row
        first, state = next(reversed(marks.items()))
        if 0 < place == len(self._rows) - 1 and self._before_last is not None:
            first, state = place, self._before_last
        for index in range(first, len(rows)):
            if index - next(reversed(marks)) >= _SPACING:
                marks[index] = state
            before, state = state, self._step(state, rows, index, self._start)
        self._state, self._rows, self._marks, self._before_last = state, rows, marks, before

    @property
    def _reach(self) -> float:
        """The time from which rows can be taken back: within the window, and after a kept one."""
        if not self._rows:
            return -math.inf
        first = next(iter(self._marks))
        kept = -math.inf if self._has_first and not first else self._rows[first][0]
        return max(self.time - self._window, math.nextafter(kept, math.inf))

    def _rewind(self, time: float, t0: float | None) -> None:
        """Take back the rows from a time on. If those are all, begin again as with this `t0`."""
        with self._lock:
            if place := bisect.bisect_left(self._rows, time, key=_stamp):
                self._refilter(place - 1, len(self._rows), self._rows[place - 1])
            else:
                self._rows, self._marks, self._before_last, self._t0 = [], {}, None, t0
                blank = np.full(self._stepper.width, t0 or 0.0)
                self._state = self._stepper.begin(blank, checked=False)

    def _forget(self) -> None:
        horizon, marks = self._rows[-1][0] - self._window, iter(self._marks)
        next(marks)
        second = next(marks, None)
        if second is not None and self._rows[second][0] < horizon:
            dropped = self._dead_times.needed(self._rows, second)
            self._rows, self._has_first = self._rows[dropped:], self._has_first and not dropped
            self._marks = {at - dropped: state for at, state in self._marks.items() if at >= second}
            self._forget()

    def _t0_is_respected(self, time: float) -> None:
        if self._t0 is None:
            return
        if time < self._t0:
            raise InputError(f"The time {time:g} is before the start, t0 = {self._t0:g}.")
        if (dt := self._structure.dt) and steps_off_grid(self._t0, time, dt):
            raise InputError(
                f"The time {time:.12g} is not a whole number of steps of dt = {dt:g} after the "
                f"start, {self._t0:.12g}."
            )

    def _check_time(self, time: float) -> None:
        if time < self.time - self._window:
            raise InputError(
                f"The time {time:g} is {self.time - time:g} before the latest row, "
                f"beyond the window of {self._window:g}; give Online a longer window."
            )
        self._t0_is_respected(time)

    def _check_repeats(self, row: np.ndarray) -> None:
        if not (drifting := self._structure.autocorrelated) or row[0] > self.time:
            return
        start = len(row) - self._structure.outputs.size
        for old in self._rows[bisect.bisect_left(self._rows, row[0], key=_stamp) :]:
            for index in drifting if old[0] == row[0] else ():
                if not np.isnan(old[start + index] + row[start + index]):
                    raise repeated_value(self._structure.outputs.labels[index], row[0])

    def _row(self, time: Any, values: Mapping[str, Any]) -> np.ndarray:
        check_type("values", values, Mapping, "a dict by name")
        layout, row = self._stepper.columns, np.full(self._stepper.width, np.nan)
        row[0] = _finite("The time", time)
        for name, value in values.items():
            if name not in layout.places:
                hint = suggestion(name, layout.names)
                raise InputError(f"The model has no input, output or event named {name!r}; {hint}")
            offset, shape = layout.places[name]
            if isinstance(value, float) and not shape:
                row[1 + offset] = value
            elif value is not None:
                array = as_numbers(repr(name), value)
                if array.shape != shape:
                    raise InputError(f"{name!r} has shape {shape}, not {array.shape}.")
                row[1 + offset : 1 + offset + array.size] = array.ravel()
        if np.isinf(row).any():
            name = layout.labels[int(np.argmax(np.isinf(row))) - 1]
            raise InputError(f"{name!r} is infinite; use NaN for a missing value.")
        return row

    @property
    def time(self) -> float:
        """The latest time; NaN before the first row."""
        return float(self._rows[-1][0]) if self._rows else math.nan

    @property
    def mean(self) -> Named:
        """The states' means at the latest time, by name."""
        return Named(self._structure.all_states, self._stepper.moments(self._state)[0])

    @property
    def std(self) -> Named:
        """The states' standard deviations, by name."""
        return Named(self._structure.all_states, np.linalg.norm(self._factor(), axis=1))

    @property
    def cov(self) -> np.ndarray:
        """The covariance, with both axes in the order of `model.state_names`."""
        factor = self._factor()
        return factor @ factor.T

    @property
    def outputs(self) -> Moments:
        """The outputs without measurement noise: `.mean` and `.std` by name, and `.cov`."""
        return self._stepper.outputs(self._state)

    @property
    def health(self) -> Health:
        """Whether the sensors agree with the model: `.ok`, `.nis`, `.innovations`, `.message`."""
        return health_of(self._stepper.watch(self._state), self._structure.outputs, self.time)

    @property
    def parameters(self) -> Named:
        """The present values of the numbers that vary between runs, or that `RPE` estimates."""
        return self._stepper.parameters(self._state)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of all measurements so far."""
        available(self._stepper.method._gaussian or None, "likelihood")
        return float(self._stepper.part(self._state, "log_likelihood"))

    def _factor(self) -> np.ndarray:
        available(self._stepper.method._gaussian or None, "covariance")
        return self._stepper.moments(self._state)[1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter as versioned JSON. A crash leaves the old file or the new, whole."""
        with self._lock:
            first = next(iter(self._marks), 0)
            parts = self._window, self._t0, self._state, self._marks.get(first), self._rows
            contents = snapshots.Snapshot(*parts, self._extra, first, self._has_first)
            write_files({Path(path): snapshots.encode(self._stepper, contents)})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        model: Model,
        *,
        method: Method | None = None,
        retune: bool = False,
    ) -> "Online":
        """Resume a saved filter. A damaged file, or another model or kind of method, is refused.

        With `retune`, the model may have other noises and parameters. They apply to the rows to
        come, and to any that a late row has filtered again.
        """
        online = cls(model, method=method)
        saved, online._retuned = snapshots.decode(online._stepper, path, retune)
        online._window, online._t0, online._state = saved.window, saved.t0, saved.state
        online._rows, online._extra = saved.rows, saved.extra
        online._has_first = saved.has_first or not saved.rows
        online._marks = {} if saved.oldest is None else {saved.pending: saved.oldest}
        return online

    def _tables(self) -> list[Table]:
        sds = self.std if self._stepper.method._gaussian else {}
        rows = [(n, self.mean[n], sds.get(n)) for n in self._structure.all_states.labels]
        if self._structure.has_effect_states:
            own = self._stepper.learned(self._state)
            rows[-own._layout.size :] = [(n, own[n], own.std[n]) for n in own._layout.labels]
        when = f" at time {self.time:g}" if self._rows else ", before its first row"
        tables = [Table(f"Online filter{when}", ("state", "mean", "sd"), rows)]
        if self._rows:
            outputs, health = self.outputs, self.health
            sds = outputs.std if self._stepper.method._gaussian else {}
            rows = [(n, outputs[n], sds.get(n)) for n in self._structure.outputs.labels]
            notes = [health.message if health.ok else f"Warning: {health.message}"]
            tables.append(Table("Its outputs", ("output", "mean", "sd"), rows, notes))
        return tables


def _stamp(row: np.ndarray) -> float:
    return float(row[0])


def _finite(what: str, value: Any) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return value
    number = as_numbers(what, value)
    if number.shape or not np.isfinite(number):
        raise InputError(f"{what} must be one finite number, not {value!r}.")
    return float(number)
