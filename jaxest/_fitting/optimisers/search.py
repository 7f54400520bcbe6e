"""The optimiser loop: stepping, deciding when to stop, and keeping the best point."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from jaxest._errors import InputError, positive_number, whole_number
from jaxest._fitting.objectives.error_models import Errors
from jaxest._fitting.objectives.least_squares import SumOfSquares
from jaxest._fitting.objectives.objective import Likelihood
from jaxest._fitting.optimisers.convergence import examine
from jaxest._fitting.optimisers.em import EM
from jaxest._fitting.optimisers.gauss_newton import GaussNewton, LevenbergMarquardt
from jaxest._fitting.optimisers.lbfgs import LBFGS
from jaxest._fitting.optimisers.optax import Optax
from jaxest._fitting.optimisers.stepping import Stepper
from jaxest._fitting.optimisers.trace import Requests, Trace
from jaxest._fitting.problem.gradients import ForwardMode, GradientMode, check_gradient
from jaxest._fitting.problem.problem import Problem
from jaxest._numerics.linalg.dense import epsilon


@dataclasses.dataclass(frozen=True)
class Settings:
    optimizer: Any
    gradient: GradientMode | None
    max_steps: int
    tol: float

    @classmethod
    def of(
        cls, objective: Any, optimizer: Any, gradient: Any, max_steps: Any, tol: Any
    ) -> "Settings":
        steps = whole_number("max_steps", max_steps, least=0)
        if isinstance(optimizer, EM):
            plain = isinstance(objective, Likelihood) and objective._errors == Errors()
            if not plain or gradient is not None:
                raise InputError("EM maximises the plain Likelihood, and takes no gradient.")
            tol = 1e-7 if tol is None else 0.0 if tol == 0 else positive_number("tol", tol)
            return cls(optimizer, None, steps, tol)
        newton = isinstance(optimizer, GaussNewton)
        if newton and not isinstance(objective, SumOfSquares):
            raise InputError("GaussNewton needs objective=LeastSquares() or EquationError().")
        is_optax = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
        if not (optimizer is None or newton or is_optax):
            raise InputError(
                f"optimizer must be GaussNewton() or an optax optimiser such as optax.adam(0.05), "
                f"not {optimizer!r}."
            )
        return cls(
            optimizer,
            check_gradient(gradient),
            steps,
            epsilon() ** (2 / 3) if tol is None else positive_number("tol", tol),
        )

    @property
    def curvature(self) -> bool:
        return isinstance(self.optimizer, GaussNewton)

    def mode_for(self, problem: Problem) -> GradientMode:
        """The way to differentiate: the user's choice, or else the one that suits the problem."""
        if self.gradient is not None:
            return self.gradient
        return ForwardMode() if self.curvature else problem.default_mode

    def warm_up(self, size: int) -> None:
        """Have the optimiser's own code compiled while that of the loss is."""
        if self.optimizer is None:
            LBFGS(np.zeros(size, bool))

    def stepper(self, problem: Problem, bounded: np.ndarray) -> Stepper:
        if self.optimizer is None:
            return LBFGS(bounded)
        if self.curvature:
            return LevenbergMarquardt(bounded)
        return Optax(self.optimizer, problem.loss, self.mode_for(problem), problem.owner)


def search(
    problem: Problem, settings: Settings, start: np.ndarray, trace: Trace, bounded: Any = None
) -> Requests:
    """Minimise from a start, recording into `trace`."""
    bounded = problem.coordinates.bounded if bounded is None else bounded
    point = yield start
    if not trace.begin(point):
        return
    stepper, next_look = settings.stepper(problem, bounded), 0
    window = 1 if stepper.descends else 10
    while True:
        steps = len(trace.history) - 1
        new = (yield from stepper.step(point)) if steps < settings.max_steps else None
        if new is not None:
            trace.note(point := new)
        assert trace.best is not None
        small = settings.tol * problem.scale(trace.best)
        recent = trace.history[-window - 1 :]
        quiet = len(recent) > window and max(recent) - min(recent) <= 100 * small
        if new is not None and not (quiet and steps >= next_look):
            continue

        remaining, better = yield from examine(
            trace.best, bounded, settings.mode_for(problem)._probe()
        )
        gain = trace.value - better.value
        moved = stepper.descends and gain > 0 and len(trace.history) <= settings.max_steps
        if moved:
            trace.note(point := better)
        ended = new is None and not (moved and gain > small)
        # A search that can get no further has met the noise of the loss, and is judged by that.
        loose = max(small, epsilon() ** (1 / 3) * problem.scale(trace.best))
        if remaining <= (loose if ended else small):
            trace.converged, trace.message = True, f"Converged in {len(trace.history) - 1} steps."
            return
        if ended:
            trace.message = _verdict(steps, settings.max_steps, remaining)
            return
        next_look = steps + max(min(len(start), 30), 3 if stepper.descends else steps // 4)


def _verdict(steps: int, most: int, remaining: float) -> str:
    if steps >= most:
        return (
            f"Not converged after {steps} steps: the loss could fall by about {remaining:.2g} "
            "more. Raise max_steps, or fit again from .model."
        )
    return (
        f"Not converged: the optimiser stalled after {steps} steps, though the loss could fall by "
        f"about {remaining:.2g} more. See check_gradients for a loss that is not smooth, or try "
        "other starts."
    )


def search_pinned(
    problem: Problem, settings: Settings, start: np.ndarray, trace: Trace, index: int
) -> Requests:
    """`search` with one coordinate held. The trace's points leave that coordinate out."""
    rest = np.delete(np.arange(len(start)), index)
    inner = search(problem, settings, start[rest], trace, problem.coordinates.bounded[rest])
    with contextlib.suppress(StopIteration):
        z = next(inner)
        while True:
            whole = yield np.insert(z, index, start[index])
            curvature = None if whole.curvature is None else whole.curvature[np.ix_(rest, rest)]
            z = inner.send(whole._replace(z=z, gradient=whole.gradient[rest], curvature=curvature))
