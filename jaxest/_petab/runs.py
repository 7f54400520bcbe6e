"""Conditions and measurements as runs, in which all that differs is an input.

A run that is pre-equilibrated opens with a row of that condition, under which the model settles.
Steady-state measurements are a run of their own, in which an event settles the model again.
"""

import collections
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from jaxest._data.data import Data
from jaxest._petab.formulas import symbol

BEGIN, SETTLE = "new condition", "steady state"
"""The events."""
_FAR = 1e6
"""By how much a model that depends on the time outlasts its measurements, before it settles."""


class Experiment(NamedTuple):
    before: str | None
    condition: str
    is_steady: bool

    @property
    def name(self) -> str:
        after = "" if self.before is None else f" after {self.before}"
        return self.condition + after + (", steady state" if self.is_steady else "")


class Phase(NamedTuple):
    """A condition, and whether the model moves under it."""

    condition: str
    moves: bool = True


def experiments_of(measurements: pd.DataFrame) -> list[Experiment]:
    """That of each measurement."""
    befores = measurements.get("preequilibrationConditionId", [None] * len(measurements))
    columns = befores, measurements["simulationConditionId"], measurements["time"]
    rows = zip(*columns, strict=True)
    befores = [(None if pd.isna(b) or b == "" else b, own, time) for b, own, time in rows]
    return [Experiment(before, own, math.isinf(float(time))) for before, own, time in befores]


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

    rows: list[tuple[float, dict[str, float]]] = []
    if settles:
        first = Phase(experiment.before or experiment.condition, experiment.before is not None)
        begin = {BEGIN: 1.0} if experiment.before else {}
        rows += [(0.0, cells(first)), (0.0, cells(Phase(experiment.condition)) | begin)]
    if experiment.is_steady:
        rows.append((_FAR * horizon, {SETTLE: 1.0}))

    seen: collections.Counter[Any] = collections.Counter()
    groups: dict[Any, dict[str, float]] = collections.defaultdict(dict)
    places = {}
    for number, own in measurements.to_dict("index").items():
        time, name = _FAR * horizon if experiment.is_steady else own["time"], own["observableId"]
        places[number] = float(time), seen[time, name]
        groups[places[number]].update(cells(number) | {name: own["measurement"]})
        seen[time, name] += 1
    order = {place: len(rows) + index for index, place in enumerate(sorted(groups))}
    rows += [(place[0], groups[place]) for place in order]

    frame = pd.DataFrame([own for _, own in rows], columns=[*inputs.cells, *columns], dtype=float)
    anything = {name: next(iter(own.values())) for name, own in inputs.cells.items()}
    held = frame[list(inputs.cells)].ffill().bfill()
    frame[list(inputs.cells)] = held.fillna(anything | cells(Phase(experiment.condition)))
    table = {name: np.asarray(values) for name, values in frame.items()}
    data = Data([time for time, _ in rows], table, t0=0.0)
    return data, {number: order[place] for number, place in places.items()}
