"""Searches from several starts, in rounds: which starts go on, and which are added.

A round is one batch over all problems. It depends only on the rounds before, and so not on the
order in which an executor finishes its tasks.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor

from jaxest._optimise.batches.dispatch import run_batch
from jaxest._optimise.batches.escape import Rounds, escape
from jaxest._optimise.convergence.verdict import FEW
from jaxest._optimise.optima import apart_from, best_of, tie
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.trace import SearchLog

_MANY = 16
"""From more starts than this, only those that promise most are taken to their end."""
_CLOSE = 5
"""Units of log-likelihood behind the best, within which a search is never cut short."""
_SPARE = {True: 2.0, False: 1.25}
"""The factor by which verdicts may raise the count of evaluations, for close ends and others."""
_SHARES = 0.5, 0.25, 0.1, 0.01
"""Of its way from a start that works, to which a start that fails is drawn back."""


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
        yield from escape(_best(jobs), most)


def _best(jobs: Sequence[Job]) -> Job:
    trace = best_of(jobs[0].problem, [job.trace for job in jobs])
    return next(job for job in jobs if job.trace is trace)


def _moved_to_work(jobs: list[Job]) -> Rounds:
    refuge = _best(jobs)
    for share in _SHARES if math.isfinite(refuge.trace.value) else ():
        failed = [j for j in jobs if j.trace.best is not None and math.isinf(j.trace.value)]
        for job in failed:
            vars(job.trace).update(vars(SearchLog(is_moved=True, cost=job.trace.cost)))
        yield [j._replace(start=refuge.start + share * (j.start - refuge.start)) for j in failed]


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
        yield [j.onwards(steps) for k, j in enumerate(moving) if k < half or _is_close(j, jobs)]
    waiting, spent = ranked(jobs), sum(job.trace.evaluations for job in jobs)
    while waiting:
        if sum(j.trace.evaluations for j in jobs) > _SPARE[_is_close(waiting[0], jobs)] * spent:
            break
        yield [(leader := waiting.pop(0)).onwards()]
        if (end := leader.trace).converged:
            reach = end.value + tie(leader.problem, end)
            level = [job.trace for job in waiting if job.trace.value <= reach]
            same = {*map(id, level)} - {*map(id, apart_from(leader.problem, end, level))}
            waiting = [job for job in waiting if id(job.trace) not in same]
