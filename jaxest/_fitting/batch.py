"""Running the searches of one or many fits."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxest._fitting.em import em_evaluator, iterate
from jaxest._fitting.problem import Point, Problem
from jaxest._fitting.progress import Report, progress_bar
from jaxest._fitting.search import Settings, Trace, answer, search
from jaxest._fitting.steppers import EM


class Member(NamedTuple):
    problem: Problem
    start: np.ndarray
    trace: Trace


def drive(members: Sequence[Member], settings: Settings, progress: bool | None) -> None:
    """Run every member's search into its trace. Ctrl-C stops them and keeps what they have."""
    total = len(members) * settings.max_steps
    with contextlib.suppress(KeyboardInterrupt), progress_bar(total, progress) as report:
        for index, member in enumerate(members):
            _drive_one(member, settings, report, index * settings.max_steps)


def _drive_one(member: Member, settings: Settings, report: Report, done: int) -> None:
    problem, start, trace = member
    by_em = isinstance(settings.optimizer, EM)
    compiled = (
        em_evaluator(problem) if by_em else problem.evaluator(settings.mode, settings.curvature)
    )

    def evaluate(z: np.ndarray) -> Point:
        report(done + len(trace.history), trace.value)
        return compiled(z)

    answer(
        iterate(settings, start, trace) if by_em else search(problem, settings, start, trace),
        evaluate,
    )
