"""The default optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxest._fitting.optimisers.stepping import Step, longest_step
from jaxest._fitting.problem.evaluation import Point
from jaxest._numerics.xla.compiled import Compiled, Standalone

_MEMORY = 30
_OWNER = Standalone({})


@Compiled
def _direction(gradient: Any, z: Any, memory: Any) -> tuple[Any, Any]:
    """optax's update, with its state as one vector in which zeros are the start."""
    import optax

    transformation = optax.scale_by_lbfgs(memory_size=_MEMORY)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer types
        start, unravel = ravel_pytree(transformation.init(z))
        update, state = transformation.update(gradient, unravel(start + memory[: len(start)]), z)
        changes = ravel_pytree(state)[0] - start
    return update, jnp.pad(changes, (0, len(memory) - len(changes)))


class LBFGS:
    """optax's L-BFGS directions, with a line search that steps back from failed points."""

    descends = True

    def __init__(self, bounded: np.ndarray) -> None:
        self._bounded = bounded
        self._last: Point | None = None
        z = np.zeros(len(bounded))
        self._state = self._blank = np.zeros((2 * _MEMORY + 4) * (len(z) + 1))
        self._direction = _direction.specialise(z, z, self._blank, owner=_OWNER)

    def step(self, point: Point) -> Step:
        if not point.gradient.any():
            return None
        last, self._last = self._last, point
        if last is not None and (point.z - last.z) @ (point.gradient - last.gradient) > 0:
            update, self._state = self._direction(point.gradient, point.z, self._state)
            direction = -np.asarray(update, float)
            if direction @ point.gradient < 0:
                found = yield from line_search(point, direction, self._bounded)
                if found is not None:
                    return found
        _, self._state = self._direction(point.gradient, point.z, self._blank)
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
