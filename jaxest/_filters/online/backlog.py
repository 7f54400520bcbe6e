"""The inputs that an `Online` filter has been given, but that have yet to pass their dead time."""

import bisect
from collections.abc import Iterator, Sequence

import numpy as np

from jaxest._model.model import Model
from jaxest._propagate.delays import slack


class DeadTimes:
    """Rows are those of a `RowStepper`. This does for them what `timeline_of` does for a run."""

    def __init__(self, model: Model) -> None:
        structure = model._structure
        numbers = {e.name: own for e, own in zip(structure.entries, model._values, strict=True)}
        columns = {name: 1 + structure.inputs.index(name) for name in structure.delayed}
        self._delays = {at: float(numbers[f"delay.{name}"][0]) for name, at in columns.items()}
        self._dt, self._settles_apart = structure.dt, structure.settles_apart
        self._inputs = len(structure.inputs)

    def _arrived(self, history: Sequence[np.ndarray], index: int, delay: float) -> int:
        """How many rows' inputs have arrived by the row at this index."""
        time = history[index][0]
        latest = time - delay + (slack(time, delay) if self._dt is None else self._dt / 4)
        return bisect.bisect_right(history, latest, hi=index + 1, key=lambda row: row[0])

    def rows(
        self, history: Sequence[np.ndarray], index: int, start: float | None
    ) -> Iterator[np.ndarray]:
        """The rows to step through, from the one before this index up to it.

        If the history begins with the run's first row, its inputs were sent at the `start`.
        """
        if self._settles_apart and start is not None and start < history[0][0]:
            opening = np.r_[start, history[0][1:]]
            opening[1 + self._inputs :] = np.nan
            history = [opening, *history]
            yield from self.rows(history, 0, None) if index == 0 else ()
            index += 1
        row, ticks = history[index], []
        for column, delay in self._delays.items():
            first = self._arrived(history, index - 1, delay) if index else 0
            for old in history[first : self._arrived(history, index, delay)]:
                floor = history[index - 1][0] if index else row[0]
                time = min(max(old[0] + delay, floor), row[0])
                if self._dt is not None:
                    near = (end for end in (floor, row[0]) if abs(end - time) < self._dt / 4)
                    time = next(near, time)
                ticks.append((time, column, old[column]))
        for time, column, value in sorted(ticks, key=lambda tick: tick[0]):
            tick = np.full(len(row), np.nan)
            tick[[0, column]] = time, value
            yield tick
        if self._delays:
            row = row.copy()
            row[list(self._delays)] = np.nan
        yield row

    def needed(self, history: Sequence[np.ndarray], index: int) -> int:
        """The first row that matters to the one at this index and those after it."""
        arrived = (self._arrived(history, index - 1, delay) for delay in self._delays.values())
        return min(index - 1, *arrived) if self._delays else index
