"""The distinct optima among the ends of a problem's searches."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxest._loss.gradients import ForwardMode
from jaxest._loss.problem import Problem
from jaxest._optimise.convergence.scales import LossScales
from jaxest._optimise.optimiser import default_tol
from jaxest._optimise.trace import SearchLog


class Optimum(NamedTuple):
    trace: SearchLog
    starts: int


def tie(problem: Problem, trace: SearchLog) -> float:
    """A hundredth of a unit of log-likelihood."""
    if trace.best is None or not math.isfinite(trace.value):
        return 0.0
    return problem.nat(trace.best) / 100


def best_of(problem: Problem, traces: Sequence[SearchLog]) -> SearchLog:
    """The search with the lowest loss; of several with the same, one that has converged."""
    lowest = min(traces, key=lambda trace: trace.value)
    reach = lowest.value + tie(problem, lowest) / 10
    same = [trace for trace in traces if trace.converged and trace.value <= reach]
    return min(same, key=lambda trace: trace.value, default=lowest)


def apart_from(problem: Problem, optimum: SearchLog, ends: Sequence[SearchLog]) -> list[SearchLog]:
    """The ends with another loss, or over half an sd away in something that the data determine."""
    best, curvature, units = optimum.best, optimum.curvature, np.ones(len(problem.start))
    assert best is not None
    scales = LossScales.of(problem, best, ForwardMode(), default_tol(), units)
    gap, reach = max(scales.nat / 8, 10 * scales.noise), np.inf * units
    if curvature is not None:
        sds = np.linalg.norm(curvature.root, axis=1) * math.sqrt(2 * gap)
        reach = np.where(curvature.is_loose | (curvature.on_bound != 0), np.inf, sds + 1e-6)

    def is_same(end: SearchLog) -> bool:
        assert end.best is not None
        return abs(end.value - best.value) <= gap and all(np.abs(end.best.z - best.z) <= reach)

    return [end for end in ends if end is not optimum and not is_same(end)]


def optima_of(problem: Problem, traces: Sequence[SearchLog]) -> list[Optimum]:
    """The best end and every other that has converged, each with the starts that ended there."""
    left = sorted((t for t in traces if math.isfinite(t.value)), key=lambda trace: trace.value)
    optima, leader = [], best_of(problem, traces) if left else None
    while leader is not None:
        rest = apart_from(problem, leader, left)
        optima.append(Optimum(leader, len(left) - len(rest)))
        left, leader = rest, next((trace for trace in rest if trace.converged), None)
    return optima
