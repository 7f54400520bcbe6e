"""Optimisers as generators, which yield the points they want evaluated and receive the results.

That way the loss is compiled once, on its own, whichever optimiser and line search use it.
"""

import dataclasses
import functools
from collections.abc import Generator
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxest._fitting.evaluation import Point
from jaxest._fitting.gradients import GradientMode
from jaxest._fitting.loss import Loss
from jaxest._numerics.xla.compiled import Compiled

Step = Generator[np.ndarray, Point, Point | None]

LONGEST_MOVE = 3.0
"""In a log or logit coordinate; a longer move can land where the loss no longer depends on it."""


class Stepper(Protocol):
    descends: bool
    """Whether every step lowers the loss, and the search may be moved to a better point."""

    def step(self, point: Point) -> Step:
        """The next point, or None if the optimiser can get no further."""


def longest_step(direction: np.ndarray, bounded: np.ndarray) -> float:
    move = np.max(np.abs(direction[bounded]), initial=0.0)
    return LONGEST_MOVE / move if move > 0 else np.inf


_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_lbfgs_init = jax.jit(_LBFGS.init)


@jax.jit
def _lbfgs_update(gradient: Any, state: Any, z: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer types
        return _LBFGS.update(gradient, state, z)


class LBFGS:
    """optax's L-BFGS directions, with a line search that steps back from failed points."""

    descends = True

    def __init__(self, bounded: np.ndarray) -> None:
        self._bounded = bounded
        self._last: Point | None = None
        self._state: Any = None

    def step(self, point: Point) -> Step:
        if not point.gradient.any():
            return None
        last, self._last = self._last, point
        if last is not None and (point.z - last.z) @ (point.gradient - last.gradient) > 0:
            update, self._state = _lbfgs_update(point.gradient, self._state, point.z)
            direction = -np.asarray(update, float)
            if direction @ point.gradient < 0:
                found = yield from line_search(point, direction, self._bounded)
                if found is not None:
                    return found
        _, self._state = _lbfgs_update(point.gradient, _lbfgs_init(point.z), point.z)
        steepest = -point.gradient / np.max(np.abs(point.gradient))
        return (yield from line_search(point, steepest / np.linalg.norm(steepest), self._bounded))


def line_search(start: Point, direction: np.ndarray, bounded: np.ndarray) -> Step:
    """A point that meets the Wolfe conditions, or else the best one found."""
    slope, longest = start.gradient @ direction, longest_step(direction, bounded)
    low, best, high, length = 0.0, start, np.inf, min(1.0, longest)
    for _ in range(40):
        trial = yield start.z + length * direction
        if trial.value < best.value and trial.value <= start.value + 1e-4 * length * slope:
            low, best = length, trial
            if trial.gradient @ direction >= 0.9 * slope or length >= longest:
                break
            length = min(4 * length, longest) if high == np.inf else (low + high) / 2
        else:
            # The minimum of the parabola through the two ends, kept well inside them.
            high, fall = length, -(best.gradient @ direction) * (length - low)
            if fall <= np.spacing(abs(best.value)):
                break
            share = fall / (2 * max(trial.value - best.value + fall, fall / 2))
            length = low + min(max(share, 0.1), 0.5) * (high - low)
        if high - low < 1e-2 * low:
            break
    return None if best is start else best


@dataclasses.dataclass(frozen=True)
class GaussNewton:
    """The Gauss-Newton optimiser with Levenberg-Marquardt damping, for sums of squares."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class EM:
    """The extended EM algorithm as the `optimizer` of `fit` or `fit_each`; see `em`."""

    accelerate: bool = True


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


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


@Compiled
def _optax_update(
    optimizer: _Static,
    loss: Loss,
    mode: GradientMode,
    state: Any,
    z: Any,
    value: Any,
    gradient: Any,
) -> Any:
    # An optimiser with a line search of its own gets the loss with the chosen kind of gradient.
    @jax.custom_jvp
    def value_fn(z: Any) -> Any:
        return loss(z)

    @value_fn.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        value, gradient = mode._differentiate(loss, *primals)
        return value, jnp.sum(gradient * tangents[0])

    transformation = optax.with_extra_args_support(optimizer.value)
    with jax.numpy_dtype_promotion("standard"):
        return transformation.update(
            gradient, state, z, value=value, grad=gradient, value_fn=value_fn
        )


class Optax:
    """Any optax optimiser. A move to a point where the model fails is halved until it does not."""

    descends = False
    _PATIENCE = 100

    def __init__(self, optimizer: Any, loss: Loss, mode: GradientMode, size: int) -> None:
        self._optimizer, self._state = optimizer, None
        self._update = functools.partial(_optax_update, _Static(optimizer), loss, mode, size=size)

    def step(self, point: Point) -> Step:
        if self._state is None:
            self._state = self._optimizer.init(jnp.asarray(point.z))
        random = np.random.default_rng(0)
        # A schedule may pause, and momentum may take a while to turn away from failing points.
        for attempt in range(self._PATIENCE):
            update, self._state = self._update(self._state, point.z, point.value, point.gradient)
            move = np.asarray(update, float)
            if not np.isfinite(move).all():
                break
            if attempt >= self._PATIENCE // 2:
                # The descent itself leads into failing points, so slide along their edge.
                move = move * random.integers(2, size=len(move))
            for halvings in range(10):
                if np.array_equal(z := point.z + move / 2**halvings, point.z):
                    break
                if np.isfinite((trial := (yield z)).value):
                    return trial
        return None
