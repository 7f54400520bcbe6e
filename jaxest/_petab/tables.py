"""Loading a problem's files, and checking them with the petab package."""

import os
import warnings
from pathlib import Path
from typing import Any

import petab.v1 as petab
from petab.versions import get_major_version

from jaxest._errors import InputError, listing

_FILES = "sbml_files", "condition_files", "measurement_files", "observable_files"


def _check_layout(config: Any) -> None:
    if not isinstance(config, dict) or "format_version" not in config:
        raise InputError("it is no PEtab problem, since it has no format_version.")
    if get_major_version(config) != 1:
        raise InputError(f"format version {config['format_version']} is not supported, only 1.")
    if config.get("extensions"):
        raise InputError(f"the extension {listing(config['extensions'])} is not supported.")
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


def load(path: str | os.PathLike[str]) -> Any:
    """The package's own `Problem`. Its visualisation tables are not read."""
    file = Path(path).resolve()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="petab")
            _check_layout(config := petab.load_yaml(str(file)))
            config["problems"][0].pop("visualization_files", None)
            problem = petab.Problem.from_yaml(config, base_path=str(file.parent))
            _check_tables(problem)
    except Exception as error:  # The package raises whatever its own parts do.
        reason = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"Cannot read {os.fspath(path)}: {reason}") from error
    return problem
