"""Many searches in a compiled loop. The host only gives the places of those that end to others."""

import collections
import concurrent.futures as futures
import math
import operator
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxest._compile import (
    LARGEST_MODEL,
    Chunk,
    packed,
    signature,
    slots_for,
    takes_turns,
    threads_for,
    unpacked,
)
from jaxest._linalg.dense import SMALL
from jaxest._loss.evaluation import Point
from jaxest._loss.loss import Loss
from jaxest._loss.problem import Problem
from jaxest._optimise.convergence.curvature import Curvature
from jaxest._optimise.optimiser import Settings
from jaxest._optimise.optimisers.pure_search import End, PureSearch, State, Task
from jaxest._optimise.trace import CHECK, SEARCH, SearchLog

FEWEST = 200
"""Members from which the loop is worth compiling."""
_STEPS = 32
"""The most evaluations of a member in one call."""
_BRIEF = 0.1
"""Seconds of a call, up to which the next may take on more members."""

Member = tuple[Task, Callable[[Loss, State, End], tuple[Array, ...]] | None]
"""A task, and a pytree that draws further conclusions from its end."""


class Ended(NamedTuple):
    """Some members, along the first axis of every array."""

    members: np.ndarray
    end: End
    conclusions: tuple[np.ndarray, ...]
    steps: np.ndarray
    """How many rows each has in the log."""
    log: np.ndarray
    """The loss and `z` at the start and after each step, of one member after the other."""
    seconds: np.ndarray

    def member(self, index: int) -> tuple[End, np.ndarray, float]:
        """The arguments of `enter`."""
        last = self.steps[: index + 1].sum()
        end = jax.tree.map(operator.itemgetter(index), self.end)
        return end, self.log[last - self.steps[index] : last], self.seconds[index]


def enter(trace: SearchLog, end: End, log: np.ndarray, seconds: float, scouts: bool) -> None:
    """Put into a trace what a member has done. Unless that is all, only its costs count."""
    for stage, (count, steps) in zip((SEARCH, CHECK), end.cost, strict=True):
        if count:
            trace.spend([count, count, steps, seconds * count / end.cost[:, 0].sum()], stage)
    trace.evaluations += int(end.cost[:, 0].sum())
    trace.finished = bool(np.isfinite(end.value) if scouts else end.is_usual)
    trace.is_in_doubt = not trace.finished
    if trace.is_in_doubt:
        return
    end, log = jax.tree.map(lambda x: np.array(x, float), (end, log))
    best = Point(end.z, float(end.value), end.gradient, end.curvature, end.compared * (not scouts))
    del trace.history[-1:], trace.path[-1:]
    if np.isnan(end.reference[0]):  # Newton's last step may end within rounding above another.
        log = np.concatenate([log[:-1][log[:-1, 0] > best.value], log[-1:]])
    for value, *z in log:
        trace.record(Point(np.array(z), float(value), end.gradient))
    trace.best, trace.units = best, end.units
    trace.reference = None if np.isnan(end.reference[0]) else end.reference
    if not scouts:
        root, none = end.root[:, end.root.any(axis=0)], np.zeros((0, len(end.z)))
        marks = end.side, np.zeros(len(end.z), bool), np.zeros(len(end.z), bool)
        widths = np.where(np.isfinite(end.widths), end.widths, 1)
        trace.conclude(Curvature(root, end.gradient @ root, none, none, *marks, widths, best))


def suits(problem: Problem, settings: Settings) -> bool:
    """Whether a problem's evaluations are so quick that the host's share of a step counts."""
    loss, optimiser = problem.loss, settings.optimiser
    is_long = any(getattr(group.prepared, "period", None) is not None for group in loss.groups)
    is_small = len(problem.start) <= SMALL and loss._code_cache.size <= LARGEST_MODEL
    is_plain = problem.coordinates.scaled and settings.mode_for(problem)._is_exact
    is_plain &= optimiser._descends and optimiser._refits and settings.max_steps > 0
    return is_small and is_plain and not (is_long or loss.in_covariance_form())


def _advance(member: Member, numbers: Array) -> tuple[Array, ...]:
    task, conclude = member
    search = PureSearch(task)
    blank = signature(search.init())
    size = sum(math.prod(shape) for shape, _ in blank[1])
    state, end, log = search.run(unpacked(*blank, numbers[:size]), _STEPS)
    assert log is not None
    conclusions = () if conclude is None else conclude(task.loss, state, end)
    return packed(state), log, *jax.tree.leaves(end), *conclusions


def _state_size(member: Member) -> int:
    """No fewer numbers than a `State` has; counting them would mean tracing the loss."""
    loss, p = member[0].loss, len(member[0].start)
    cells = sum(np.size(leaf) for leaf in jax.tree.leaves([g.prepared for g in loss.groups]))
    return 128 + 100 * p + 12 * p * p + p * cells * member[0].wants_slopes


class _Team:
    """A chunk, and the members that are in it."""

    def __init__(self, like: Member, slots: int) -> None:
        self._like, self._blank = like, np.zeros(_state_size(like))
        self.chunk = Chunk(_advance, [like] * slots, [self._blank] * slots, slots)
        self.members, self._seconds = np.full(slots, -1), np.zeros(slots)
        self._room = 1 if takes_turns() else slots
        self._earlier: dict[int, list[np.ndarray]] = {}

    def fill(self, waiting: "Queue") -> bool:
        """Take in new members, and say whether there is any work."""
        vacant = np.flatnonzero(self.members < 0)
        members, rows = waiting.take(self._room - len(self.members) + len(vacant))
        if len(places := vacant[: len(members)]):
            self.members[places], self._seconds[places] = members, 0
            self.chunk.replace(places, rows)
        return bool(np.any(self.members >= 0))

    def advance(self) -> Ended:
        places, began = np.flatnonzero(self.members >= 0), time.perf_counter()
        states, log, *rest = self.chunk.run(places)
        taken = time.perf_counter() - began
        self._seconds[places] += taken / len(places)
        if taken < _BRIEF:
            self._room = min(4 * self._room, len(self.members))
        is_done = rest[0][places]
        self.chunk.move(places[~is_done], states[places[~is_done]])
        for place in places[~is_done].tolist():
            self._earlier.setdefault(place, []).append(log[place][~np.isnan(log[place, :, 0])])
        places = places[is_done]
        kept = ~np.isnan(log[places, :, 0])
        steps, log = kept.sum(axis=1), log[places][kept]
        if late := np.flatnonzero(np.isin(places, list(self._earlier))).tolist():
            parts = [np.concatenate(self._earlier.pop(places[index])) for index in late]
            lengths = list(map(len, parts))
            firsts = np.repeat((np.cumsum(steps) - steps)[late], lengths)
            log = np.insert(log, firsts, np.concatenate(parts), axis=0)
            steps[late] += lengths
            self.chunk.move(places[late], self._blank)
        members, self.members[places] = self.members[places], -1
        found = self._like[0].end_of([part[places] for part in rest])
        return Ended(members, *found, steps, log, self._seconds[places])


class Queue:
    """The packed members that have not begun, which are made as they are needed."""

    def __init__(self, blocks: Iterable[np.ndarray]) -> None:
        self._blocks, self._rows, self._count = iter(blocks), np.zeros((0, 0)), 0

    def take(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        parts, count = [self._rows] if len(self._rows) else [], len(self._rows)
        while count < most and (block := next(self._blocks, None)) is not None:
            parts.append(block)
            count += len(block)
        whole = np.concatenate(parts) if len(parts) > 1 else parts[0] if parts else self._rows
        rows, self._rows = whole[:most], whole[most:]
        self._count += len(rows)
        return np.arange(self._count - len(rows), self._count), rows


def pooled(
    like: Member, blocks: Iterable[np.ndarray], count: int, bytes_each: float, threads: int = 0
) -> Iterator[Ended]:
    """Run members to their ends, and yield those that have ended after every call.

    Args:
        like: Any one member.
        blocks: The members, `packed` in rows.
        count: How many there are.
        bytes_each: The memory that an evaluation takes.
        threads: The most to use; by default all.
    """
    slots = slots_for(count, len(packed(like)) + _state_size(like), bytes_each, pooled=True)
    teams, waiting = collections.deque([_Team(like, slots)]), Queue(blocks)
    threads = (threads or threads_for(bytes_each)) if teams[0].chunk.is_single_threaded() else 1
    # One team more than threads keeps the cores busy while the host does its part.
    teams.extend(_Team(like, slots) for _ in range(threads * (threads > 1)))
    running: dict[futures.Future[Ended], _Team] = {}
    workers = futures.ThreadPoolExecutor(threads)
    try:
        while True:
            while teams:
                if (team := teams.pop()).fill(waiting):
                    running[workers.submit(team.advance)] = team
            if not running:
                return
            for call in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                teams.append(running.pop(call))
                yield call.result()
    finally:
        workers.shutdown(wait=False, cancel_futures=True)
