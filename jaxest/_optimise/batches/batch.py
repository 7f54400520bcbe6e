"""Running the searches of one or many fits in step, so that one call evaluates a whole chunk."""

import collections
import concurrent.futures as futures
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxest._compile import signature, threads_for
from jaxest._loss.evaluation import Evaluation, Evaluator
from jaxest._optimise.optimiser import Job, Settings


class _Team:
    """The jobs of one chunk, and the point that each is waiting to have evaluated."""

    def __init__(
        self, pairs: Sequence[tuple[Job, Evaluation]], settings: Settings, slots: int
    ) -> None:
        self.jobs, self._evaluations = zip(*pairs, strict=True)
        self._settings, began = settings, time.perf_counter()
        starts = [job.start for job in self.jobs]
        self.evaluator = Evaluator(self._evaluations, starts, slots)
        settings.optimiser._warm_up(len(starts[0]))
        self._searches = [settings.optimiser._search(job, settings) for job in self.jobs]
        self.waiting = dict(enumerate(map(next, self._searches)))
        self.is_single_threaded = self.evaluator.is_single_threaded()  # This waits for the code.
        self._each = (time.perf_counter() - began) / len(self.jobs)
        for job in self.jobs:
            job.trace.spend([0, 0, 0, self._each], "compilation")

    def evaluate(self) -> dict[int, tuple[ArrayLike, ...]]:
        began, results = time.perf_counter(), self.evaluator(self.waiting)
        self._each = (time.perf_counter() - began) / len(results)
        return results

    @np.errstate(all="ignore")  # A step that overflows is a point at which the model fails.
    def answer(self, results: dict[int, tuple[ArrayLike, ...]]) -> None:
        for index, result in results.items():
            (problem, _, trace, *_), began = self.jobs[index], time.perf_counter()
            point = self._evaluations[index].point(self.waiting.pop(index).z, result)
            if not trace.evaluations and self.jobs[index].start is problem.start:
                problem.warn_if_slow(point)
            trace.evaluations, stage = trace.evaluations + 1, trace.stage
            try:
                self.waiting[index] = self._searches[index].send(point)
            except StopIteration:
                trace.finished = True
            counts = 1.0, 0, np.nan  # A pass of EM.
            if point.effort is not None:
                calls = self._settings.mode_for(problem)._calls(len(point.z))
                counts = calls, 1, float(point.effort.steps.sum())
            trace.spend([*counts, self._each + time.perf_counter() - began], stage)


def _teams(jobs: Sequence[Job], settings: Settings, threads: int) -> Iterator[_Team]:
    """Members that share compiled code, in even chunks. Each is loaded when it is asked for."""
    alike: dict[Any, list[tuple[Job, Evaluation]]] = collections.defaultdict(list)
    known = {}
    for job in jobs:
        if (problem := job.problem) not in known:
            evaluation = settings.optimiser._evaluation(problem, settings.mode_for(problem))
            known[problem] = evaluation, alike[signature(evaluation.fixed)]
        known[problem][1].append((job, known[problem][0]))
    for pairs in alike.values():
        slots = pairs[0][0].problem.slots(len(pairs), settings.optimiser._needs_curvature)
        count = min(threads * math.ceil(len(pairs) / slots / threads), len(pairs))
        for part in range(count):
            yield _Team(pairs[part::count], settings, slots)


def drive(
    jobs: Sequence[Job],
    settings: Settings,
    report: Callable[[], None] = lambda: None,
    threads: int | None = None,
) -> None:
    """Run every job's search into its trace.

    Only the compiled calls go to other threads. The optimisers stay in this one, where Ctrl-C
    and JAX's settings reach them.
    """
    threads = threads or threads_for(max(job.problem.working_bytes for job in jobs))
    threads = min(threads, len(jobs))
    running: dict[futures.Future[Any], _Team] = {}
    with futures.ThreadPoolExecutor(threads) as pool:

        def serve() -> None:
            for call in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                team = running.pop(call)
                team.answer(call.result())
                if team.waiting:
                    running[pool.submit(team.evaluate)] = team
            report()

        for team in _teams(jobs, settings, threads):
            if team.is_single_threaded and threads > 1:
                running[pool.submit(team.evaluate)] = team
                # One team more than threads keeps the cores busy while an optimiser thinks.
                while len(running) > threads:
                    serve()
                continue
            while team.waiting:
                report()
                team.answer(team.evaluate())
        while running:
            serve()
