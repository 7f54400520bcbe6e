"""From a problem's tables and its network to a model, its runs and its objective."""

import importlib
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from petab.v1 import load_yaml
from petab.versions import get_major_version

from jaxest._errors import InputError, listing
from jaxest._filters.methods.ekf import EKF
from jaxest._integrate import Integrator
from jaxest._jax import with_fields
from jaxest._loss.objectives.distributions import Laplace
from jaxest._loss.objectives.error_models import Errors, Logarithmic
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._model.model import Model
from jaxest._petab.conditions import apply_conditions, jumping_ids
from jaxest._petab.equations import Equations
from jaxest._petab.formulas import TIME, symbol
from jaxest._petab.problem import PEtabProblem
from jaxest._petab.runs import BEGIN, SETTLE, Inputs, phases_of, run_of
from jaxest._petab.sbml import START, network_of
from jaxest._petab.tables import Observable, Tables

_DEPTH = 1e-7
"""With the default `atol`, a species is followed down to 1e-16 of its peak. Bounds of many decades
make most starts decay far below that, which would take up to a hundred times the steps."""


def _load(path: str | os.PathLike[str]) -> Tables:
    file = Path(path).resolve()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="petab")
            config = load_yaml(str(file))
            if not isinstance(config, dict) or "format_version" not in config:
                raise InputError("it is no PEtab problem, since it has no format_version.")
            if config.get("extensions"):
                raise InputError(f"the extension {listing(config['extensions'])} is not supported.")
            if (version := get_major_version(config)) not in (1, 2):
                raise InputError(f"format version {config['format_version']} is not supported.")
            reader = importlib.import_module(f"jaxest._petab.version{version}")
            return reader.tables_of(config, file.parent)  # type: ignore[no-any-return]
    except Exception as error:  # The package raises whatever its own parts do.
        reason = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"Cannot read {os.fspath(path)}: {reason}") from error


def _outputs(
    observables: dict[str, Observable], inputs: Inputs
) -> tuple[dict[str, Any], dict[str, Any], Errors]:
    """The formulas and the sds of the observables, and their kind of errors."""
    outputs, sds = {}, {}
    for name, own in observables.items():
        filled = {symbol("time"): TIME}
        for holder, values in own.placeholders.items():
            is_shared = sum(holder in other.placeholders for other in observables.values()) > 1
            filled[symbol(holder)] = inputs.varying(f"{name}." * is_shared + holder, values)
        outputs[name], sds[name] = own.formula.xreplace(filled), own.sd.xreplace(filled)
    logarithmic, laplace = zip(*(own[2:4] for own in observables.values()), strict=True)
    kinds = Logarithmic() if any(logarithmic) else None, Laplace() if any(laplace) else None
    scaled, tailed = (own if len(set(own)) > 1 else True for own in (logarithmic, laplace))
    return outputs, sds, Errors(*kinds, scaled, tailed)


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
            f"The equations depend on the time in the pre-equilibration of {listing(names)}, "
            "which holds the time at the start.",
            RuntimeWarning,
            stacklevel=4,
        )


def assemble(path: str | os.PathLike[str]) -> PEtabProblem:
    tables, inputs = _load(path), Inputs()
    network = network_of(tables.document.getModel(), jumping_ids(tables))
    measurements, definitions = tables.measurements, network.definitions
    definitions.setdefault("time", TIME)
    definitions.setdefault("initial.time", symbol(START))
    for alias, name in tables.aliases.items():
        definitions |= {alias: symbol(name), f"initial.{alias}": symbol(f"initial.{name}")}
    for name in tables.parameters:
        definitions[f"initial.{tables.aliases.get(name, name)}"] = symbol(f"p:{name}")
        definitions.setdefault(name, symbol(f"p:{name}"))

    owners = [
        own._replace(name=f"{own.name}, steady state", is_steady=True) if math.isinf(time) else own
        for own, time in zip(tables.experiments, measurements["time"].astype(float), strict=True)
    ]
    experiments = {own.name: own for own in owners}.values()
    settles = any(own.settles for own in experiments)
    phases = list(dict.fromkeys(phase for own in experiments for phase in phases_of(own, settles)))
    restarts = apply_conditions(network, phases, inputs, tables.version)
    speed = inputs.varying("is running", {phase: sp.S(int(phase.moves)) for phase in phases})
    if sum(symbol(START) in own.free_symbols for own in definitions.values()) > 1:
        starts = {p: sp.Float(own.start) for own in experiments for p in phases_of(own, settles)}
        definitions[START] = inputs.varying("start time", starts)
    outputs, sds, errors = _outputs(tables.observables, inputs)
    definitions |= outputs

    equations = Equations(network)
    arguments: dict[str, Any] = {
        "drift": equations.drift(speed),
        "algebraic": equations.algebraic(),
        "observe": equations.where_defined(outputs, math.nan),
        "measurement_noise": equations.where_defined(sds, 0.0),
        "initial": equations.initial(),
        "inputs": list(inputs.cells),
        "params": {name: own.declaration() for name, own in tables.parameters.items()},
    }
    events = {BEGIN: equations.restart(restarts)} if restarts else {}
    if any(own.is_steady for own in experiments):
        events[SETTLE] = equations.settle(Model(**arguments))
    model = Model(**arguments, events=events, settle=settles)

    times = measurements["time"].astype(float)
    horizon = max([1.0, *times[np.isfinite(times)]]) if equations.depends_on_time else 0.0
    places: dict[int, tuple[int, int]] = {}
    runs = {}
    for experiment in experiments:
        own = measurements[[owner.name == experiment.name for owner in owners]]
        columns = [*events, *outputs]
        runs[experiment.name], rows = run_of(experiment, own, inputs, columns, settles, horizon)
        places |= {number: (len(runs) - 1, row) for number, row in rows.items()}
    if settles and equations.depends_on_time:
        _warn_of_time(model, {own.name: runs[own.name] for own in experiments if own.settles})
    cells = np.array([places[number] for number in measurements.index])
    objective = Likelihood(EKF(integrator=with_fields(Integrator(), _depth=_DEPTH)), errors=errors)
    nominal = {name: own.nominal for name, own in tables.parameters.items()}
    return PEtabProblem(model, runs, objective, nominal, measurements, cells)
