"""Gauss-Newton steps in a trust region, after Moré (1978)."""

from typing import Any, NamedTuple

import numpy as np

from jaxest._jax import choose, cond, numpy_for, while_loop
from jaxest._linalg.dense import diagonal, dot, inverse_root, norm
from jaxest._loss.evaluation import Point
from jaxest._optimise.stepping import (
    LONGEST_MOVE,
    Metric,
    Stride,
    longest_step,
    lowest,
    resolution,
)

_FIRST_RADIUS, _MOST_DAMPINGS = 0.3, 200
_POOR, _GOOD = 0.25, 0.75
"""Shares of the promised fall, below which the region shrinks and above which it grows."""


class Quadratic(NamedTuple):
    """A point's model of the loss, in a metric's unit steps."""

    curvature: Any
    slopes: Any

    @classmethod
    def at(cls, point: Point, metric: Metric) -> "Quadratic":
        assert point.curvature is not None
        curvature = metric.slopes(metric.slopes(point.curvature).T)
        xp = numpy_for(curvature)
        return cls(xp.where(xp.isfinite(curvature), curvature, 0), metric.slopes(point.gradient))

    def root(self, damping: Any = 0.0) -> Any:
        """Conjugate steps in columns, along each of which the damped curvature is one."""
        kind = np.finfo(self.slopes.dtype)
        floor = 4 * kind.eps * abs(diagonal(self.curvature)).max() + kind.tiny / kind.eps
        return inverse_root(self.curvature, floor + damping)

    def preconditioner(self, root: Any) -> Any:
        """The root, shortened where Newton's step along a column would be too long."""
        xp = numpy_for(root)
        lengths = abs(dot(self.slopes, root)) * norm(root.T)
        return root / xp.sqrt(xp.maximum(lengths / LONGEST_MOVE, 1))[None]


class _Damping(NamedTuple):
    tries: Any
    radius: Any
    damping: Any
    step: Any
    fits: Any = np.False_


class _Region(NamedTuple):
    radius: Any
    damping: Any
    step: Any
    expected: Any
    """The fall that the model promises for the step."""
    straight: Point
    """The end of the step, while a correction of it is tried."""
    is_correcting: Any


class TrustRegion(NamedTuple):
    """The region is a ball in the metric, so its damping stands in for any rank that is lost."""

    bounded: np.ndarray

    def init(self, point: Point, metric: Metric) -> Stride:
        radius = choose(metric.is_newtons, norm(metric.slopes(point.gradient)), _FIRST_RADIUS)
        return Stride(point, metric, point.z, _Region(radius, 0.0, point.z, 0.0, point, np.False_))

    def step(self, stride: Stride, trial: Point) -> Stride:
        own, metric = stride.own, stride.metric

        def way_back() -> Any:
            """A straight step leaves a curved valley. The model at its end leads back down."""
            root = (model := Quadratic.at(trial, metric)).root(own.damping)
            return -dot(root, dot(model.slopes + own.damping * own.step, root))

        def correct() -> Stride:
            changed = own._replace(straight=trial, is_correcting=np.True_)
            return Stride(stride.point, metric, trial.z + metric.move(back), changed, np.False_)

        fall = stride.point.value - trial.value
        is_short = ~(stride.is_fresh | own.is_correcting) & (fall < _GOOD * own.expected)
        back = cond(is_short & (fall > -np.inf), way_back, lambda: own.step)
        is_near = norm(back) < _GOOD * norm(own.step)
        return cond(is_near, correct, lambda: self._proposed(self._judged(stride, trial)))

    def _judged(self, stride: Stride, trial: Point) -> Stride:
        own, xp = stride.own, numpy_for(trial.z)
        trial = choose(own.is_correcting, lowest(own.straight, trial), trial)
        fall, length = stride.point.value - trial.value, norm(own.step)
        radius = choose(fall > _GOOD * own.expected, xp.maximum(own.radius, 2 * length), own.radius)
        radius = choose(fall < _POOR * own.expected, length / 4, radius)
        moves = ~stride.is_fresh & (fall > 0)
        own = own._replace(radius=choose(stride.is_fresh, own.radius, radius))
        return stride._replace(point=choose(moves, trial, stride.point), own=own, has_moved=moves)

    def _proposed(self, stride: Stride) -> Stride:
        """The damping at which the step fits, by Newton's method on its length's reciprocal."""
        point, metric, xp = stride.point, stride.metric, numpy_for(stride.point.z)
        model = Quadratic.at(point, metric)

        def damp(state: _Damping) -> _Damping:
            tries, radius, damping, *_ = state
            root = model.root(damping)
            length = norm(step := -dot(root, dot(model.slopes, root)))
            share = longest_step(metric.move(step), self.bounded)
            # It starts from the least that any one direction needs.
            needs = abs(dot(model.slopes, root)) / radius - norm(dot(model.curvature, root).T)
            least = xp.max(needs / norm(root.T))
            more = (length / radius - 1) / norm(dot(step / length, root)) ** 2
            new = _Damping(tries + 1, radius, damping, step, np.True_)
            new = choose(share < 1, _Damping(tries + 1, 0.9 * share * length, 0.0, step), new)
            new = choose(
                length > 1.05 * radius, _Damping(tries + 1, radius, damping + more, step), new
            )
            return choose(
                (damping == 0) & (least > 0), _Damping(tries + 1, radius, least, step), new
            )

        def going(state: _Damping) -> Any:
            return ~state.fits & (state.tries < _MOST_DAMPINGS) & (state.radius > 0)

        found = while_loop(going, damp, _Damping(0.0, stride.own.radius, 0.0, point.z), point.z)
        move = metric.move(found.step)
        expected = -dot(move, point.gradient + dot(point.curvature, move) / 2)
        is_stuck = ~(found.fits & (expected > resolution(point)))
        own = _Region(*found[1:4], expected, stride.own.straight, np.False_)
        return stride._replace(trial=point.z + move, own=own, is_fresh=np.False_, is_stuck=is_stuck)
