"""A saved fit, joined again with its model and perhaps its data."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxest._data.data import Data
from jaxest._errors import InputError, listing
from jaxest._filters.runs import Run, split_runs
from jaxest._fitting.recipes import made_from
from jaxest._fitting.record import Record
from jaxest._inference.uncertainty import Assessment
from jaxest._loss.evaluation import Query
from jaxest._loss.objectives.least_squares import LeastSquares
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.parameters.unknowns import Unknowns, collect
from jaxest._loss.problem import Problem, check_objective
from jaxest._model.model import Model
from jaxest._optimise.batches.multistart import search_from
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.choice import check_optimiser
from jaxest._optimise.trace import SearchLog

_SAME = 0.01
"""In log-likelihood: how closely the data must give the loss that was saved."""
_STEPS = 20


def runs_of(record: Record, model: Model | Sequence[Model], data: Any) -> list[Run]:
    """The runs under their saved names. Without data, each has only the row of its sheet."""
    models = list(model) if isinstance(model, Sequence) else [model] * len(record.runs)
    if len(models) != len(record.runs):
        raise InputError(
            f"The fit has {len(record.runs)} runs, but there are {len(models)} models."
        )
    if data is None:
        data = [Data([0])._with_constants(record.constants.get(name, {})) for name in record.runs]
    given = split_runs(models[0], data)
    if isinstance(data, Mapping) and {run.name for run in given} == set(record.runs):
        given.sort(key=lambda run: record.runs.index(run.name))
    elif len(given) != len(models) or (isinstance(data, Mapping) and len(given) > 1):
        found = listing(run.name for run in given)
        raise InputError(f"The fit has the runs {listing(record.runs)}, but the data have {found}.")
    pairs = {
        name: (own if run.model is models[0] else run.model, run.data)
        for name, own, run in zip(record.runs, models, given, strict=True)
    }
    return split_runs(models[0], pairs)


def unknowns_of(record: Record, runs: Sequence[Run], file: str) -> Unknowns:
    unknowns, _ = collect(runs, lambda entry: entry.name not in record.held)
    if odd := sorted(set(record.labels) ^ set(unknowns.labels)):
        raise InputError(f"{file} is the fit of another model: only one of them has {odd[0]!r}.")
    if unknowns.labels != record.labels:
        raise InputError(f"{file} is the fit of a model with its Params in another order.")
    return unknowns


def _saved(record: Record, name: str, file: str) -> Any:
    try:
        return made_from(record.recipes.get(name))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{file} is damaged: its {name} is none that jaxest has.") from None


def with_params_of_errors(
    record: Record, runs: list[Run], objective: Any, file: str
) -> Sequence[Run]:
    if objective is None and "Param" in json.dumps(record.recipes):
        objective = _saved(record, "objective", file)
    return objective._with_params(runs) if isinstance(objective, Misfit) else runs


def context_of(record: Record, runs: Sequence[Run], objective: Any, file: str) -> Assessment:
    """The fit's problem at its estimates. It has to give the saved loss there."""
    objective = _saved(record, "objective", file) if objective is None else objective
    advice = "."
    if record.recipes.get("objective") is None:
        advice = ". The file does not hold the objective; pass it as objective=."
    if objective is None:
        objective = LeastSquares() if record.objective.startswith("sum") else Likelihood()
    objective = check_objective(objective, runs[0].model)
    problem = Problem(runs, objective, can_estimate=lambda entry: entry.name not in record.held)
    gradient = _saved(record, "gradient", file)
    settings = Settings.of(objective, check_optimiser(None), gradient, _STEPS, None)
    z = problem.coordinates.encode(record.values)
    point = problem.evaluator(settings.mode_for(problem))(Query(z, None, z))
    slack = _SAME * problem.nat(point) + 1e-9 * abs(record.loss)
    if not math.isfinite(point.value) or abs(point.value - record.loss) > slack:
        raise InputError(
            f"{file} has a loss of {record.loss:.8g}, but its estimates give {point.value:.8g}, "
            f"so the data, the model or the objective are not those that were fitted{advice}"
        )
    trace = SearchLog(point, reference=z)
    if record.converged:  # A search finds the scales of the loss, on which later ones rely.
        search_from([[Job(problem, z, trace := SearchLog())]], settings, None, False)
    return Assessment(
        problem, Settings.of(objective, settings.optimiser, gradient, 1000, None), trace
    )
