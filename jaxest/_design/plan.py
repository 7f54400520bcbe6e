"""A plan's free numbers, as a point in the unit cube, and the table that they give."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxest._data.data import Data
from jaxest._data.rows import rows_for
from jaxest._errors import InputError, check_type, suggestion
from jaxest._integrate import needs_of
from jaxest._model.structure import ModelStructure

_WARP = 7.0
"""Times are spaced like logarithms over three decades, since early ones need finer steps."""
_APART = 1e-9
"""An interval without length has no derivative, so samples keep this share of the range apart."""


class Sheet(NamedTuple):
    """Rows in the order of time."""

    time: np.ndarray
    inputs: np.ndarray
    events: np.ndarray
    measured: np.ndarray
    """Zero where there is a measurement, and NaN elsewhere."""


def _ranges(vary: Any, plan: ModelStructure, t0: float) -> dict[str, tuple[float, float]]:
    check_type("vary", vary, Mapping, "a dict such as {'time': (0, 30), 'feed': (0, 1)}")
    if not vary:
        raise InputError("vary is empty; name 'time' or an input, with its (lower, upper).")
    ranges, known = {}, ("time", *plan.inputs, *plan.event_names)
    for name, pair in vary.items():
        if name not in known:
            hint = f"which is neither 'time' nor an input or event; {suggestion(name, known)}"
            raise InputError(f"vary names {name!r}, {hint}")
        try:
            lower, upper = map(float, pair)
        except (TypeError, ValueError):
            lower = upper = np.nan
        if not -np.inf < lower < upper < np.inf:
            raise InputError(
                f"vary[{name!r}] must be a finite, rising (lower, upper), not {pair!r}."
            )
        ranges[name] = lower, upper
    if "time" in ranges and plan.is_curve and plan.inputs:
        raise InputError("To vary the time of a curve that has inputs, make it an input too.")
    if "time" in ranges and plan.drift is None and not plan.is_curve:
        raise InputError("A step model's times lie on a grid and cannot vary; vary its inputs.")
    if "time" in ranges and ranges["time"][0] < t0:
        raise InputError(
            f"The times may vary from {ranges['time'][0]:g}, but the plan starts at {t0:g}; give "
            "the plan a t0, at which the model's initial state applies."
        )
    return ranges


class Plan:
    """Measurements move in time by themselves; inputs and events keep the times of their rows."""

    def __init__(self, structure: ModelStructure, data: Data, vary: Any) -> None:
        needs = needs_of(structure)
        rows = rows_for(needs._replace(optional=needs.outputs), data, len(data))
        if rows.earlier is not None:
            raise InputError(
                "A design for a model with a dead time cannot start from a part of a run, whose "
                "earlier inputs are still on their way; plan a run of its own, as a new Data."
            )
        self._structure, self._data, self.t0 = structure, data, float(data.t0)
        self.interpolated, self._ranges = rows.interpolated, _ranges(vary, structure, self.t0)
        whole, names = data._with_inputs(needs.inputs), needs.inputs + needs.events
        time, measured = np.asarray(data.time), 0 * np.asarray(rows.table.outputs, float)
        if np.isnan(measured).all():
            raise InputError(
                "The plan measures nothing; put any number in the output cells to be measured."
            )
        drivers = np.reshape([whole[name] for name in names], (len(names), len(time))).T
        count, varied = len(needs.inputs), np.isin(names, list(self._ranges))
        slots = np.full(drivers.shape, -1)
        free = ~np.isnan(drivers) & varied[None]
        slots[free] = np.arange(free.sum())
        self._bounds = np.reshape([self._ranges[names[j]] for j in np.nonzero(free)[1]], (-1, 2)).T
        self._planned, self._samples = drivers[free], np.zeros(0, int)
        if "time" in self._ranges:
            time, drivers, slots, measured = self._split(time, drivers, slots, measured, count)
        self._time, self._drivers, self._slots, self._measured = time, drivers, slots, measured
        self.size, self.cells = len(self._samples) + free.sum(), int(np.isfinite(measured).sum())
        self.is_time = np.arange(self.size) < len(self._samples)
        if not self.size:
            raise InputError("The plan has no value in the columns that are to vary.")

    def _split(self, time: np.ndarray, drivers: Any, slots: Any, measured: Any, count: int) -> Any:
        """Rows of inputs, of measurements and of events, which is their order at one time."""
        is_input, is_smooth = np.arange(drivers.shape[1]) < count, np.zeros(drivers.shape[1], bool)
        is_smooth[:count] = self.interpolated
        drivers = drivers.copy()
        for column in np.flatnonzero(is_input & (slots < 0).all(axis=0)):
            known = np.flatnonzero(~np.isnan(drivers[:, column]))
            same = np.diff(drivers[known, column]) == 0
            if not is_smooth[column] or same.all():
                drivers[known[1:][same], column] = np.nan
        has, sampled = ~np.isnan(drivers), np.flatnonzero(np.isfinite(measured).any(axis=1))
        idle = ~np.isfinite(measured).any(axis=1)
        steering = np.flatnonzero((has & is_input).any(axis=1) | idle)
        steering = np.r_[0, steering] if count else steering
        events = np.flatnonzero((has & ~is_input).any(axis=1))
        rows = np.r_[steering, sampled, events]
        kinds = np.repeat([0, 1, 2], [len(steering), len(sampled), len(events)])[:, None]
        own = np.where(is_input, kinds == 0, kinds == 2)
        time = time[rows]
        self._samples = len(steering) + np.arange(len(sampled))
        # The first row's inputs hold from the start, whichever row comes to be first.
        self._scaffold = np.flatnonzero([bool(count), bool(count) and not idle[0]])
        time[: bool(count)] = self.t0
        parts = np.where(own, drivers[rows], np.nan), np.where(own, slots[rows], -1)
        return time, *parts, np.where(kinds == 1, measured[rows], np.nan)

    def _times(self, point: np.ndarray, apart: float) -> tuple[np.ndarray, np.ndarray]:
        """The times of the rows, and their derivatives."""
        lower, upper = self._ranges.get("time", (0, 1))
        warped, count = _WARP * point[self.is_time], len(self._samples)
        shares = np.expm1(warped) / np.expm1(_WARP) * (1 - apart * (count + 1))
        times = lower + (upper - lower) * (shares + apart * (1 + np.arange(count)))
        slopes = (upper - lower) * _WARP * np.exp(warped) / np.expm1(_WARP)
        return np.clip(times, lower, upper), slopes

    def sheet(self, point: np.ndarray | None, apart: float = _APART) -> tuple[Sheet, np.ndarray]:
        """The table at a point, or as planned, and the order into which its rows were put."""
        time, values = self._time.copy(), self._planned
        if point is not None:
            time[self._samples], share = self._times(point, apart)[0], point[~self.is_time]
            values = np.clip((1 - share) * self._bounds[0] + share * self._bounds[1], *self._bounds)
        drivers = np.where(self._slots < 0, self._drivers, np.r_[values, 0][self._slots])
        order, count = np.argsort(time, kind="stable"), len(self._structure.inputs)
        parts = time, drivers[:, :count], drivers[:, count:], self._measured
        return Sheet(*(part[order] for part in parts)), order

    def gradient(self, point: np.ndarray, order: np.ndarray, of_sheet: np.ndarray) -> np.ndarray:
        """The gradient at a point, from that in the time, inputs and events side by side."""
        table, values = of_sheet[np.argsort(order)], np.zeros(len(self._planned))
        np.add.at(values, self._slots[self._slots >= 0], table[:, 1:][self._slots >= 0])
        times = table[self._samples, 0] * self._times(point, 0)[1]
        return np.r_[times, values * np.diff(self._bounds, axis=0)[0]]

    def direction(self, point: np.ndarray, order: np.ndarray, along: int) -> np.ndarray:
        """How that table moves with one number of the point."""
        table, slot = np.zeros((len(order), 1 + len(self._slots.T))), along - len(self._samples)
        if slot < 0:
            table[self._samples[along], 0] = self._times(point, 0)[1][along]
        else:
            table[:, 1:][self._slots == slot] = np.diff(self._bounds[:, slot])[0]
        return table[order]

    def starts(self, count: int, random: np.random.Generator) -> np.ndarray:
        """The plan itself, and then times and profiles that are spread out in different ways."""
        lower, upper = self._ranges.get("time", (0, 1))
        shares = random.uniform(size=(count, self.size))
        shares[0] = np.r_[
            (self._time[self._samples] - lower) / (upper - lower),
            (self._planned - self._bounds[0]) / np.diff(self._bounds, axis=0)[0],
        ]
        shares, times = np.clip(shares, 0, 1), len(self._samples)
        shares[1:, :times] = (np.arange(times) + shares[1:, :times]) / max(times, 1)
        shares[1:, :times] **= (1 + np.arange(count - 1) % 3)[:, None]
        for share in shares[1::2]:  # A single step between two levels.
            place = np.arange(self.size - times) < random.uniform() * (self.size - times)
            share[times:] = np.where(place, *random.permutation(random.uniform([0, 0.7], [0.3, 1])))
        shares[:, :times] = np.log1p(shares[:, :times] * np.expm1(_WARP)) / _WARP
        return shares

    def calmed(self, point: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """The point at which an input that makes no difference keeps its previous value."""
        plan, point = self._structure, point.copy()
        for slots in self._slots.T[: len(plan.inputs)]:
            own = len(self._samples) + slots[slots >= 0]
            for before, index in itertools.pairwise(own):
                point[index] = point[before] if idle[index] else point[index]
        return point

    def data(self, point: np.ndarray) -> Data:
        """The plan at a point."""
        plan, (sheet, order) = self._structure, self.sheet(point, apart=0)
        columns = dict(zip(plan.inputs + plan.event_names, np.c_[sheet[1:3]].T, strict=True))
        columns |= plan.outputs.unpack(sheet.measured)
        smooth = [name for name, on in zip(plan.inputs, self.interpolated, strict=True) if on]
        data = Data(sheet.time, columns, t0=self.t0, interpolate=smooth)
        data = data._but(_time_unit=self._data._time_unit, _constants=self._data._constants)
        return self._tidied(data, order) if len(self._samples) else data

    def _tidied(self, data: Data, order: np.ndarray) -> Data:
        """The plan with all its inputs filled in, and without rows that only opened the table."""
        names, kept = self._structure.inputs, np.ones(len(data), bool)
        needs = needs_of(self._structure)
        bridged = np.array(rows_for(needs, data, len(data)).table.inputs, float)
        for column in bridged.T:
            column[:] = column[np.maximum.accumulate(np.isfinite(column) * np.arange(len(column)))]
        for row in np.flatnonzero(np.isin(order, self._scaffold))[::-1]:
            others = np.flatnonzero(kept & (np.arange(len(data)) != row))
            beside = np.r_[others[others < row][-1:], others[others > row][:1]]
            needed = beside if any(self.interpolated) else beside[:1]
            kept[row] = not (bridged[needed] == bridged[row]).all()
        columns = {name: data[name] for name in data} | dict(zip(names, bridged.T, strict=True))
        return data._like(data.time[kept], {n: c[kept] for n, c in columns.items()})
