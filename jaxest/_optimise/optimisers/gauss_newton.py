"""The optimiser for sums of squares."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxest._errors import InputError
from jaxest._loss.evaluation import Point
from jaxest._loss.gradients import ForwardMode, GradientMode
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.problem import Problem
from jaxest._optimise.optimisers.search import Descent, Search
from jaxest._optimise.stepping import Metric, NextPoint, longest_step


@dataclasses.dataclass(frozen=True)
class GaussNewton(Descent):
    """Gauss-Newton steps in the trust region of Moré (1978), for sums of squares."""

    _needs_curvature: ClassVar[bool] = True

    def _check(self, objective: Misfit, gradient: GradientMode | None) -> None:
        if not objective._is_squares:
            raise InputError("GaussNewton needs objective=LeastSquares() or EquationError().")

    def _mode(self, problem: Problem) -> GradientMode:
        return ForwardMode()

    def _stepper(self, metric: Metric, search: Search) -> "_LevenbergMarquardt":
        return _LevenbergMarquardt(metric, search.problem.coordinates.bounded)


class _LevenbergMarquardt:
    """Gauss-Newton steps, damped to fit in a trust region."""

    def __init__(self, metric: Metric, bounded: np.ndarray) -> None:
        self._metric, self._bounded, self._radius = metric, bounded, 0.0

    def step(self, point: Point) -> NextPoint:
        assert point.curvature is not None
        metric = self._metric
        curvature = metric.slopes(metric.slopes(point.curvature).T)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
        values, slopes = np.abs(values), metric.slopes(point.gradient) @ vectors
        radius = self._radius or (float(np.linalg.norm(slopes)) if metric.is_newtons else 1.0)
        while values.any() and slopes.any():
            damping = 1e-15 * values.max()
            for _ in range(30):  # Newton's method on the reciprocal of the step's length
                parts = slopes / (values + damping)
                if (length := float(np.linalg.norm(parts))) <= 1.05 * radius:
                    break
                slope = np.sum((parts / length) ** 2 / (values + damping))
                damping += (length / radius - 1) / slope
            move = metric.move(-vectors @ parts)
            share = min(1.0, longest_step(move, self._bounded))
            move, length = share * move, share * length
            expected = -move @ (point.gradient + point.curvature @ move / 2)
            if not expected > np.spacing(abs(point.value)):
                break
            trial = yield point.z + move
            quality = (point.value - trial.value) / expected
            if quality < 0.25:
                radius = length / 4
            elif quality > 0.75:
                radius = max(radius, 2 * length)
            if quality > 0:
                self._radius = radius
                return trial
        self._radius = 0.0
        return None
