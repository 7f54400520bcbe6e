"""The trust-region optimiser."""

import dataclasses
from typing import ClassVar

from jaxest._errors import InputError
from jaxest._filters.runs import Run
from jaxest._loss.gradients import FiniteDifference, ForwardMode, GradientMode, ReverseMode
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.problem import Problem
from jaxest._optimise.optimisers.search import Descent, Setting
from jaxest._optimise.trust_region import TrustRegion


@dataclasses.dataclass(frozen=True)
class GaussNewton(Descent):
    """Gauss-Newton steps in the trust region of Moré (1978).

    For a likelihood, the Fisher information takes the place of Gauss and Newton's matrix.
    """

    _needs_curvature: ClassVar[bool] = True

    def _check(self, objective: Misfit, gradient: GradientMode | None) -> None:
        if not objective._knows_noise:
            raise InputError(
                "GaussNewton needs residuals, which a function of your own does not give; return "
                "predictions to LeastSquares(predict), or use the default optimiser."
            )
        if isinstance(gradient, ReverseMode) and not objective._is_squares:
            raise InputError(
                "For a likelihood, GaussNewton needs ForwardMode() or FiniteDifference()."
            )

    def _prepare(self, run: Run) -> Run:
        if run.model._structure.varies:
            raise InputError(
                "GaussNewton needs residuals, which a marginal likelihood does not have; with "
                "variability, use the default optimiser."
            )
        return run

    def _mode(self, problem: Problem) -> GradientMode:
        has_none = problem.is_black_box or problem.has_only_reverse_mode
        return FiniteDifference() if has_none else ForwardMode()

    def _stepper(self, setting: Setting) -> TrustRegion:
        return TrustRegion(setting.loss.coordinates.bounded)
