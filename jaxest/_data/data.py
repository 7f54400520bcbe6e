"""The table of times, inputs and measurements."""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxest._arrays import as_numbers
from jaxest._data.censoring import (
    SIDES,
    CensoredColumns,
    Measured,
    censoring_of,
    flag_name,
    split_flags,
)
from jaxest._data.parts import chosen_rows, earlier_rows, held_values
from jaxest._errors import (
    InputError,
    UnknownNameError,
    caseless_match,
    check_type,
    counted,
    suggestion,
)
from jaxest._jax import is_traced
from jaxest._lazy import pd
from jaxest._names import Layout
from jaxest._report import Displayable, Panel, Table, time_frame

_layout = functools.lru_cache(maxsize=64)(Layout)
"""Many data sets have the same columns, and so share their labels."""


class Data(CensoredColumns, Displayable):
    """Columns of inputs and measurements against time. It is a pytree and may hold tracers.

    NaN in an output column means "not measured". An input holds from its row until the next,
    and NaN keeps the previous value. `data["y"]` is a column. A slice, a mask or a list of rows
    gives a part of the run, in which inputs have the values that they held at those rows,
    and those from before it still arrive after their dead times.

    Args:
        time: Times that never decrease. They may be irregular and may repeat.
        columns: Arrays by name, with one row per time. A single number fills its column. An
            array of shape `(time, 3)` named `C` gives the columns `C[0]`, `C[1]` and `C[2]`.
        t0: When the model's `initial` applies; by default the first time. The first row's
            inputs hold from then.
        interpolate: The inputs that change linearly between their values, or True for all.
        below: By output, a mask of the values that are limits: the measurement was less, as for
            `<0.1`. A limit counts by the probability of lying beyond it.
        above: The same for measurements that were greater.
    """

    def __init__(
        self,
        time: Any,
        columns: Mapping[str, Any] | None = None,
        *,
        t0: Any = None,
        interpolate: bool | str | Sequence[str] = False,
        below: Mapping[str, Any] | None = None,
        above: Mapping[str, Any] | None = None,
    ) -> None:
        time = _times(time)
        columns = {} if columns is None else columns
        check_type("The columns", columns, Mapping, "a dict (or use Data.from_frame)")
        arrays = {name: _column(name, values, time) for name, values in columns.items()}
        layout = _layout(tuple(arrays), tuple(array.shape[1:] for array in arrays.values()))
        if len(set(layout.labels)) < layout.size:
            twice = next(name for name in layout.labels if layout.labels.count(name) > 1)
            raise InputError(f"The data hold the column {twice!r} twice.")
        xp = jnp if is_traced(arrays) else np
        parts = [array.reshape(len(time), -1) for array in arrays.values()]
        values = xp.concatenate([p.T for p in parts]).T if parts else np.zeros((len(time), 0))
        censoring = censoring_of(layout, values, below, above)
        leaves = time, values, _start(t0, time)
        for leaf in leaves:
            if isinstance(leaf, np.ndarray):
                leaf.flags.writeable = False
        static = layout, _interpolated(interpolate, layout), False
        self._set(static, (*leaves, None, censoring, None, {}))

    def _set(self, static: tuple[Layout, tuple[str, ...], bool], leaves: Any) -> None:
        # Names that came from a file match whatever their letter case.
        self._layout, self._interpolated, self._caseless = static
        # A part keeps what its empty cells would be as inputs, since only a model can tell.
        # It also keeps the rows before it, for inputs that are still on their way.
        self._time, self._values, self._t0, self._held, self._censoring, self._earlier = leaves[:6]
        # The run's row of a sheet, whose cells are columns too.
        self._constants: dict[str, Any] = leaves[6]
        # None of these is part of the pytree, so none can cause a recompilation.
        self._time_unit = self._time_name = ""
        self._notes: tuple[str, ...] = ()
        self._cache: dict[Any, Any] = {}

    def _flatten(self) -> tuple[Any, Any]:
        leaves = self._time, self._values, self._t0, self._held, self._censoring, self._earlier
        return (*leaves, self._constants), (self._layout, self._interpolated, self._caseless)

    @classmethod
    def _unflatten(cls, static: tuple[Layout, tuple[str, ...], bool], leaves: Any) -> "Data":
        data = object.__new__(cls)
        data._set(static, leaves)
        return data

    def _but(self, **changes: Any) -> "Data":
        """The one way to derive data from others: whatever is not changed is carried along."""
        data = copy.copy(self)
        vars(data).update(changes, _cache={})
        return data

    @classmethod
    def from_frame(
        cls,
        frame: "pd.DataFrame",
        *,
        time: str | None = None,
        t0: Any = None,
        interpolate: bool | str | Sequence[str] = False,
    ) -> "Data":
        """Take the numeric columns of a pandas table.

        Args:
            frame: The table. Columns of text are left out.
            time: The name of the column or index that holds the times; by default the index.
                Dates become hours since the first, and durations become hours.
            t0: As for `Data`.
            interpolate: As for `Data`.
        """
        from jaxest._data.frames import split_frame

        times, columns, remarks, unit = split_frame(frame, time)
        columns, marks = split_flags(columns)
        data = cls(times, columns, t0=t0, interpolate=interpolate, **marks)
        data._notes, data._time_unit = tuple(remarks.notes), unit
        data._time_name = str(time or frame.index.name or "")
        remarks.issue(stacklevel=2)
        return data

    @property
    def time(self) -> Any:
        """The time of each row."""
        return self._time

    @property
    def t0(self) -> Any:
        """The time at which the model's `initial` applies."""
        return self._t0

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns."""
        return self._layout.names

    def _measured(self, labels: Sequence[str]) -> Measured:
        values = np.transpose([self[label] for label in labels])
        return Measured(self._time, values, self._censoring_of(labels))

    @property
    def notes(self) -> tuple[str, ...]:
        """What was read and what was skipped, if the data came from a file or a frame."""
        return self._notes

    def __len__(self) -> int:
        return self._time.shape[-1]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def _resolve(self, name: Any) -> str | None:
        if not isinstance(name, str):
            return None
        if name in self._layout.places:
            return str(name)
        return caseless_match(name, self._layout.places) if self._caseless else None

    def _like(self, time: Any, columns: Mapping[str, Any], rows: Any = ...) -> "Data":
        """The same run with other rows or columns. The old rows and their limits are at `rows`."""
        smooth = [name for name in columns if self._resolve(name) in self._interpolated]
        new = Data(time, columns, t0=self._t0, interpolate=smooth)
        own = {name: vars(new)[name] for name in ("_layout", "_interpolated", "_time", "_values")}
        data = self._but(**own, _held=None, _censoring=None)
        if self._censoring is None:
            return data
        places = np.full(len(data), len(self))
        places[rows] = np.arange(len(self))
        xp: Any = jnp if is_traced(self._censoring) else np
        censoring = xp.pad(self._censoring, ((0, 1), (0, 0)))[places]
        return data._marked(self._layout.labels, censoring)

    def _with_inputs(self, names: Sequence[str]) -> "Data":
        """The data with the values that these columns, as inputs, hold from rows left out.

        The column that was taken for the time may be an input too, as the variable of a curve is.
        Its letter case counts, or a time `t` would pass for a missing temperature `T`.
        """
        if self._held is None:
            if (name := self._time_name) not in names or name in self:
                return self
            columns = {own: self[own] for own in self} | {name: self._time}
            data = self._like(self._time, columns)
            return data._but(_interpolated=(*data._interpolated, name))
        places = [self._layout.places[found][0] for name in names if (found := self._resolve(name))]
        chosen = np.isin(np.arange(self._layout.size), places)[None]
        xp: Any = jnp if is_traced(self) else np
        filled = self._but(_values=xp.where(chosen, self._held, self._values), _held=None)
        return filled._with_inputs(names)

    def between(self, start: float | None = None, end: float | None = None) -> "Data":
        """The rows from `start` to `end`, both included; None leaves a side open."""
        time = np.asarray(self._time)
        low = -np.inf if start is None else as_numbers("start", start)
        high = np.inf if end is None else as_numbers("end", end)
        if not (kept := (time >= low) & (time <= high)).any():
            raise InputError(
                f"There is no row from {low:g} to {high:g}; the data run from {time[0]:g} to "
                f"{time[-1]:g}."
            )
        return self._part(kept)

    def _part(self, rows: Any) -> "Data":
        if is_traced(self) or np.ndim(self._time) != 1:
            raise InputError("Traced or batched data cannot be cut; take the part beforehand.")
        rows = chosen_rows(rows, len(self))
        time, values = np.asarray(self._time), np.asarray(self._values)
        smooth = np.isin(self._layout.labels, self._interpolated)
        inputs = values if self._held is None else np.asarray(self._held)
        held = held_values(time, inputs, rows, smooth)
        part = self._but(
            _time=time[rows],
            _values=values[rows],
            _t0=self._t0 if rows[0] == 0 else np.array(time[rows[0]]),
            _held=None if np.array_equal(held, values[rows], equal_nan=True) else held,
            _censoring=None if self._censoring is None else np.asarray(self._censoring)[rows],
            _earlier=self._before(rows, inputs, smooth),
        )
        part._time.flags.writeable = part._values.flags.writeable = False
        return part

    def _before(self, rows: np.ndarray, inputs: np.ndarray, smooth: np.ndarray) -> "Data":
        """The rows before these. Their `t0` is the time from which they tell all that was sent."""
        time, inputs, since = np.r_[self._t0, self._time], np.r_[inputs[:1], inputs], -np.inf
        if (old := self._earlier) is not None:
            block = np.full((len(old), self._layout.size), np.nan)
            for place, label in enumerate(self._layout.labels):
                if label in old:
                    block[:, place] = old[label]
            time, inputs, since = np.r_[old.time, time], np.r_[block, inputs], old.t0
        kept = earlier_rows(rows + len(time) - len(self))
        distinct, places = np.unique(kept, return_inverse=True)
        return self._but(
            _time=time[kept],
            _values=held_values(time, inputs, distinct, smooth)[places],
            _t0=np.array(time[kept[0]] if time[kept[0]] > time[0] else since),
            _constants={},
            **dict.fromkeys(("_held", "_censoring", "_earlier")),
        )

    def _with_constants(self, constants: Mapping[str, float]) -> "Data":
        for name in (name for name in constants if name in self):
            raise InputError(f"{name!r} is a column of the sheet and of the files; rename one.")
        data = self._like(self._time, {name: self[name] for name in self} | dict(constants))
        return data._but(_constants={n: np.array(v, float) for n, v in constants.items()})

    def _overwritten(self, labels: Sequence[str], values: np.ndarray) -> "Data":
        """A copy with other values in some columns."""
        table = np.array(self._values)
        places = [self._layout.places[self._resolve(label) or label][0] for label in labels]
        table[:, places] = values
        return self._but(_values=table)

    def __contains__(self, name: object) -> bool:
        return self._resolve(name) is not None

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str):
            return self._part(name)
        if (found := self._resolve(name)) is None:
            hint = suggestion(name, self.columns)
            raise UnknownNameError(f"The data have no column {name!r}; {hint}")
        return self._layout.take(self._values, found)

    def to_frame(self) -> "pd.DataFrame":
        """The columns, indexed by time. Limits are marked in columns like `y (below limit)`."""
        columns, labels = [], self._layout.labels
        for label, censoring in zip(labels, self._censoring_of(labels).T, strict=True):
            flags = [(flag_name(label, name), censoring == side) for name, side in SIDES.items()]
            columns += [(label, self[label]), *(flag for flag in flags if flag[1].any())]
        return time_frame(self._time, columns)

    def _showable(self) -> bool:
        return not is_traced(self) and np.ndim(self._time) == 1

    def _tables(self) -> list[Table]:
        rows = []
        for label, column in zip(self._layout.labels, np.asarray(self._values).T, strict=True):
            present = column[~np.isnan(column)]
            span = (present.min(), present.max()) if present.size else (np.nan, np.nan)
            rows.append((label, present.size, *span))
        time = np.asarray(self._time)
        limits = [
            f"{np.sum(mask)} values of {name!r} are limits, which the measurement was {side}."
            for side in SIDES
            for name, mask in getattr(self, side).items()
        ]
        title = f"Data: {counted(len(self), 'row')}, time {time[0]:g} to {time[-1]:g}"
        return [Table(title, ("column", "values", "min", "max"), rows, [*self._notes, *limits])]

    def _panels(self) -> list[Panel]:
        labels = self._layout.labels
        measured = self._measured(labels)
        return [Panel(label, measured.curves(index)) for index, label in enumerate(labels)]


jax.tree_util.register_pytree_node(Data, Data._flatten, Data._unflatten)


def _times(time: Any) -> Any:
    time = as_numbers("The time", time)
    if time.ndim != 1:
        raise InputError(f"The time must be one-dimensional, not of shape {time.shape}.")
    if not len(time):
        raise InputError("The data are empty: the time has no rows.")
    if isinstance(time, np.ndarray):
        if not np.isfinite(time).all():
            row = int(np.argmin(np.isfinite(time)))
            raise InputError(f"The time in row {row} is {time[row]}, but times must be finite.")
        if np.any(falls := time[1:] < time[:-1]):
            row = int(np.argmax(falls)) + 1
            raise InputError(
                f"The time decreases from {time[row - 1]:.12g} to {time[row]:.12g} in row {row}; "
                "sort the rows by time. For a model without states, rows in any order are numbered "
                "as the time, and its variable is an input."
            )
    return time


def _column(name: Any, values: Any, time: Any) -> Any:
    if not isinstance(name, str) or not name:
        raise InputError(f"Column names must be non-empty strings, but one is {name!r}.")
    array = as_numbers(f"The column {name!r}", values)
    if array.ndim == 0:
        array = array + np.zeros(len(time))
    if len(array) != len(time):
        raise InputError(
            f"The column {name!r} has {counted(len(array), 'row')}, but the time has {len(time)}."
        )
    if isinstance(array, np.ndarray) and np.isinf(array).any():
        row = int(np.argwhere(np.isinf(array))[0, 0])
        when = "" if is_traced(time) else f" (time {time[row]:g})"
        raise InputError(
            f"The column {name!r} is infinite in row {row}{when}; use NaN for a missing value."
        )
    return array


def _start(t0: Any, time: Any) -> Any:
    t0 = as_numbers("t0", time[0] if t0 is None else t0)
    if t0.ndim:
        raise InputError(f"t0 must be a single number, not of shape {t0.shape}.")
    if not is_traced((t0, time)) and not -np.inf < t0 <= time[0]:
        raise InputError(f"t0 is {t0:g}, but it must be at or before the first time, {time[0]:g}.")
    return t0


def _interpolated(interpolate: Any, layout: Layout) -> tuple[str, ...]:
    if isinstance(interpolate, bool):
        return layout.labels if interpolate else ()
    names = (interpolate,) if isinstance(interpolate, str) else tuple(interpolate)
    for name in names:
        if name not in layout.places:
            hint = suggestion(name, layout.names)
            raise InputError(f"interpolate names {name!r}, which is not a column; {hint}")
    return tuple(layout.labels[index] for name in names for index in layout.indices(name))
