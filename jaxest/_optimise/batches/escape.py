"""Getting away from a minimum at which a term has died out, or two terms have merged."""

import math
from collections.abc import Iterator

import numpy as np

from jaxest._filters.runs import abscissa
from jaxest._loss.evaluation import Point
from jaxest._loss.problem import Problem
from jaxest._optimise.optima import tie
from jaxest._optimise.optimiser import Job
from jaxest._optimise.trace import SearchLog

Rounds = Iterator[list[Job]]

_SCATTER = np.repeat([0.03, 0.1, 0.3, 1.0], 2)
"""Of each further search about the start. Every other one keeps what the data have determined."""
_DRAWS = 8
"""Points from which each is chosen."""
_MOST_ESCAPES, _MOST_STEPS = 3, 300


def _lost_rank(point: Point | None) -> int:
    """How many directions leave every prediction as it is, as far as that is known."""
    if point is None or point.curvature is None:
        return 0
    if math.isinf(point.value):
        return len(point.z)
    sizes = np.sqrt(np.abs(np.diag(point.curvature))) + 1e-150
    scaled = np.clip(point.curvature, -(most := np.outer(sizes, sizes)), most) / most
    return int(np.sum(np.linalg.eigvalsh(scaled) < 1e-13))


def _leaves_much(problem: Problem, point: Point) -> bool:
    """Whether neighbouring residuals are correlated by a half, or the predictions hardly vary."""
    steps = total = explained = 0.0
    for (_, model, data), compared in zip(problem.runs, problem.comparisons(point), strict=False):
        order = np.argsort(abscissa(model, data).values, kind="stable")
        for predicted, residuals, sd, _ in np.transpose(compared)[:, order].transpose(0, 2, 1):
            if (used := np.isfinite(residuals) & (sd > 0)).sum() >= 10:
                steps += np.sum(np.diff(residuals[used]) ** 2)
                total += np.sum(residuals[used] ** 2)
                explained += np.sum(((predicted[used] - predicted[used].mean()) / sd[used]) ** 2)
    return min(steps, 4 * explained) < total


def _idle(problem: Problem, trace: SearchLog) -> np.ndarray:
    """The unknowns that make no difference, or hardly any while the data hold more to explain."""
    curvature, end = trace.curvature, trace.best
    if not trace.converged or curvature is None or end is None:
        return np.zeros(len(problem.start), bool)
    sds = np.linalg.norm(curvature.root, axis=1) * math.sqrt(problem.nat(end))
    weak = sds > np.where(problem.coordinates.bounded, 1, np.abs(end.z)) / 2
    return curvature.is_loose | (weak & bool(weak.any() and _leaves_much(problem, end)))


def _borne(trace: SearchLog, jobs: list[Job]) -> Rounds:
    """A round whose costs are those of the search that it serves."""
    yield jobs
    trace.absorb((job.trace for job in jobs), "escape")
    for job in jobs:
        job.trace.cost = {}


def escape(job: Job, most: int) -> Rounds:
    """Search again from around the start, and take over any lower end.

    Directions that are flat at other points too belong to the model, and hide nothing.
    """
    problem, trace, random = job.problem, job.trace, np.random.default_rng(0)
    for _ in range(_MOST_ESCAPES):
        if not (idle := _idle(problem, trace)).any():
            return
        assert trace.curvature is not None
        assert trace.best is not None
        moves = _SCATTER[:, None, None] * random.normal(size=(len(_SCATTER), _DRAWS, len(idle)))
        starts = job.start + moves * trace.units
        starts[::2] = np.where(idle | (trace.curvature.on_bound != 0), starts[::2], trace.best.z)
        draws = [[Job(problem, z, SearchLog(), budget=0) for z in own] for own in starts]
        yield from _borne(trace, probes := [probe for own in draws for probe in own])
        if 0 < len(trace.curvature.flat) <= min(_lost_rank(own.trace.best) for own in probes):
            return
        chosen = (min(own, key=lambda probe: probe.trace.value) for own in draws)
        yield from _borne(trace, tries := [own.onwards(min(most, _MOST_STEPS)) for own in chosen])
        values, margin = [own.trace.value for own in tries], tie(problem, trace)
        if not len(trace.curvature.flat) and np.allclose(values, trace.value, 0, margin):
            return  # All have come back to one point.
        if (reach := min(values) + margin) >= trace.value:
            break
        # Of equal optima, such as those with two terms exchanged, the nearest to the start.
        ends = [own.onwards() for own in tries if own.trace.value <= reach]
        winner = min(ends, key=lambda own: np.abs(own.start - job.start).sum())
        yield from _borne(trace, [winner])
        gains = np.flatnonzero(np.array(winner.trace.history) < trace.value)
        history = trace.history + [winner.trace.history[step] for step in gains]
        path = trace.path + [winner.trace.path[step] for step in gains]
        own = {"history": history, "path": path, "cost": trace.cost, "reached": trace.reached}
        vars(trace).update(vars(winner.trace), **own, is_moved=trace.is_moved)
        if trace.converged:
            trace.message = f"Converged in {len(history) - 1} steps, after leaving a local minimum."
    if _idle(problem, trace).any():
        trace.message += (
            " Warning: if a term has died out or two have merged, this may be a local minimum. "
            "Searches from nearby did not get away from it; try other starts."
        )
