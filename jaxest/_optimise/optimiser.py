"""What a fit asks of an optimiser."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxest._errors import positive_number, whole_number
from jaxest._filters.runs import Run
from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Evaluation, gradient_evaluation
from jaxest._loss.gradients import GradientMode, check_gradient
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.problem import Problem
from jaxest._model.entries import Entry
from jaxest._optimise.trace import INTERRUPTED, Requests, SearchLog


def default_tol() -> float:
    return float(epsilon() ** (2 / 3))


class Job(NamedTuple):
    """One search, which records what it finds in `trace`."""

    problem: Problem
    start: np.ndarray
    trace: SearchLog
    pinned: int | None = None
    """A coordinate that keeps its starting value."""
    budget: int | None = None
    """If given, it only scouts: it ends without a verdict, at rest or after so many steps."""

    def onwards(self, budget: int | None = None) -> "Job":
        """The search from where it stopped."""
        assert self.trace.best is not None
        self.trace.finished, self.trace.message = False, INTERRUPTED
        return self._replace(start=self.trace.best.z, budget=budget)


class Optimiser(abc.ABC):
    _needs_curvature: ClassVar[bool] = False
    """Whether points must come with that of Gauss and Newton."""
    _needs_scaling: ClassVar[bool] = False
    _descends: ClassVar[bool] = False
    """Whether every step lowers the loss, and the search may help it with Newton's."""
    _refits: ClassVar[bool] = True
    """Whether it reaches a minimum without any tuning, as a bootstrap needs."""
    _profiles: ClassVar[bool] = True
    """Whether it does so with a coordinate held."""
    _judges_itself: ClassVar[bool] = True
    """Whether it has examined the loss when it says that it has converged."""

    def _check(self, objective: Misfit, gradient: GradientMode | None) -> None:
        """Refuse what it cannot work with."""
        return

    def _tol(self, given: Any) -> float:
        return default_tol() if given is None else positive_number("tol", given)

    def _estimates(self, entry: Entry) -> bool:
        """Whether it can estimate a `Param`."""
        return True

    def _prepare(self, run: Run) -> Run:
        return run

    def _mode(self, problem: Problem) -> GradientMode:
        """The way to differentiate, unless the user has chosen one."""
        return problem.default_mode

    def _evaluation(self, problem: Problem, mode: GradientMode) -> Evaluation:
        return gradient_evaluation(problem.loss, mode, self._needs_curvature)

    def _warm_up(self, size: int) -> None:
        """Have its own code compiled while that of the loss is."""
        return

    @abc.abstractmethod
    def _search(self, job: Job, settings: "Settings") -> Requests:
        """Minimise from the job's start, by asking for points."""


@dataclasses.dataclass(frozen=True)
class Settings:
    optimiser: Optimiser
    gradient: GradientMode | None
    max_steps: int
    tol: float

    @classmethod
    def of(
        cls, objective: Misfit, optimiser: Optimiser, gradient: Any, max_steps: Any, tol: Any
    ) -> "Settings":
        optimiser._check(objective, check_gradient(gradient))
        steps = whole_number("max_steps", max_steps, least=0)
        return cls(optimiser, gradient, steps, optimiser._tol(tol))

    def mode_for(self, problem: Problem) -> GradientMode:
        return problem.check_mode(self.gradient or self.optimiser._mode(problem))
