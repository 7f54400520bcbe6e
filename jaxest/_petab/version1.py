"""The files of format version 1, read and checked by the petab package."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import petab.v1 as petab
import sympy as sp
from petab.v1.math import sympify_petab
from petab.v1.models.sbml_model import SbmlModel

from jaxest._errors import InputError
from jaxest._petab.documents import read_document
from jaxest._petab.formulas import symbol
from jaxest._petab.parameters import Distribution, Parameter
from jaxest._petab.tables import Experiment, Observable, Period, Tables

_FILES = "sbml_files", "condition_files", "measurement_files", "observable_files"


def _check_layout(config: Any) -> None:
    if len(problems := config.get("problems") or []) != 1:
        raise InputError(f"it has {len(problems)} problems, and only one is supported.")
    for key in problems[0].keys() - {*_FILES, "visualization_files"}:
        raise InputError(f"{key} are not supported.")
    for key in (key for key in _FILES if not problems[0].get(key)):
        raise InputError(f"it names no {key}.")
    if not config.get("parameter_file"):
        raise InputError("it names no parameter_file.")
    if len(problems[0]["sbml_files"]) > 1:
        raise InputError("it has several sbml_files, and only one is supported.")


def _check_tables(problem: Any) -> None:
    model, conditions, parameters = problem.model, problem.condition_df, problem.parameter_df
    observables, measurements = problem.observable_df, problem.measurement_df
    petab.check_condition_df(conditions, model=model, observable_df=observables)
    petab.check_observable_df(observables)
    petab.check_measurement_df(measurements, observables)
    petab.assert_measurement_conditions_present_in_condition_table(measurements, conditions)
    # A noise formula may name an observable, which this check would take for a parameter.
    ids = "|".join(rf"\b{name}\b" for name in observables.index)
    noises = observables["noiseFormula"].astype(str).str.replace(ids, "time", regex=True)
    observables = observables.assign(noiseFormula=noises)
    petab.check_parameter_df(parameters, model, observables, measurements, conditions)
    petab.assert_model_parameters_in_condition_or_parameter_table(model, conditions, parameters)
    for name in filter(model.has_entity_with_id, observables.index):
        raise InputError(f"the observable {name!r} has the id of a part of the model.")
    if not len(measurements) or not (measurements["time"].astype(float) >= 0).all():
        raise InputError("it needs measurements, at times of zero or later.")


def _cell(row: Mapping[str, Any], column: str) -> Any:
    return None if pd.isna(value := row.get(column)) or value == "" else value


def _override(cell: Any) -> sp.Basic | None:
    """A number or the id of a parameter; None for an empty cell."""
    try:
        is_empty = pd.isna(cell) or cell == "" or math.isnan(float(cell))
        return None if is_empty else sp.Float(float(cell))
    except ValueError:
        return symbol(f"initial.{cell.strip()}")


def _prior(name: str, row: Mapping[str, Any], use: str) -> Distribution | None:
    kind, cell = _cell(row, f"{use}PriorType"), _cell(row, f"{use}PriorParameters")
    if cell is None and kind in (None, "uniform", "parameterScaleUniform"):
        return None
    kind, numbers = kind or "parameterScaleUniform", tuple(map(float, str(cell).split(";")))
    if kind == "logUniform":
        raise InputError(f"The prior {kind!r} of {name!r} is not supported.")
    is_scaled = kind.startswith("parameterScale")
    scale = row["parameterScale"] if is_scaled else "log" if kind.startswith("log") else "lin"
    shape = kind.removeprefix("parameterScale").removeprefix("log").lower()
    return Distribution.of(name, shape, numbers, scale, not is_scaled)


def _parameter(name: str, row: Mapping[str, Any]) -> Parameter:
    nominal = float(row.get("nominalValue", math.nan))
    if not int(row["estimate"]):
        return Parameter(nominal, False, -math.inf, math.inf, False, None, None)
    bounds = float(row["lowerBound"]), float(row["upperBound"])
    priors = _prior(name, row, "objective"), _prior(name, row, "initialization")
    return Parameter(nominal, True, *bounds, row["parameterScale"] != "lin", *priors)


def _observable(name: str, row: Mapping[str, Any], measurements: pd.DataFrame) -> Observable:
    holders = {}
    for kind in "observable", "noise":
        cells = measurements.get(f"{kind}Parameters", pd.Series(math.nan, measurements.index))
        lists = {n: petab.split_parameter_replacement_list(cell) for n, cell in cells.items()}
        names = petab.get_formula_placeholders(row[f"{kind}Formula"], name, kind)
        for index, holder in enumerate(names):
            holders[holder] = {number: _override(own[index]) for number, own in lists.items()}
    scale = row.get("observableTransformation")
    is_laplace = row.get("noiseDistribution") == "laplace"
    formula, sd = map(sympify_petab, (row["observableFormula"], row["noiseFormula"]))
    sd *= math.log(10) if scale == "log10" else 1
    return Observable(formula, sd, scale in ("log", "log10"), is_laplace, holders)


def _experiments(conditions: pd.DataFrame, measurements: pd.DataFrame) -> list[Experiment]:
    changes = {}
    for condition, row in conditions.drop(columns="conditionName", errors="ignore").iterrows():
        given = {name: _override(cell) for name, cell in row.items()}
        changes[condition] = tuple((n, value) for n, value in given.items() if value is not None)

    def experiment(row: Mapping[str, Any]) -> Experiment:
        name, before = row["simulationConditionId"], _cell(row, "preequilibrationConditionId")
        own = Period(0.0, changes[name])
        if before is None:
            return Experiment(name, (own,))
        return Experiment(f"{name} after {before}", (Period(-math.inf, changes[before]), own))

    return list(map(experiment, measurements.to_dict("records")))


def tables_of(config: dict[str, Any], folder: Path) -> Tables:
    """Visualisation tables are not read."""
    _check_layout(config)
    config["problems"][0].pop("visualization_files", None)
    document = read_document(folder / config["problems"][0]["sbml_files"][0])
    problem = petab.Problem.from_yaml(config, base_path=str(folder))
    problem.model = SbmlModel(sbml_document=document)
    _check_tables(problem)
    measurements = problem.measurement_df.reset_index(drop=True)
    measured = dict(list(measurements.groupby("observableId")))
    rows = problem.observable_df.to_dict("index").items()
    return Tables(
        document,
        1,
        {n: _parameter(n, row) for n, row in problem.parameter_df.to_dict("index").items()},
        {n: _observable(n, row, measured[n]) for n, row in rows if n in measured},
        measurements,
        _experiments(problem.condition_df, measurements),
        {},
    )
