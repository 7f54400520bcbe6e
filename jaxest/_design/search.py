"""Descending the criterion from several starts at once."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxest._compile import Chunk, slots_for, stored_bytes
from jaxest._design.information import Setting, assess, judge
from jaxest._design.plan import Plan, Sheet
from jaxest._lazy import optax
from jaxest._optimise.batches.progress import bar

_FIRST_RATES, _LAST_RATE = (0.15, 0.04), 2e-5
"""The first rates are for inputs and for times."""
_SCHEDULES = {False: (250, (80,)), True: (70, (6, 12, 20, 30))}
"""By whether there are draws, which make a step dear and its last digits void: how many steps
there are, and after which only the better half of the starts go on."""


class Found(NamedTuple):
    point: np.ndarray
    value: float
    gradient: np.ndarray


def in_chunks(chunk: Chunk, slots: int, points: Sequence[np.ndarray]) -> list[Any]:
    parts = (points[start : start + slots] for start in range(0, len(points), slots))
    return [result for part in parts for result in chunk(dict(enumerate(part))).values()]


class Assessor:
    """Evaluates the tables of one plan, with the same draws for all of them."""

    def __init__(self, setting: Setting, plan: Plan, members: int, seed: Any) -> None:
        self._setting, self._plan, self._seed = setting, plan, seed
        sheet, order = plan.sheet(None)
        self._shape = sheet.measured.shape
        first, size = self._packed(sheet, order, self._draws(0)), setting.model._structure.size
        working = stored_bytes(len(order), size) * len(setting.values) * setting.draws
        numbers = len(first) + sum(map(np.size, jax.tree.leaves(setting)))
        self._slots = min(slots := slots_for(members, numbers, working), members)
        copies = [setting] * self._slots, [first] * self._slots
        self.has_draws = setting.draws > 1
        self._chunk = Chunk(assess, *copies, slots)
        self._judge = Chunk(judge, *copies, slots) if self.has_draws else self._chunk

    def _draws(self, lap: int) -> np.ndarray:
        """Normal draws in opposite pairs, which make the information in the mean path exact."""
        count, random = self._setting.draws, np.random.default_rng([lap, *self._seed])
        half = random.normal(size=(count // 2, *self._shape))
        return np.r_[half, -half] if count > 1 else np.zeros((1, *self._shape))

    def _packed(self, sheet: Sheet, order: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return np.r_[np.column_stack(sheet[:3]).ravel(), (draws[:, order] + sheet.measured).ravel()]

    def _results(
        self, chunk: Chunk, sheets: Sequence[tuple[Sheet, np.ndarray]], lap: int
    ) -> list[Any]:
        draws = self._draws(lap)
        return in_chunks(chunk, self._slots, [self._packed(*own, draws) for own in sheets])

    def __call__(self, points: Sequence[np.ndarray]) -> list[Found]:
        sheets, found = list(map(self._plan.sheet, points)), []
        results = self._results(self._chunk, sheets, 0)
        for point, (_, order), (value, table, _) in zip(points, sheets, results, strict=True):
            gradient = self._plan.gradient(point, order, np.asarray(table, float))
            fine = np.isfinite(value) and np.isfinite(gradient).all()
            found.append(Found(point, float(value) if fine else np.inf, gradient))
        return found

    def information(self, points: Sequence[np.ndarray | None], draws: int) -> np.ndarray:
        """Averaged over so many new draws, to which no search has adapted."""
        sheets, count = [self._plan.sheet(point, apart=0) for point in points], self._setting.draws
        laps = range(1, 1 + (draws // count if count > 1 else 1))
        found = [[result[-1] for result in self._results(self._judge, sheets, lap)] for lap in laps]
        return np.mean(found, axis=0, dtype=float)


@functools.cache
def _adam() -> Any:
    # A short memory keeps the steps as long as the rate while the gradient dwindles.
    optimiser = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-9)

    def update(slopes: Array, state: Any) -> PyTree:
        with jax.numpy_dtype_promotion("standard"):
            return optimiser.update(slopes, state)

    return optimiser.init, jax.jit(update)


def descend(
    assessor: Assessor, plan: Plan, starts: np.ndarray, progress: bool | None
) -> tuple[list[Found], bool]:
    """The best point from each start, and whether Ctrl-C let the search finish."""
    begin, update = _adam()
    best = now = assessor(list(starts))
    state, best, now = begin(starts), list(best), list(now)
    going, caution = np.flatnonzero([np.isfinite(f.value) for f in best]), np.ones((len(starts), 1))
    steps, halved = _SCHEDULES[assessor.has_draws]
    first = np.where(plan.is_time, *_FIRST_RATES[::-1])
    try:
        with bar("Designing", steps, progress) as show:
            for step in range(steps):
                if step in halved:
                    kept = (len(going) + 1) // 2 if assessor.has_draws else len(going) // 2 + 1
                    going = going[np.argsort([best[i].value for i in going])][:kept]
                slopes = np.nan_to_num([found.gradient for found in now], posinf=0, neginf=0)
                moves, state = update(slopes, state)
                rates = first * (_LAST_RATE / first) ** ((step / steps) ** 2) * caution
                points = np.clip([found.point for found in now] - rates * np.asarray(moves), 0, 1)
                for index, found in zip(going, assessor(list(points[going])), strict=True):
                    if np.isfinite(found.value):
                        now[index], caution[index] = found, np.minimum(1.2 * caution[index], 1)
                        best[index] = min(best[index], found, key=lambda own: own.value)
                    else:
                        caution[index] /= 2
                show(step + 1, lambda step=step: f"step {step + 1} of {steps}")  # type: ignore[misc]
    except KeyboardInterrupt:
        return best, False
    return best, True
