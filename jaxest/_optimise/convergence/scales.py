"""What is known of a loss before it is explored: its coordinates, and what counts as small."""

from typing import NamedTuple

import numpy as np

from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Point
from jaxest._loss.gradients import GradientMode
from jaxest._loss.problem import Problem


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
    """A change that rounding or the integrator's steps may cause, and that matters to no one."""
    is_exact: bool
    """Whether gradients come from autodiff."""

    @classmethod
    def of(
        cls, problem: Problem, point: Point, mode: GradientMode, tol: float, units: np.ndarray
    ) -> "LossScales":
        coordinates, scale = problem.coordinates, problem.scale(point)
        nat = problem.nat(point)
        noise = min(epsilon() ** (1 / 3) * scale, 0.005 * nat)
        noise = max(noise, tol * scale, 30 * epsilon() * abs(point.value))
        if problem.integrates and 0 < point.value < 1e-11 * problem.magnitude(point):
            noise = max(noise, point.value)  # All that is left is the integrator's error.
        lower, upper = coordinates.lower, coordinates.upper
        endless = np.full(len(lower), np.inf)
        free, bounded = np.ones(len(lower), bool), coordinates.bounded
        logit = bounded & np.isfinite(lower) & np.isfinite(upper)
        walls = (-endless, endless) if coordinates.scaled else (lower, upper)
        changes = scale, nat, tol * scale, noise
        return cls(free, bounded, logit, walls, units, *changes, mode._is_exact)

    def axis(self, index: int) -> np.ndarray:
        return (np.arange(len(self.free)) == index).astype(float)

    def inside(self, z: np.ndarray, start: np.ndarray) -> np.ndarray:
        """A move that would pass a wall ends just short of it."""
        lower, upper = self.walls
        wall = np.clip(z, lower, upper)
        return np.where(wall == z, z, wall + 1e-6 * (start - wall))
