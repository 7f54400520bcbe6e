"""The optimiser that `fit` uses for what its user passes."""

import dataclasses
from typing import Any

import numpy as np

from jaxest._errors import InputError
from jaxest._loss.evaluation import Point
from jaxest._loss.problem import Problem
from jaxest._optimise.lbfgs import LBFGS
from jaxest._optimise.optimiser import Optimiser
from jaxest._optimise.optimisers.optax import Optax
from jaxest._optimise.optimisers.search import Descent, Search
from jaxest._optimise.stepping import Metric, NextPoint
from jaxest._optimise.trust_region import Quadratic, TrustRegion

_NEAR = 0.5
"""The fall that is left, in units of log-likelihood, at a standard error from the minimum."""


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Descent):
    """The default optimiser: the L-BFGS of Liu and Nocedal (1989)."""

    def _warm_up(self, size: int) -> None:
        LBFGS(Metric(np.ones(size)), np.zeros(size, bool))

    def _stepper(self, metric: Metric, search: Search) -> "_Staged":
        return _Staged(metric, search.problem)


class _Staged:
    """L-BFGS, after a trust region and preconditioned by its model, if points come with one.

    Far from a minimum that model keeps to the valley. Near it, the model lacks the residuals' own
    curvature, which L-BFGS learns; see Fletcher and Xu (1987).
    """

    def __init__(self, metric: Metric, problem: Problem) -> None:
        self._metric, self._problem = metric, problem
        self._region = TrustRegion(metric, problem.coordinates.bounded)
        self._lbfgs: LBFGS | None = None

    def step(self, point: Point) -> NextPoint:
        metric = self._metric
        if self._lbfgs is None and point.curvature is not None:
            model = Quadratic.at(point, metric)
            is_far = np.sum(model.slopes**2 / model.bends) / 2 > _NEAR * self._problem.nat(point)
            if is_far and (new := (yield from self._region.step(point))) is not None:
                return new
            if not (is_far or metric.is_newtons):
                metric = Metric(metric.root[:, None] * model.root())
        self._lbfgs = self._lbfgs or LBFGS(metric, self._problem.coordinates.bounded)
        return (yield from self._lbfgs.step(point))


def check_optimiser(given: Any) -> Optimiser:
    if given is None or isinstance(given, Optimiser):
        return given or QuasiNewton()
    if not all(callable(getattr(given, name, None)) for name in ("init", "update")):
        raise InputError(
            "optimizer must be GaussNewton(), MultipleShooting(), EM() or an optax optimiser such "
            f"as optax.adam(0.05), not {given!r}."
        )
    return Optax(given)
