"""From the searches of a problem to its result."""

import math
from collections.abc import Sequence

import numpy as np

from jaxest._fitting.record import Record
from jaxest._fitting.result import FitResult
from jaxest._inference.uncertainty import Assessment
from jaxest._loss.problem import Problem
from jaxest._optimise.optimiser import Settings
from jaxest._optimise.trace import SearchLog


def result_of(problem: Problem, settings: Settings, traces: Sequence[SearchLog]) -> FitResult:
    """The result of the best of one problem's searches."""
    trace = best_of(problem, traces)
    best = trace.best if math.isfinite(trace.value) else None
    label = "sum of squares" if problem.objective._is_squares else "negative log-likelihood"
    extras = ["priors"] * problem.unknowns.has_prior + ["a penalty"] * bool(
        problem.objective._penalty
    )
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
        _tie(problem, trace),
        tuple(float(run.data.t0) for run in problem.runs),
        problem.objective._errors.scaling is None,
    )
    context = None if best is None else Assessment(problem, settings, trace)
    return FitResult(record, problem.unknowns, problem.runs, context)


def _tie(problem: Problem, trace: SearchLog) -> float:
    """A hundredth of a unit of log-likelihood."""
    if trace.best is None or not math.isfinite(trace.value):
        return 0.0
    return 0.02 * problem.scale(trace.best) / problem.measurements


def best_of(problem: Problem, traces: Sequence[SearchLog]) -> SearchLog:
    """The search with the lowest loss; of several with the same, one that has converged."""
    lowest = min(traces, key=lambda trace: trace.value)
    reach = lowest.value + _tie(problem, lowest) / 10
    same = [trace for trace in traces if trace.converged and trace.value <= reach]
    return min(same, key=lambda trace: trace.value, default=lowest)
