"""From a problem's tables and its network to a model, its runs and its objective."""

import math
import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
import petab.v1 as petab
import sympy as sp
from petab.v1.math import sympify_petab

from jaxest._errors import InputError, listing
from jaxest._filters.methods.ekf import EKF
from jaxest._integrate import Integrator
from jaxest._jax import with_fields
from jaxest._loss.objectives.distributions import Laplace
from jaxest._loss.objectives.error_models import Errors, Logarithmic
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._model.model import Model
from jaxest._petab.equations import Equations
from jaxest._petab.formulas import TIME, symbol
from jaxest._petab.parameters import parameters_of
from jaxest._petab.problem import PEtabProblem
from jaxest._petab.runs import BEGIN, SETTLE, Experiment, Inputs, Phase, experiments_of, run_of
from jaxest._petab.sbml import Network, network_of
from jaxest._petab.tables import load

_DEPTH = 1e-7
"""With the default `atol`, a species is followed down to 1e-16 of its peak. Bounds of many decades
make most starts decay far below that, which would take up to a hundred times the steps."""


def _override(cell: Any) -> sp.Basic | None:
    """A number or the id of a parameter; None for an empty cell."""
    try:
        is_empty = pd.isna(cell) or cell == "" or math.isnan(float(cell))
        return None if is_empty else sp.Float(float(cell))
    except ValueError:
        return symbol(f"initial.{cell.strip()}")


def _phases(experiments: list[Experiment], settles: bool) -> list[Phase]:
    phases = [Phase(own.condition) for own in experiments]
    if settles:
        phases += [Phase(own.before or own.condition, bool(own.before)) for own in experiments]
    return list(dict.fromkeys(phases))


def _apply_conditions(
    network: Network, conditions: pd.DataFrame, phases: list[Phase], inputs: Inputs
) -> None:
    for name in conditions.columns.drop("conditionName", errors="ignore"):
        own = network.definitions.get(key := f"initial.{name}")
        given = {phase: _override(conditions.at[phase.condition, name]) for phase in phases}
        if key not in network.definitions and None in given.values():
            raise InputError(f"{name!r} has no value in some conditions, and none in the model.")
        values = {phase: own if value is None else value for phase, value in given.items()}
        network.definitions[key] = inputs.varying(key if name in network.rates else name, values)
        network.definitions.setdefault(name, symbol(key))


def _restarted(
    network: Network, conditions: pd.DataFrame, experiments: list[Experiment], inputs: Inputs
) -> dict[str, sp.Basic]:
    """Whether a condition sets each state anew after a pre-equilibration."""
    phases = [Phase(own.condition) for own in experiments if own.before]
    flags = {}
    for name in (name for name in conditions if name in network.rates):
        cells = {p: _override(conditions.at[p.condition, name]) for p in phases}
        given = {phase: sp.S(int(cell is not None)) for phase, cell in cells.items()}
        flags[name] = inputs.varying(f"{name}.restarts", given)
    return {name: flag for name, flag in flags.items() if flag != 0}


def _placeholders(
    name: str, row: Any, measurements: pd.DataFrame, inputs: Inputs
) -> dict[sp.Basic, sp.Basic]:
    """What the symbols stand for that only an observable's own formulas use."""
    filled = {symbol("time"): TIME}
    for kind in "observable", "noise":
        cells = measurements.get(f"{kind}Parameters", pd.Series(np.nan, measurements.index))
        lists = {n: petab.split_parameter_replacement_list(cell) for n, cell in cells.items()}
        holders = petab.get_formula_placeholders(row[f"{kind}Formula"], name, kind)
        for index, holder in enumerate(holders):
            values = {number: _override(own[index]) for number, own in lists.items()}
            filled[symbol(holder)] = inputs.varying(holder, values)
    return filled


def _outputs(
    observables: pd.DataFrame, measurements: pd.DataFrame, inputs: Inputs
) -> tuple[dict[str, Any], dict[str, Any], Errors]:
    """The formulas and the sds of the observables that are measured, and their kind of errors."""
    outputs, sds, logarithmic, laplace = {}, {}, [], []
    for name, row in observables.to_dict("index").items():
        if not len(own := measurements[measurements["observableId"] == name]):
            continue
        scale, filled = row.get("observableTransformation"), _placeholders(name, row, own, inputs)
        formulas = row["observableFormula"], row["noiseFormula"]
        outputs[name], noise = (sympify_petab(own).xreplace(filled) for own in formulas)
        sds[name] = noise * (math.log(10) if scale == "log10" else 1)
        logarithmic.append(scale in ("log", "log10"))
        laplace.append(row.get("noiseDistribution") == "laplace")
    kinds = Logarithmic() if any(logarithmic) else None, Laplace() if any(laplace) else None
    masks = (tuple(own) if len(set(own)) > 1 else True for own in (logarithmic, laplace))
    return outputs, sds, Errors(*kinds, *masks)


def _warn_of_time(model: Model, firsts: dict[str, Any]) -> None:
    """Warn of pre-equilibrations whose equations change with the time, which is held at zero."""
    drift, names = model._structure.drift, []
    assert drift is not None
    x = {name: 0.7 + 0.01 * index for index, name in enumerate(model.state_names)}
    for name, data in firsts.items():
        u = {name: data[name][0] for name in model.input_names}
        early, late = (list(drift(t, x, u, model.params).values()) for t in (0.0, 1e9))
        names += [] if np.allclose(early, late, 1e-12, 0, equal_nan=True) else [name]
    if names:
        warnings.warn(
            f"The equations depend on the time in the pre-equilibration {listing(names)}, which "
            "holds the time at zero.",
            RuntimeWarning,
            stacklevel=4,
        )


def assemble(path: str | os.PathLike[str]) -> PEtabProblem:
    files = load(path)
    network, inputs = network_of(files.model.sbml_document), Inputs()
    measurements = files.measurement_df.reset_index(drop=True)
    params, nominal = parameters_of(files.parameter_df)
    for name in params:
        network.definitions[f"initial.{name}"] = symbol(f"p:{name}")
        network.definitions.setdefault(name, symbol(f"p:{name}"))

    owners = experiments_of(measurements)
    experiments = list(dict.fromkeys(owners))
    settles = any(own.before for own in experiments)
    phases = _phases(experiments, settles)
    _apply_conditions(network, files.condition_df, phases, inputs)
    speed = inputs.varying("is running", {phase: sp.S(int(phase.moves)) for phase in phases})
    restarted = _restarted(network, files.condition_df, experiments, inputs) if settles else {}
    outputs, sds, errors = _outputs(files.observable_df, measurements, inputs)
    network.definitions |= outputs

    equations = Equations(network)
    arguments: dict[str, Any] = {
        "drift": equations.drift(speed),
        "algebraic": equations.algebraic(),
        "observe": equations.where_defined(outputs, math.nan),
        "measurement_noise": equations.where_defined(sds, 0.0),
        "initial": equations.initial(),
        "inputs": list(inputs.cells),
        "params": params,
    }
    events = {BEGIN: equations.restart(restarted)} if restarted else {}
    if any(own.is_steady for own in experiments):
        events[SETTLE] = equations.settle(Model(**arguments))
    model = Model(**arguments, events=events, settle=settles)

    times = measurements["time"].astype(float)
    horizon = max([1.0, *times[np.isfinite(times)]]) if equations.depends_on_time else 0.0
    places: dict[int, tuple[int, int]] = {}
    runs = {}
    for experiment in experiments:
        own = measurements[[owner == experiment for owner in owners]]
        columns = [*events, *outputs]
        runs[experiment.name], rows = run_of(experiment, own, inputs, columns, settles, horizon)
        places |= {number: (len(runs) - 1, row) for number, row in rows.items()}
    if settles and equations.depends_on_time:
        _warn_of_time(model, {e.before: runs[e.name] for e in experiments if e.before})
    cells = np.array([places[number] for number in measurements.index])
    objective = Likelihood(EKF(integrator=with_fields(Integrator(), _depth=_DEPTH)), errors=errors)
    return PEtabProblem(model, runs, objective, nominal, measurements, cells)
