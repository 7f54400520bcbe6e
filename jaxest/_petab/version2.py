"""The files of format version 2, read and checked by the petab package."""

import math
from pathlib import Path
from typing import Any

import sympy as sp
from petab import v2 as petab
from petab.v2.lint import ValidationIssueSeverity
from petab.v2.models.sbml_model import SbmlModel

from jaxest._errors import InputError
from jaxest._petab.documents import read_document
from jaxest._petab.parameters import Distribution, Parameter
from jaxest._petab.tables import Experiment, Observable, Period, Tables


def _parameter(row: Any) -> Parameter:
    lower, upper = -math.inf if row.lb is None else row.lb, math.inf if row.ub is None else row.ub
    prior, nominal = None, math.nan if row.nominal_value is None else row.nominal_value
    if row.estimate and row.prior_distribution is not None:
        kind, numbers = str(row.prior_distribution), tuple(row.prior_parameters)
        numbers = tuple(map(math.log, numbers)) if kind == "log-uniform" else numbers
        scale = "log" if kind.startswith("log-") else "lin"
        prior = Distribution.of(row.id, kind.removeprefix("log-"), numbers, scale, is_of_value=True)
        prior = prior.within(lower, upper)
    return Parameter(nominal, row.estimate, lower, upper, False, prior, None)


def _observable(row: Any, measurements: list[Any]) -> Observable:
    own = {number: m for number, m in enumerate(measurements) if m.observable_id == row.id}
    holders = {
        holder.name: {n: getattr(m, f"{kind}_parameters")[index] for n, m in own.items()}
        for kind in ("observable", "noise")
        for index, holder in enumerate(getattr(row, f"{kind}_placeholders"))
    }
    kind = row.noise_distribution.value
    return Observable(row.formula, row.noise_formula, "log" in kind, "laplace" in kind, holders)


def _experiment(row: Any, problem: Any, aliases: dict[str, str]) -> Experiment:
    conditions = {condition.id: condition.changes for condition in problem.conditions}
    changes: dict[float, list[tuple[str, sp.Basic]]] = {}
    for period in row.sorted_periods:
        own = (change for name in period.condition_ids for change in conditions[name])
        targets = changes.setdefault(period.time, [])
        targets += ((aliases.get(c.target_id, c.target_id), c.target_value) for c in own)
    if not any(map(math.isfinite, changes)):
        changes[0.0] = []
    return Experiment(row.id, tuple(Period(time, tuple(own)) for time, own in changes.items()))


def tables_of(config: dict[str, Any], folder: Path) -> Tables:
    if len(models := list((config.get("model_files") or {}).items())) != 1:
        raise InputError(f"it has {len(models)} models, and only one is supported.")
    ((name, file),) = models
    if file.get("language") != "sbml":
        raise InputError(f"the model language {file.get('language')!r} is not supported.")
    document = read_document(folder / file["location"])
    problem = petab.Problem.from_yaml(config, base_path=str(folder))
    problem.models = [SbmlModel(sbml_document=document, model_id=name)]
    for issue in problem.validate():
        if issue.level >= ValidationIssueSeverity.ERROR:
            raise InputError(issue.message)
    if not (measurements := problem.measurements):
        raise InputError("it needs measurements.")
    pairs = ((row.petab_id, row.model_id) for row in problem.mappings)
    aliases = {alias: name for alias, name in pairs if name not in (None, alias)}
    experiments = {row.id: _experiment(row, problem, aliases) for row in problem.experiments}
    experiments[None] = Experiment("the model as it is", (Period(0.0),))
    measured = {measurement.observable_id for measurement in measurements}
    return Tables(
        document,
        2,
        {row.id: _parameter(row) for row in problem.parameters},
        {o.id: _observable(o, measurements) for o in problem.observables if o.id in measured},
        problem.measurement_df.reset_index(drop=True),
        [experiments[measurement.experiment_id] for measurement in measurements],
        aliases,
    )
