"""The loop around the steps: it watches a loss, keeps the best point, and decides when to stop."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxest._arrays import on_device
from jaxest._errors import counted
from jaxest._jax import Static, with_fields
from jaxest._loss.evaluation import Point
from jaxest._loss.loss import Loss
from jaxest._loss.windows import Windows
from jaxest._optimise.batches.progress import bar
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.optax import Optax
from jaxest._optimise.trace import INTERRUPTED
from jaxest._optimise.training.checkpoints import Checkpoint
from jaxest._optimise.training.minibatches import (
    MOST_RECORDED,
    Position,
    are_close,
    misfit,
    picks_for,
    roughly,
    stretch,
)

_FEWEST_STEPS, _PATIENCE = 10, 20
"""Between two checks, and the checks without a new best that end the training."""
_STORED = "position", "best", "rows", "curve", "is_rough"


class Training:
    """A search by mini-batches, which fills in its job's trace.

    Args:
        job: The problem, its start and the trace.
        settings: With an optax optimiser.
        size: The runs or windows in each step, or None for all the data.
        seed: For their order.
        validation: The loss of the held-out runs, if any.
        continues: Whether that is of the fitted run and then more rows, of which only those count.
    """

    def __init__(
        self,
        job: Job,
        settings: Settings,
        size: int | None,
        seed: np.ndarray,
        validation: Loss | None,
        continues: bool,
    ) -> None:
        optimiser = settings.optimiser
        assert isinstance(optimiser, Optax)
        self._problem = problem = job.problem
        self._job, self._settings, self._seed = job, settings, seed.tolist()
        self._optimizer = Static(optimiser.transformation)
        self._validation, self._continues = validation, continues
        self._windows = Windows(problem) if size and len(problem.runs) == 1 else None
        self._loss = jax.tree.map(on_device, problem.loss)
        self._rough = roughly(problem.loss) if size else None
        units = self._source(job.start).runs
        self._size = min(size or units, units)
        self.is_whole = self._size == units and not self._windows
        """Whether every step sees all the data."""
        watched = units if validation is None or self._windows else validation.runs
        self._every = max(_FEWEST_STEPS, math.ceil(watched / self._size))
        z = on_device(job.start)
        self._position = Position(z, z, optimiser.state_at(z))
        self._best = job.start
        self._rows = np.zeros((0, 1 + len(z) * (len(z) <= MOST_RECORDED)))
        self._curve = np.zeros((0, 3))
        """A row for each check: its step, the training loss, and the loss that is watched."""

    def _eased(self, loss: Loss) -> Loss:
        return loss if self._rough is None else with_fields(loss, objective=self._rough.objective)

    def _source(self, z: np.ndarray) -> Loss:
        return self._loss if self._windows is None else self._windows.loss_at(z)

    def _watched(self, z: np.ndarray, form: Callable[[Loss], Loss]) -> float:
        if self._validation is None:
            value = misfit(form(self._problem.loss), z)[0] + self._problem.prior(z)
        else:
            value = misfit(form(self._validation), z)[0]
            value -= misfit(form(self._problem.loss), z)[0] if self._continues else 0
        return value if math.isfinite(value) else math.inf

    def _check(self, z: np.ndarray, recent: np.ndarray) -> np.ndarray:
        """The curve with a row for this point, after a look at the looser tolerance."""
        curve, exact = self._curve, self._problem.loss
        if self._rough is not None and not are_close(self._rough, exact, z, len(curve)):
            self._rough, curve = None, curve.copy()
            if len(curve):  # The best must be measured as its rivals will be.
                curve[:, 2] += self._watched(self._best, self._eased) - curve[:, 2].min()
        watched, recent = self._watched(z, self._eased), recent[np.isfinite(recent)]
        training = watched if self._validation is None else recent.mean() if len(recent) else np.inf
        return np.vstack([curve, [0, training, watched]])

    def _steps(self, count: int) -> tuple[Position, np.ndarray]:
        z = np.asarray(self._position.z)
        is_sound = not len(self._curve) or np.isfinite(self._curve[-1, 2])
        loss = self._eased(self._source(z if is_sound else self._best))
        picks = picks_for(loss, self._size, self._seed, len(self._rows), self._every)
        fixed = loss, self._settings.mode_for(self._problem), self._optimizer
        position, rows = stretch(*fixed, self._position, picks, np.int32(count))
        return position, np.asarray(rows, float)[:count]

    def _advance(self) -> None:
        position, rows = self._steps(min(self._every, self._settings.max_steps - len(self._rows)))
        curve = self._check(z := np.asarray(position.z, float), rows[:, 0])
        curve[-1, 0], rows = len(self._rows) + len(rows), np.vstack([self._rows, rows])
        best = z if curve[-1, 2] < curve[:-1, 2].min() else self._best
        self._position, self._rows, self._curve, self._best = position, rows, curve, best

    def _arrays(self) -> dict[str, Any]:
        position = np.concatenate(jax.tree.leaves(self._position), axis=None, dtype=float)
        parts = position, self._best, self._rows, self._curve, int(self._rough is not None)
        return dict(zip(_STORED, parts, strict=True))

    def _resume(self, checkpoint: Checkpoint) -> None:
        """The first steps are made again, since any other fit would begin otherwise."""
        signature = np.r_[self._curve[0, 1:], self._steps(_FEWEST_STEPS)[1][:, 0], self._every]
        if (stored := checkpoint.open(signature, _STORED)) is None:
            return
        leaves, treedef = jax.tree.flatten(self._position)
        parts = np.split(stored["position"], np.cumsum([leaf.size for leaf in leaves]))
        own = (
            x.reshape(like.shape).astype(like.dtype) for like, x in zip(leaves, parts, strict=False)
        )
        self._position = jax.tree.unflatten(treedef, map(on_device, own))
        self._best, self._curve = stored["best"], stored["curve"]
        self._rows = stored["rows"].reshape(-1, self._rows.shape[1])
        self._rough = self._rough if stored["is_rough"] else None

    def _has_peaked(self) -> bool:
        best = int(np.argmin(self._curve[:, 2]))
        return self._validation is not None and len(self._curve) - best > max(_PATIENCE, best / 2)

    def run(self, checkpoint: Checkpoint | None, progress: bool | None) -> bool:
        """Train, and say whether the loss that was watched had stopped falling by the end."""
        problem, start, trace = self._job[:3]
        began, most = time.perf_counter(), self._settings.max_steps
        first = misfit(self._eased(problem.loss), start)[0] + problem.prior(start)
        if not math.isfinite(first):
            problem.refuse_start(
                Point(start, first, 0 * start, None, misfit(problem.loss, start)[1])
            )
        self._curve = self._check(start, np.array([first]))
        if checkpoint is not None:
            self._resume(checkpoint)
        is_cut = False
        try:
            with bar("Fitting", most, progress) as show:
                while len(self._rows) < most and not self._has_peaked():
                    self._advance()
                    if checkpoint is not None:
                        checkpoint.write(self._arrays)
                    show(len(self._rows), lambda: f"best loss {self._curve[:, 2].min():.8g}")
        except KeyboardInterrupt:
            is_cut = True
        if checkpoint is not None:
            checkpoint.write(self._arrays, is_last=True)
        is_settled = self._conclude() and not is_cut
        trace.message = INTERRUPTED if is_cut else trace.message
        calls = self._settings.mode_for(problem)._calls(len(start)) * len(self._rows)
        trace.spend([calls, len(self._rows), np.nan, time.perf_counter() - began])
        return is_settled

    def _conclude(self) -> bool:
        """Measure the best point at the full tolerance, and say how the training ended."""
        problem, trace, z, curve = self._problem, self._job.trace, self._best, self._curve.copy()
        value, compared = misfit(problem.loss, z)
        point = Point(z, value + problem.prior(z), np.full(len(z), np.nan), None, compared)
        # With few unknowns there will be standard errors, for which it is evaluated again.
        trace.best = point._replace(compared=()) if len(z) <= MOST_RECORDED else point
        trace.history = [*self._rows[:, 0].tolist(), point.value]
        trace.path = [*self._rows[:, 1:], z] if len(z) <= MOST_RECORDED else []
        best, steps = int(np.argmin(curve[:, 2])), len(self._rows)
        kind = "loss" if self._validation is None else "validation loss"
        lowest = point.value if self._validation is None else self._watched(z, lambda loss: loss)
        fall = float(curve[: max(len(curve) * 4 // 5, 1), 2].min()) - float(curve[best, 2])
        is_falling = not self._has_peaked() and fall > problem.nat(point)
        how = "Stopped early after" if self._has_peaked() else "Trained for"
        trace.message = (
            f"{how} {counted(steps, 'step')}; the estimates are those of step "
            f"{curve[best, 0]:.0f}, with the lowest {kind}, {lowest:.6g}."
        )
        if failed := int(np.isinf(self._rows[:, 0]).sum()):
            trace.message += f" The model failed in {failed} of the steps."
        if math.isinf(lowest):
            trace.message += " The model fails on the held-out data; simulate those to see why."
        elif is_falling:
            trace.message += " That was still falling; raise max_steps."
        elif not best:
            trace.message += " No step improved on the start; try a lower learning rate."
        curve[best, 2] = lowest
        trace.learning = curve if self._validation is not None else curve * [1, 1, np.nan]
        return not is_falling and best > 0 and failed <= steps / 10
