"""What is known of a loss before it is explored: its coordinates, and what counts as small."""

from typing import Any, NamedTuple

import numpy as np

from jaxest._jax import numpy_for
from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Point
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import Loss
from jaxest._loss.problem import Problem


def noise_of(loss: Loss, point: Point, scale: Any, nat: Any, tol: Any) -> Any:
    """A change that rounding or the integrator's steps may cause, and that matters to no one."""
    xp = numpy_for(point.value)
    noise = xp.minimum(epsilon() ** (1 / 3) * scale, 0.005 * nat)
    noise = xp.maximum(noise, xp.maximum(tol * scale, 30 * epsilon() * abs(point.value)))
    if not (loss.integrates and loss.objective._is_squares):
        return noise
    is_left = point.value < 1e-11 * loss.magnitude(point.compared)  # The integrator's error alone.
    return xp.maximum(noise, xp.where(is_left, point.value, 0))


class LossScales(NamedTuple):
    """Changes in the loss are in its own units, and lengths are in those of `z`."""

    free: np.ndarray
    """Which coordinates may move."""
    bounded: np.ndarray
    """Which are logarithms or logits."""
    logit: np.ndarray
    walls: tuple[np.ndarray, np.ndarray]
    """The bounds of coordinates that are not transformed."""
    units: np.ndarray
    """A first idea of a large move along each."""
    scale: float
    """A large change."""
    nat: float
    """The change that is worth about one unit of log-likelihood."""
    small: float
    """The fit's tolerance."""
    noise: float
    is_exact: bool
    """Whether gradients come from autodiff."""

    @classmethod
    def of(
        cls, problem: Problem, point: Point, mode: GradientMode, tol: float, units: np.ndarray
    ) -> "LossScales":
        coordinates, scale = problem.coordinates, problem.scale(point)
        nat = problem.nat(point)
        noise = float(noise_of(problem.loss, point, scale, nat, tol))
        lower, upper = coordinates.lower, coordinates.upper
        endless = np.full(len(lower), np.inf)
        free, bounded = np.ones(len(lower), bool), coordinates.bounded
        walls = (-endless, endless) if coordinates.scaled else (lower, upper)
        changes = scale, nat, tol * scale, noise
        return cls(free, bounded, coordinates.logit, walls, units, *changes, mode._is_exact)

    def axis(self, index: int) -> np.ndarray:
        return (np.arange(len(self.free)) == index).astype(float)

    def inside(self, z: np.ndarray, start: np.ndarray) -> np.ndarray:
        """A move that would pass a wall ends just short of it."""
        lower, upper = self.walls
        wall = np.clip(z, lower, upper)
        return np.where(wall == z, z, wall + 1e-6 * (start - wall))
