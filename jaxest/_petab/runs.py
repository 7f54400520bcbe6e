"""Conditions and measurements as runs, in which all that differs is an input.

A run that is pre-equilibrated opens with a row of that condition, under which the model settles.
Each later period begins with a row, whose event sets the states that it changes.
Steady-state measurements are a run of their own, in which an event settles the model again.
"""

import collections
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from jaxest._data.data import Data
from jaxest._errors import InputError
from jaxest._petab.formulas import symbol
from jaxest._petab.tables import Experiment, Period

BEGIN, SETTLE = "new condition", "steady state"
"""The events."""
_FAR = 1e6
"""By how much a model that depends on the time outlasts its measurements, before it settles."""


class Phase(NamedTuple):
    """The periods of an experiment so far, and whether the model moves in the last."""

    periods: tuple[Period, ...]
    moves: bool = True


def phases_of(experiment: Experiment, settles: bool) -> list[Phase]:
    """If the model settles in every run, it first stands still in those that do not ask for it."""
    periods = experiment.periods
    own = [Phase(periods[: 1 + count]) for count in range(len(periods))]
    return [Phase(periods[:1], False), *own] if settles and not experiment.settles else own


class Inputs:
    """Columns with their cells, by `Phase` or by the number of a measurement."""

    def __init__(self) -> None:
        self.cells: dict[str, dict[Hashable, float]] = {}

    def varying(self, name: str, values: Mapping[Any, Any]) -> sp.Basic:
        """An expression with these values. `NAME` holds numbers; `NAME.choice` picks the rest."""
        distinct = list(dict.fromkeys(values.values()))
        if len(distinct) == 1:
            return distinct[0]
        if any(value.is_Number for value in distinct):
            self.cells[name] = {k: float(v) if v.is_Number else 0.0 for k, v in values.items()}
        if not (options := [value for value in distinct if not value.is_Number]):
            return symbol(f"u:{name}")
        places = {key: 0 if v.is_Number else 1.0 + options.index(v) for key, v in values.items()}
        self.cells[choice := f"{name}.choice"] = places
        options = [symbol(f"u:{name}") if name in self.cells else sp.nan, *options]
        tests = (sp.Eq(symbol(f"u:{choice}"), index) for index in range(len(options)))
        return sp.Piecewise(*zip(options, tests, strict=True))


def run_of(
    experiment: Experiment,
    measurements: pd.DataFrame,
    inputs: Inputs,
    columns: list[str],
    settles: bool,
    horizon: float,
) -> tuple[Data, dict[int, int]]:
    """The run, and the row of each of its measurements.

    Args:
        experiment: Which run.
        measurements: Its part of the table, indexed by number.
        inputs: The model's.
        columns: The names of the model's events and outputs.
        settles: Whether the model does so at the start of every run.
        horizon: The last time of the problem, or zero if the model does not depend on the time.
    """

    def cells(key: Hashable) -> dict[str, float]:
        return {name: own[key] for name, own in inputs.cells.items() if key in own}

    start, phases = experiment.start, phases_of(experiment, settles)
    end = experiment.periods[-1].time + _FAR * horizon
    times = [end] * len(measurements) if experiment.is_steady else list(measurements["time"])
    if min(map(float, times)) < start:
        raise InputError(f"{experiment.name!r} has a measurement before its start at {start:g}.")
    # By time, then periods before measurements, and then in turn.
    groups: dict[tuple[float, int, int], dict[str, float]] = collections.defaultdict(dict)
    for index, phase in enumerate(phases if phases[1:] else ()):
        if (time := max(phase.periods[-1].time, start)) > start:
            time = np.nextafter(time, -np.inf)  # The model's own events at that time come after it.
        if time <= max(map(float, times)):
            groups[time, 0, index] = cells(phase) | ({BEGIN: 1.0} if phase.periods[1:] else {})
    if experiment.is_steady:
        groups[end, 0, len(phases)] = {SETTLE: 1.0}

    seen: collections.Counter[Any] = collections.Counter()
    places = {}
    for time, (number, own) in zip(times, measurements.to_dict("index").items(), strict=True):
        places[number] = float(time), 1, seen[time, (name := own["observableId"])]
        groups[places[number]].update(cells(number) | {name: own["measurement"]})
        seen[time, name] += 1
    order = {place: index for index, place in enumerate(sorted(groups))}
    rows = [(place[0], groups[place]) for place in order]

    frame = pd.DataFrame([own for _, own in rows], columns=[*inputs.cells, *columns], dtype=float)
    anything = {name: next(iter(own.values())) for name, own in inputs.cells.items()}
    held = frame[list(inputs.cells)].ffill().bfill()
    frame[list(inputs.cells)] = held.fillna(anything | cells(phases[0]))
    table = {name: np.asarray(values) for name, values in frame.items()}
    data = Data([time for time, _ in rows], table, t0=start)
    return data, {number: order[place] for number, place in places.items()}
