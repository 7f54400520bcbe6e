"""Getting away from a minimum at which a term has died out, or two terms have merged."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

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


def leaves_much(runs: Iterable[tuple[np.ndarray, np.ndarray]]) -> Any:
    """Whether neighbouring residuals are correlated by a half, or the predictions hardly vary.

    Each run is a stacked `Comparison` and its abscissa, with any axes of members before the rows.
    """
    steps = total = explained = np.zeros(())
    for compared, along in runs:
        order = np.argsort(along, kind="stable")[None, ..., None]
        predicted, residuals, sd, _ = np.take_along_axis(compared, order, axis=-2)
        used = np.isfinite(residuals) & (sd > 0)
        used &= (count := used.sum(axis=-2, keepdims=True)) >= 10
        latest = np.where(
            used, np.arange(used.shape[-2])[:, None], np.argmax(used, -2)[..., None, :]
        )
        held = np.take_along_axis(
            np.where(used, residuals, 0), np.maximum.accumulate(latest, -2), -2
        )
        mean = np.where(used, predicted, 0).sum(axis=-2, keepdims=True) / np.maximum(count, 1)
        spread = np.where(used, predicted - mean, 0) / np.where(used, sd, 1)
        parts = np.diff(held, axis=-2), np.where(used, residuals, 0), spread
        sums = [np.sum(part**2, axis=(-2, -1)) for part in parts]
        steps, total, explained = steps + sums[0], total + sums[1], explained + sums[2]
    return np.minimum(steps, 4 * explained) < total


@np.errstate(all="ignore")
def are_weak(problem: Problem, z: np.ndarray, root: np.ndarray, nat: Any) -> np.ndarray:
    """Which unknowns have an sd of over half their value."""
    sds = np.linalg.norm(root, axis=-1) * np.sqrt(nat)[..., None]
    return np.asarray(sds > np.where(problem.coordinates.bounded, 1, np.abs(z)) / 2)


def _idle(problem: Problem, trace: SearchLog) -> np.ndarray:
    """The unknowns that make no difference, or hardly any while the data hold more to explain."""
    curvature, end = trace.curvature, trace.best
    if not trace.converged or curvature is None or end is None:
        return np.zeros(len(problem.start), bool)
    weak = are_weak(problem, end.z, curvature.root, problem.nat(end))
    pairs = zip(problem.comparisons(end) if weak.any() else (), problem.runs, strict=False)
    runs = ((np.array(compared), abscissa(*run[1:]).values) for compared, run in pairs)
    return np.asarray(curvature.is_loose | (weak & leaves_much(runs)))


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
