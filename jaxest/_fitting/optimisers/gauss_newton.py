"""The optimiser for sums of squares."""

import dataclasses

import numpy as np

from jaxest._fitting.optimisers.stepping import Step, longest_step
from jaxest._fitting.problem.evaluation import Point


@dataclasses.dataclass(frozen=True)
class GaussNewton:
    """The Gauss-Newton optimiser with Levenberg-Marquardt damping, for sums of squares."""


class LevenbergMarquardt:
    """Gauss-Newton steps, damped to fit in a trust region."""

    descends = True

    def __init__(self, bounded: np.ndarray) -> None:
        self._bounded, self._radius = bounded, 1.0

    def step(self, point: Point) -> Step:
        assert point.curvature is not None
        values, vectors = np.linalg.eigh(point.curvature)
        values, slopes = np.abs(values), vectors.T @ point.gradient
        while values.any():
            damping = 1e-15 * values.max()
            for _ in range(30):  # Newton's method on the reciprocal of the step's length
                parts = slopes / (values + damping)
                if (length := float(np.linalg.norm(parts))) <= 1.05 * self._radius:
                    break
                damping += (
                    (length / self._radius - 1) * length**2 / np.sum(parts**2 / (values + damping))
                )
            move = -vectors @ parts
            move *= min(1.0, longest_step(move, self._bounded))
            expected = -move @ (point.gradient + point.curvature @ move / 2)
            if not expected > np.spacing(abs(point.value)):
                break
            trial = yield point.z + move
            quality, length = (point.value - trial.value) / expected, float(np.linalg.norm(move))
            if quality < 0.25:
                self._radius = length / 4
            elif quality > 0.75:
                self._radius = max(self._radius, 2 * length)
            if quality > 0:
                return trial
        self._radius = 1.0
        return None
