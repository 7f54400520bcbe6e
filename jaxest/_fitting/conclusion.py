"""From the searches of a problem to its result."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxest._filters.runs import Run
from jaxest._fitting.recipes import recipe_of
from jaxest._fitting.record import Record
from jaxest._fitting.result import FitResult
from jaxest._inference.precision import TOO_COARSE
from jaxest._inference.uncertainty import Assessment
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.parameters.unknowns import Unknowns
from jaxest._loss.problem import Problem, unknowns_for
from jaxest._optimise.optima import best_of, optima_of, tie
from jaxest._optimise.optimiser import Settings
from jaxest._optimise.trace import STAGES, SearchLog


def _unsearched(
    runs: Sequence[Run], objective: Misfit, unknowns: Unknowns, start: np.ndarray, held: Any
) -> Record:
    label = "sum of squares" if objective._is_squares else "negative log-likelihood"
    if not objective._own and any(run.model._structure.varies for run in runs):
        label = "negative marginal log-likelihood"
    extras = ["priors"] * unknowns.has_prior + ["a penalty"] * bool(objective._penalty)
    sheets = {name: data._constants for name, _, data in runs if data._constants}
    return Record(
        objective=label + (" with " + " and ".join(extras) if extras else ""),
        labels=unknowns.labels,
        values=start,
        loss=math.nan,
        converged=False,
        message="",
        history=np.zeros(0),
        runs=[run.name for run in runs],
        held=list(held),
        start_losses=np.array([math.inf]),
        tie=0.0,
        start_times=tuple(float(run.data.t0) for run in runs),
        has_plain_errors=objective._errors.scaling is None and objective._errors.counts is None,
        optima=np.zeros((0, 2 + unknowns.size)),
        moved=0,
        trajectory=np.zeros((0, unknowns.size)),
        reached=None,
        cost={},
        constants={run: {n: float(x) for n, x in row.items()} for run, row in sheets.items()},
        recipes={"objective": recipe_of(objective)},
        learning=np.zeros((0, 3)),
    )


def failed_result(
    runs: Sequence[Run], objective: Misfit, settings: Settings, message: str
) -> FitResult:
    """The result for runs on which no search was made."""
    found = unknowns_for(
        runs := objective._with_params(runs), objective, settings.optimiser._estimates
    )
    record = dataclasses.replace(_unsearched(runs, objective, *found), message=message)
    return FitResult(record, found[0], runs, None)


def result_of(problem: Problem, settings: Settings, traces: Sequence[SearchLog]) -> FitResult:
    """The result of the best of one problem's searches."""
    trace, size = best_of(problem, traces), problem.unknowns.size
    best = trace.best if math.isfinite(trace.value) else None
    optima, natural = optima_of(problem, traces), problem.coordinates.natural
    rows = [[own.value, starts, *natural(own.best.z)] for own, starts in optima if own.best]
    costs = {s: [own.cost[s] for own in traces if s in own.cost] for s in STAGES}
    known = problem.unknowns, problem.start_values, problem.held
    record = _unsearched(problem.runs, problem.objective, *known)
    record = dataclasses.replace(
        record,
        values=record.values if best is None else natural(best.z),
        loss=math.nan if best is None else best.value,
        converged=trace.converged,
        message=trace.message,
        history=np.array(trace.history),
        start_losses=np.array([trace.value for trace in traces]),
        tie=tie(problem, trace),
        optima=np.reshape(rows, (-1, 2 + size)),
        moved=sum(trace.is_moved and math.isfinite(trace.value) for trace in traces),
        trajectory=np.reshape([natural(z) for z in trace.path], (-1, size)),
        reached=trace.reached,
        learning=record.learning if trace.learning is None else trace.learning,
        cost={stage: np.sum(own, axis=0).tolist() for stage, own in costs.items() if own},
        recipes=record.recipes | {"gradient": recipe_of(settings.mode_for(problem))},
    )
    others = [optimum.trace for optimum in optima[1:]]
    context = None if best is None else Assessment(problem, settings, trace, others)
    if context is not None and context.is_blurred:
        record = dataclasses.replace(record, message=f"{record.message} Warning: {TOO_COARSE}")
    return FitResult(record, problem.unknowns, problem.runs, context)
