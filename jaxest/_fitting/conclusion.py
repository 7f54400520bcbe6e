"""From the searches of a problem to its result."""

import math
from collections.abc import Sequence

import numpy as np

from jaxest._fitting.recipes import recipe_of
from jaxest._fitting.record import Record
from jaxest._fitting.result import FitResult
from jaxest._inference.uncertainty import Assessment
from jaxest._loss.problem import Problem
from jaxest._optimise.optima import best_of, optima_of, tie
from jaxest._optimise.optimiser import Settings
from jaxest._optimise.trace import STAGES, SearchLog


def result_of(problem: Problem, settings: Settings, traces: Sequence[SearchLog]) -> FitResult:
    """The result of the best of one problem's searches."""
    trace = best_of(problem, traces)
    best = trace.best if math.isfinite(trace.value) else None
    label = "sum of squares" if problem.objective._is_squares else "negative log-likelihood"
    extras = ["priors"] * problem.unknowns.has_prior + ["a penalty"] * bool(
        problem.objective._penalty
    )
    optima, natural = optima_of(problem, traces), problem.coordinates.natural
    rows = [[own.value, starts, *natural(own.best.z)] for own, starts in optima if own.best]
    costs = {s: [own.cost[s] for own in traces if s in own.cost] for s in STAGES}
    record = Record(
        label + (" with " + " and ".join(extras) if extras else ""),
        problem.unknowns.labels,
        problem.start_values if best is None else problem.coordinates.natural(best.z),
        math.nan if best is None else best.value,
        trace.converged,
        trace.message,
        np.array(trace.history),
        [run.name for run in problem.runs],
        list(problem.held),
        np.array([trace.value for trace in traces]),
        tie(problem, trace),
        tuple(float(run.data.t0) for run in problem.runs),
        problem.objective._errors.scaling is None,
        np.reshape(rows, (-1, 2 + problem.unknowns.size)),
        sum(trace.is_moved and math.isfinite(trace.value) for trace in traces),
        np.reshape([natural(z) for z in trace.path], (-1, problem.unknowns.size)),
        trace.reached,
        {stage: np.sum(own, axis=0).tolist() for stage, own in costs.items() if own},
        {
            name: {n: float(v) for n, v in d._constants.items()}
            for name, _, d in problem.runs
            if d._constants
        },
        {
            "objective": recipe_of(problem.objective),
            "gradient": recipe_of(settings.mode_for(problem)),
        },
    )
    others = [optimum.trace for optimum in optima[1:]]
    context = None if best is None else Assessment(problem, settings, trace, others)
    return FitResult(record, problem.unknowns, problem.runs, context)
