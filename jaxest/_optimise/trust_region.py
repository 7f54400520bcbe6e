"""Gauss-Newton steps in a trust region, after Moré (1978)."""

from typing import NamedTuple

import numpy as np

from jaxest._loss.evaluation import Point
from jaxest._optimise.stepping import LONGEST_MOVE, Metric, NextPoint, longest_step, lowest

_FIRST_RADIUS = 0.3
_POOR, _GOOD = 0.25, 0.75
"""Shares of the promised fall, below which the region shrinks and above which it grows."""


class Quadratic(NamedTuple):
    """A point's model of the loss, along its principal axes in a metric's unit steps."""

    bends: np.ndarray
    axes: np.ndarray
    slopes: np.ndarray

    @classmethod
    def at(cls, point: Point, metric: Metric) -> "Quadratic":
        assert point.curvature is not None
        curvature = metric.slopes(metric.slopes(point.curvature).T)
        bends, axes = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
        floor = 1e-15 * np.abs(bends).max() + 1e-300
        return cls(np.abs(bends) + floor, axes, metric.slopes(point.gradient) @ axes)

    def damping(self, radius: float) -> float:
        """That at which the step fits, by Newton's method on the reciprocal of its length."""
        damping = max(float(np.max(np.abs(self.slopes) / radius - self.bends)), 0.0)
        for _ in range(30):
            parts = self.slopes / (self.bends + damping)
            if not (length := float(np.linalg.norm(parts))) > 1.05 * radius:
                break
            damping += (length / radius - 1) / np.sum(
                (parts / length) ** 2 / (self.bends + damping)
            )
        return damping

    def step(self, damping: float, pull: np.ndarray | None = None) -> np.ndarray:
        slopes = self.slopes if pull is None else self.slopes + pull @ self.axes
        return -self.axes @ (slopes / (self.bends + damping))

    def root(self) -> np.ndarray:
        """Unit steps in which the curvature is one, and no Newton step is too long."""
        return self.axes / np.sqrt(np.maximum(self.bends, np.abs(self.slopes) / LONGEST_MOVE))


class TrustRegion:
    """The region is a ball in the metric, so its damping stands in for any rank that is lost."""

    def __init__(self, metric: Metric, bounded: np.ndarray) -> None:
        self._metric, self._bounded, self._radius = metric, bounded, 0.0

    def step(self, point: Point) -> NextPoint:
        metric, model = self._metric, Quadratic.at(point, self._metric)
        first = float(np.linalg.norm(model.slopes)) if metric.is_newtons else _FIRST_RADIUS
        radius, self._radius = self._radius or first, 0.0
        while model.slopes.any() and 0 < radius < np.inf:
            step = model.step(damping := model.damping(radius))
            move, length = metric.move(step), float(np.linalg.norm(step))
            if (share := longest_step(move, self._bounded)) < 1:
                radius = 0.9 * share * length
                continue
            expected = -move @ (point.gradient + point.curvature @ move / 2)
            if not expected > np.spacing(abs(point.value)):
                break
            trial = yield point.z + move
            if -np.inf < point.value - trial.value < _GOOD * expected:
                # A straight step leaves a curved valley. The model at its end leads back down.
                back = Quadratic.at(trial, metric).step(damping, damping * step)
                if np.linalg.norm(back) < _GOOD * length:
                    trial = lowest(trial, (yield trial.z + metric.move(back)))
            quality = (point.value - trial.value) / expected
            if quality < _POOR:
                radius = length / 4
            elif quality > _GOOD:
                radius = max(radius, 2 * length)
            if quality > 0:
                self._radius = radius
                return trial
        return None
