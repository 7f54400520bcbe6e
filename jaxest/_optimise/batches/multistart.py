"""Searches from several starts, in rounds: which starts go on, and which are added.

A round is one batch over all problems. It depends only on the rounds before, and so not on the
order in which an executor finishes its tasks.
"""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import numpy as np

from jaxest._loss.evaluation import Point
from jaxest._optimise.batches.dispatch import run_batch
from jaxest._optimise.convergence.verdict import FEW
from jaxest._optimise.optima import apart_from, best_of, tie
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.trace import INTERRUPTED, SearchLog

Rounds = Iterator[list[Job]]

_MANY = 16
"""From more starts than this, only those that promise most are taken to their end."""
_CLOSE = 5
"""Units of log-likelihood behind the best, within which a start is never given up."""
_SPARE = 1.25
"""The factor by which verdicts on the others may raise the count of evaluations."""
_SHARES = 0.5, 0.25, 0.1, 0.01
"""Of its way from a start that works, to which a start that fails is drawn back."""
_SCATTER = np.repeat([0.03, 0.1, 0.3, 1.0], 2)
_MOST_ESCAPES = 3


def search_from(
    groups: Sequence[list[Job]],
    settings: Settings,
    executor: Executor | None,
    progress: bool | None,
) -> None:
    """Fill in the traces of each problem's starts."""
    problems = [_rounds(jobs, settings) for jobs in groups]
    while jobs := [job for own in problems for job in next(filter(None, own), ())]:
        if not run_batch(jobs, settings, executor, progress):
            return
        progress = progress and None  # A later round has a bar only if it is slow.


def _rounds(jobs: list[Job], settings: Settings) -> Rounds:
    problem, most = jobs[0].problem, settings.max_steps
    # Losses under weights that are still to be renewed cannot be compared.
    can_scout = settings.optimiser._descends and not problem.loss.reweights
    steps = min(30 + 4 * len(problem.start), most)
    races = can_scout and len(jobs) > _MANY and steps < most
    jobs = [job._replace(budget=steps) for job in jobs] if races else list(jobs)
    yield jobs
    yield from _moved_to_work(jobs)
    if races:
        yield from _race([job for job in jobs if math.isfinite(job.trace.value)], steps, most)
    if can_scout and len(problem.start) <= FEW:
        yield from _escape(_best(jobs), most)


def _best(jobs: Sequence[Job]) -> Job:
    trace = best_of(jobs[0].problem, [job.trace for job in jobs])
    return next(job for job in jobs if job.trace is trace)


def _moved_to_work(jobs: list[Job]) -> Rounds:
    refuge = _best(jobs)
    for share in _SHARES if math.isfinite(refuge.trace.value) else ():
        failed = [j for j in jobs if j.trace.best is not None and math.isinf(j.trace.value)]
        for job in failed:
            vars(job.trace).update(vars(SearchLog(is_moved=True)))
        yield [j._replace(start=refuge.start + share * (j.start - refuge.start)) for j in failed]


def _onwards(job: Job, budget: int | None) -> Job:
    """The search from where it stopped."""
    trace = job.trace
    assert trace.best is not None
    trace.finished, trace.message = False, INTERRUPTED
    return job._replace(start=trace.best.z, budget=budget)


def _is_close(job: Job, jobs: Sequence[Job]) -> bool:
    best = min((own.trace for own in jobs), key=lambda trace: trace.value)
    return job.trace.value <= best.value + 100 * _CLOSE * tie(job.problem, best)


def _race(jobs: list[Job], steps: int, most: int) -> Rounds:
    """Successive halving, after Jamieson and Talwalkar (2016), and then verdicts on the leaders.

    A verdict costs as much as a search, so an optimum gets one however many starts end there.
    """

    def ranked(some: Sequence[Job]) -> list[Job]:
        return sorted(some, key=lambda job: job.trace.value)

    while (moving := ranked([j for j in jobs if len(j.trace.history) > steps])) and steps < most:
        steps, half = min(3 * steps, most), len(moving) / 2
        yield [_onwards(j, steps) for k, j in enumerate(moving) if k < half or _is_close(j, jobs)]
    waiting, spent = ranked(jobs), sum(job.trace.evaluations for job in jobs)
    while waiting and (
        sum(j.trace.evaluations for j in jobs) < _SPARE * spent or _is_close(waiting[0], jobs)
    ):
        yield [_onwards(leader := waiting.pop(0), None)]
        if leader.trace.converged:
            rest = set(
                map(id, apart_from(leader.problem, leader.trace, [j.trace for j in waiting]))
            )
            waiting = [job for job in waiting if id(job.trace) in rest]


def _lost_rank(point: Point | None) -> int:
    """How many directions leave every prediction as it is, as far as that is known."""
    if point is None or point.curvature is None:
        return 0
    if math.isinf(point.value):
        return len(point.z)
    sizes = np.sqrt(np.abs(np.diag(point.curvature))) + 1e-150
    return int(np.sum(np.linalg.eigvalsh(point.curvature / sizes / sizes[:, None]) < 1e-13))


def _escape(job: Job, most: int) -> Rounds:
    """Where a term has died out or two have merged, start those parameters anew, or all of them.

    Directions that are flat at other points too belong to the model, and hide nothing.
    """
    problem, trace, random = job.problem, job.trace, np.random.default_rng(0)
    for attempt in range(_MOST_ESCAPES + 1):
        curvature, end = trace.curvature, trace.best
        if not trace.converged or curvature is None or end is None or not len(curvature.flat):
            return
        moves = _SCATTER[:, None] * random.normal(size=(len(_SCATTER), len(end.z)))
        starts = job.start + moves * (1 if trace.units is None else trace.units)
        probes = [Job(problem, z, SearchLog(), budget=0) for z in starts]
        yield probes
        if min(_lost_rank(probe.trace.best) for probe in probes) >= len(curvature.flat):
            return
        if attempt == _MOST_ESCAPES:
            break
        starts[::2] = np.where(curvature.is_loose | (curvature.on_bound != 0), starts[::2], end.z)
        tries = [Job(problem, z, SearchLog(), budget=min(most, 300)) for z in starts]
        yield tries
        # Of equal optima, such as those with two terms exchanged, the nearest to the start.
        reach = min(own.trace.value for own in tries) + tie(problem, trace)
        if reach >= trace.value:
            break
        ends = [own for own in tries if own.trace.best is not None and own.trace.value <= reach]
        winner = min(ends, key=lambda own: np.abs(_onwards(own, None).start - job.start).sum())
        yield [_onwards(winner, None)]
        history = trace.history + [value for value in winner.trace.history if value < trace.value]
        vars(trace).update(vars(winner.trace), history=history, is_moved=trace.is_moved)
        if trace.converged:
            trace.message = f"Converged in {len(history) - 1} steps, after leaving a local minimum."
    trace.message += (
        " Warning: if a term has died out or two have merged, this may be a local minimum. "
        f"{len(_SCATTER)} searches from other points found none lower; try other starts."
    )
