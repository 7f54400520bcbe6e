"""Quasi-Newton steps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._lazy import optax
from jaxest._loss.evaluation import Point
from jaxest._optimise.stepping import Asking, Metric, NextPoint, longest_step

_MEMORY = 30


@Compiled
def _direction(gradient: Array, z: Array, memory: Array) -> tuple[Array, Array]:
    """optax's update, with its state as one vector in which zeros are the start."""
    transformation = optax.scale_by_lbfgs(memory_size=_MEMORY)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer types
        start, unravel = ravel_pytree(transformation.init(z))
        update, state = transformation.update(gradient, unravel(start + memory[: len(start)]), z)
        changes = ravel_pytree(state)[0] - start
    return update, jnp.pad(changes, (0, len(memory) - len(changes)))


class LBFGS:
    """optax's L-BFGS directions, with a line search that steps back from failed points."""

    def __init__(self, metric: Metric, bounded: np.ndarray, patience: int = 40) -> None:
        self._metric, self._bounded, self._patience = metric, bounded, patience
        self._place = self._stride = np.zeros(len(bounded))
        """Where it is, in the metric's unit steps, and the last step."""
        self._slopes = self._place
        self._state = self._blank = np.zeros((2 * _MEMORY + 4) * (len(bounded) + 1))
        self._direction = _direction.specialise(self._place, self._place, self._blank)

    def step(self, point: Point) -> NextPoint:
        slopes, last = self._metric.slopes(point.gradient), self._slopes
        if not slopes.any():
            return None
        self._slopes = slopes
        if self._stride @ (slopes - last) > 0:
            update, self._state = self._direction(slopes, self._place, self._state)
            if (direction := -np.asarray(update, float)) @ slopes < 0:
                found = yield from self._along(point, direction)
                if found is not None:
                    return found
        self._place = 0 * self._place
        _, self._state = self._direction(slopes, self._place, self._blank)
        if not self._metric.is_newtons:
            slopes = slopes / np.max(np.abs(slopes))
            slopes = slopes / np.linalg.norm(slopes)
        return (yield from self._along(point, -slopes))

    def _along(self, point: Point, direction: np.ndarray) -> NextPoint:
        move = self._metric.move(direction)
        found, length = yield from _line_search(point, move, self._bounded, self._patience)
        self._stride = length * direction
        self._place = self._place + self._stride
        return found if length else None


def _line_search(
    start: Point, direction: np.ndarray, bounded: np.ndarray, patience: int
) -> Asking[tuple[Point, float]]:
    """A point that meets the Wolfe conditions, or else the best one found, and how far it is."""
    slope, longest = start.gradient @ direction, longest_step(direction, bounded)
    low, best, high, length = 0.0, start, np.inf, min(1.0, longest)
    for _ in range(patience):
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
    return best, low
