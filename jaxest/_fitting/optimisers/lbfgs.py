"""The default optimiser."""

from typing import Any

import jax
import numpy as np
import optax

from jaxest._fitting.optimisers.stepping import Step, longest_step
from jaxest._fitting.problem.evaluation import Point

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
