"""The loop of every optimiser that goes by gradients: stepping, and deciding when to stop."""

import abc
from collections.abc import Callable, Generator
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from jaxest._errors import counted
from jaxest._jax import AnyArray, numpy_for
from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Point, Query
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import Loss
from jaxest._optimise.convergence.plateaus import joint_share, look_together, width
from jaxest._optimise.convergence.scales import LossScales
from jaxest._optimise.convergence.verdict import FEW, examine
from jaxest._optimise.optimiser import Job, Optimiser, Settings
from jaxest._optimise.stepping import Asking, Descending, Metric, Stepper
from jaxest._optimise.trace import CHECK, INTERRUPTED, REFINEMENT, SEARCH, Requests

_Result = TypeVar("_Result")
_MOST_MEASURED, MOST_ROUNDS = 100, 30
_BOTTOMLESS = 1e6
"""Over the rounding unit: no log-likelihood is so large."""


class Setting(NamedTuple):
    """What a stepper may need to know of its search."""

    loss: Loss
    mode: GradientMode
    query: Callable[[Any], Query]
    nat: Callable[[Point], Any]


class Descent(Optimiser):
    _descends: ClassVar[bool] = True

    @abc.abstractmethod
    def _stepper(self, setting: Setting) -> Stepper: ...

    def _search(self, job: Job, settings: Settings) -> Requests:
        return Search(self, job, settings).run(job.start)


def is_bottomless(value: Any) -> Any:
    return value < -_BOTTOMLESS / epsilon()


def is_quiet(recent: AnyArray, descends: bool, small: Any) -> Any:
    """Whether the loss has all but stopped changing, by its values after the last 11 steps."""
    window = recent[-2:] if descends else recent
    return window.max() - window.min() <= 100 * small


def has_scouted(recent: AnyArray, nat: Any) -> Any:
    return (recent[-2] - recent[-1] < 1e-6 * nat) | (recent[-6] - recent[-1] < 0.01 * nat)


def _recent(history: list[float]) -> np.ndarray:
    return np.array([np.inf] * 11 + history[-11:])[-11:]


def large_change(loss: Loss, point: Point, scale: Any) -> Any:
    """The size of a loss, away from its minimum too."""
    parts = () if loss.objective._is_squares else point.compared
    return scale + sum(numpy_for(part).nansum(part[1] ** 2) for part in parts) / 2


def misleads(width: Any, unit: Any, bounded: Any, descends: bool) -> Any:
    """Whether a unit is too far from the distance over which the loss makes a large change.

    A small start may be meant to keep the first steps short, so it yields only if it is tiny.
    """
    least = 1e-3 if descends else 1e-5
    is_off = (width <= least * unit) | (width >= 1e5 * unit)
    return numpy_for(width).where(bounded, width < least, is_off)


class Search:
    def __init__(self, optimiser: Descent, job: Job, settings: Settings) -> None:
        problem, _, trace, pinned, self._budget = job
        self.problem, self.mode = problem, settings.mode_for(problem)
        self._optimiser, self._settings, self._trace = optimiser, settings, trace
        self._free = np.arange(len(problem.start)) != pinned
        self._units = np.ones(len(problem.start)) if trace.units is None else trace.units.copy()
        self._renews, trace.units = problem.loss.reweights and trace.reference is None, self._units

    def query(self, z: np.ndarray) -> Query:
        return Query(z, self._units, self._trace.reference)

    def _descending(self, metric: Metric | None = None) -> Descending:
        setting = Setting(self.problem.loss, self.mode, self.query, self.problem.nat)
        metric = metric or Metric(self._units * self._free)
        return Descending(self._optimiser._stepper(setting), metric)

    def _relayed(self, asking: Asking[_Result]) -> Generator[Query, Point, _Result]:
        try:
            z = next(asking)
            while True:
                z = asking.send((yield self.query(z)))
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]

    def _scales(self, point: Point) -> LossScales:
        scales = LossScales.of(self.problem, point, self.mode, self._settings.tol, self._units)
        return scales._replace(free=self._free)

    def run(self, start: np.ndarray) -> Requests:
        """Weights that move with the estimates give a first answer, and are then held and renewed.

        Left to move, they would reward a prediction for being large, or make the loss jump.
        """
        trace, point = self._trace, (yield self.query(start))
        if not trace.begin(point):
            return
        if self._budget is not None:
            return (yield from self._relayed(self._scout(point, self._budget)))
        yield from self._relayed(self._descend(point, is_first=True))
        reached: list[float] = []
        for _ in range(MOST_ROUNDS if self._renews else 0):
            assert trace.best is not None
            was_done, trace.converged, trace.curvature = trace.converged, False, None
            trace.message = INTERRUPTED
            point = yield Query(trace.best.z, self._units, trace.best.z)
            if not np.isfinite(point.value):
                trace.message = "Not converged: the model fails with the weights at its estimates."
                return
            trace.best, trace.reference, trace.reached = point, point.z, None
            trace.stage = SEARCH
            yield from self._relayed(self._descend(point, is_first=False))
            scales = self._scales(point)
            if not (trace.converged or was_done) or point.value - trace.value <= scales.noise / 100:
                return
            gaps = np.abs(trace.value - np.array(reached))
            if len(gaps) > 1 and gaps[:-1].min() < 1e-3 * gaps[-1]:  # It goes round in circles.
                break
            reached.append(trace.value)
        if self._renews:
            trace.converged = False
            trace.message = (
                "Not converged: the weights depend on the estimates, and do not settle. Fit by "
                "Likelihood(), or give the noise a floor."
                if self.problem.objective._is_squares
                else "Not converged: a value that lies right at the gate is rejected and taken in "
                "by turns. Try a slightly different gate."
            )

    def _measure_units(self, point: Point) -> Asking[Point]:
        """Measure the scale of each unknown whose start, near zero, says nothing of it."""
        scales, descends = self._scales(point), self._optimiser._descends
        if len(point.z) > _MOST_MEASURED or not (descends or self.problem.coordinates.scaled):
            return point
        large = float(large_change(self.problem.loss, point, scales.scale))
        pull = np.abs(point.gradient) * self._units / large
        doubted = ~scales.bounded & ((point.z == 0) | (pull < 1e-3))
        doubted |= (pull > 1e4) | (not scales.is_exact and len(point.z) <= FEW)
        before = self._units.copy()
        for index in np.flatnonzero(doubted & self._free).tolist():
            if (found := (yield from width(point, index, large, scales))) is None:
                continue
            if misleads(found, before[index], scales.bounded[index], descends):
                self._units[index] = found
            elif scales.bounded[index]:
                self._units[index] = 1.0
        ratios = np.where(self._units > 1e6 * before, self._units / before, 1)
        if np.sum(ratios > 1) > 1:
            share = yield from joint_share(point, ratios, large, scales._replace(units=before))
            self._units /= ratios ** (1 - share)
            if share < 1:  # Their gradients would send one factor off alone.
                view = yield from look_together(point, np.flatnonzero(ratios > 1).tolist(), scales)
                if view.trend == "falls":
                    self._trace.note(point := view.best)
        if scales.is_exact or np.array_equal(before, self._units):
            return point
        self._trace.best = point = yield point.z
        return point

    def _scout(self, point: Point, budget: int) -> Asking[None]:
        trace = self._trace
        if budget:
            point = yield from self._measure_units(point)
        stepper = self._descending()
        while len(trace.history) <= budget and (new := (yield from stepper.step(point))):
            trace.note(point := new)
            if has_scouted(_recent(trace.history), self.problem.nat(point)):
                break

    def _descend(self, point: Point, is_first: bool) -> Asking[None]:
        trace, descends, most = self._trace, self._optimiser._descends, self._settings.max_steps
        if is_first and most:
            point = yield from self._measure_units(point)
        stepper = self._descending()
        size, begun = len(point.z), len(trace.history) - 1
        next_look, widths, idle_looks, looked_at = begun, None, 0, np.inf
        overdue = begun + 30 + 4 * size if descends and size <= FEW else np.inf
        while True:
            steps = len(trace.history) - 1
            new = (yield from stepper.step(point)) if steps < most else None
            if new is not None:
                trace.note(point := new)
            assert trace.best is not None
            if is_bottomless(trace.value):
                trace.message = (
                    "Not converged: the loss falls without limit. Check the objective's sign, and "
                    "the priors."
                )
                return
            small = self._settings.tol * self.problem.scale(trace.best)
            quiet = is_quiet(_recent(trace.history[max(begun, steps - 11) :]), descends, small)
            if new is not None and steps < overdue and not (quiet and steps >= next_look):
                continue

            # A search that gets no further has met the noise of the loss, and is judged by that.
            scales = self._scales(trace.best)
            idle_looks = idle_looks + 1 if looked_at - trace.value <= scales.noise else 0
            stuck = new is None or (descends and idle_looks > 2)
            enough, looked_at = scales.noise if stuck else small, trace.value
            kinks = stuck and descends and steps < most
            if not scales.is_exact and trace.reached is None:
                trace.reached = (
                    len(trace.history) - 1 if descends else int(np.argmin(trace.history))
                )
            trace.stage = CHECK
            found = yield from examine(trace.best, widths, scales, enough, kinks)
            trace.stage = SEARCH if scales.is_exact else REFINEMENT
            gain, widths = trace.value - found.best.value, found.widths
            moves = gain > 0 and len(trace.history) <= most and (descends or found.has_escaped)
            if moves:
                trace.note(point := found.best)
            remaining = found.remaining + (0 if moves else gain)
            if found.is_minimum and remaining <= enough:
                trace.conclude(found.curvature)
                return
            retries = descends and idle_looks < (1 if new is None and gain <= small else 5)
            if steps >= most or (stuck and not retries and not (moves and gain > scales.noise)):
                trace.message = self._verdict(steps, remaining)
                return

            if found.has_escaped and moves:
                point = yield from self._measure_units(point)
                stepper = self._descending()
            elif descends and found.metric is not None:
                stepper = self._descending(found.metric)
            elif moves:
                stepper = self._descending()
            next_look = steps + max(min(size, FEW), 3 if descends else steps // 4)
            overdue = max(overdue, steps + 10 + 4 * size + steps // 2)

    def _verdict(self, steps: int, remaining: float) -> str:
        taken, left = counted(steps, "step"), f"the loss could fall by about {remaining:.2g} more"
        if steps >= self._settings.max_steps:
            return (
                f"Not converged after {taken}: {left}. Raise max_steps, or fit again from .model."
            )
        return (
            f"Not converged: the optimiser stalled after {taken}, though {left}. See "
            "check_gradients for a loss that is not smooth, or try other starts."
        )
