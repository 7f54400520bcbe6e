"""Standard errors from the curvature at a minimum, and what the data cannot determine."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxest._fitting.problem.evaluation import Point
from jaxest._fitting.problem.gradients import (
    FiniteDifference,
    ForwardMode,
    GradientMode,
)
from jaxest._fitting.problem.problem import Problem
from jaxest._numerics.linalg.dense import epsilon

_INVOLVED = 1e-3
"""The weight in a flat direction above which a parameter counts as part of it."""


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """Everything is in natural units, over the entries of the vector of unknowns."""

    stderr: np.ndarray
    """Infinite for what the data do not determine, and NaN on a bound."""
    correlation: np.ndarray
    flat: np.ndarray
    """Directions, one per row, along which the loss does not change."""
    on_bound: np.ndarray
    """The bound on which an entry ended, or NaN."""
    dof: float
    """Infinite unless the noise level was estimated from the residuals."""
    per_nat: float
    """The change in the loss that is worth one unit of log-likelihood."""

    @property
    def rank(self) -> int:
        return len(self.stderr) - len(self.flat)


def assess(problem: Problem, best: Point, mode: GradientMode, curvature: bool) -> Uncertainty:
    evaluate = problem.evaluator(mode, curvature)
    best = evaluate(best.z)  # EM leaves no gradient.
    on_bound = _bounds_reached(problem, best, evaluate)
    inside = np.flatnonzero(np.isnan(on_bound))
    per_nat, dof = problem.objective._per_nat, np.inf
    if best.totals is not None:
        hessian, threshold = _gauss_newton(problem, best, mode, curvature)
    elif isinstance(mode, FiniteDifference):
        hessian, threshold = _twice_differenced(problem, best, mode, inside)
    else:
        hessian, threshold = _differenced(evaluate, best, inside, epsilon() ** 0.25)
    hessian = hessian[np.ix_(inside, inside)]

    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    firm = values > threshold
    if best.totals is not None and best.totals.unweighted:
        dof = float(best.totals.measurements - firm.sum())
        per_nat *= best.value / dof if dof > 0 else np.inf

    slopes = problem.coordinates.slopes(best.z)[:, inside] / scale
    root = slopes @ vectors[:, firm] / np.sqrt(values[firm])
    spread = np.linalg.norm(root, axis=1)
    flat = _separated(vectors[:, ~firm].T) @ slopes.T
    determined = ~flat.any(axis=0) & np.isnan(on_bound)
    with np.errstate(invalid="ignore", divide="ignore"):
        unit = np.where(determined[:, None], root / spread[:, None], np.nan)
        stderr = np.where(determined, spread * np.sqrt(per_nat), np.inf)
    correlation = np.where(np.outer(determined, determined), unit @ unit.T, np.nan)
    flat = np.array([row / row[np.flatnonzero(row)[0]] for row in flat if row.any()])
    stderr = np.where(np.isnan(on_bound), stderr, np.nan)
    return Uncertainty(stderr, correlation, flat.reshape(-1, len(stderr)), on_bound, dof, per_nat)


def _bounds_reached(
    problem: Problem, best: Point, evaluate: Callable[[np.ndarray], Point]
) -> np.ndarray:
    """A parameter is on a bound if it has a say in the loss, yet the bound itself is no worse."""
    coordinates = problem.coordinates
    values = coordinates.natural(best.z)
    lower, upper = np.asarray(coordinates.lower), np.asarray(coordinates.upper)
    nearer = np.where(values - lower <= upper - values, lower, upper)
    reached = np.full(len(values), np.nan)
    slack = epsilon() ** 0.5 * problem.scale(best)

    def rise(index: Any, position: float) -> float:
        z = best.z.copy()
        z[index] = position
        return evaluate(z).value - best.value

    for index in np.flatnonzero(np.isfinite(nearer)):
        here, edge, away = best.z[index], nearer[index], problem.start[index]
        if coordinates.scaled:
            towards = 15 if np.isfinite(lower[index]) and edge == upper[index] else -15
            edge, away = here + towards, away if abs(away - here) > 15 else here - towards
        if abs(rise(index, edge)) <= slack < rise(index, away):
            reached[index] = nearer[index]
    return reached


def _gauss_newton(
    problem: Problem, best: Point, mode: GradientMode, has_curvature: bool
) -> tuple[np.ndarray, float]:
    """The Hessian without the residuals' own curvature, and the eigenvalue that counts as zero."""
    modes, threshold = [mode if has_curvature else ForwardMode()], 100 * len(best.z) * epsilon()
    if isinstance(mode, FiniteDifference):
        modes, threshold = mode._both_ways(epsilon() ** (1 / 3)), 100 * epsilon() ** (2 / 3)
    curvatures: Any = [problem.evaluator(way, curvature=True)(best.z).curvature for way in modes]
    return np.nan_to_num(np.mean(curvatures, axis=0), nan=0, posinf=0, neginf=0), threshold


def _twice_differenced(
    problem: Problem, best: Point, mode: FiniteDifference, inside: np.ndarray
) -> tuple[np.ndarray, float]:
    """The Hessian from values alone. Two steps are extrapolated, and their gap shows its error."""

    def with_step(step: float) -> tuple[np.ndarray, float]:
        ways = [problem.evaluator(way) for way in mode._both_ways(step)]

        def evaluate(z: np.ndarray) -> Point:
            points = [way(z) for way in ways]
            return Point.of(z, points[0].value, np.mean([p.gradient for p in points], axis=0))

        return _differenced(evaluate, best, inside, step)

    (fine, threshold), (coarse, _) = (with_step(k * epsilon() ** 0.22) for k in (1, 2))
    scale = np.sqrt(np.abs(np.diag(fine)))
    scale = np.where(scale > 0, scale, np.inf)
    error = np.max(np.abs(fine - coarse) / np.outer(scale, scale), initial=0)
    return fine + (fine - coarse) / 3, max(threshold, min(float(error), 1e-2))


def _differenced(
    evaluate: Callable[[np.ndarray], Point], best: Point, inside: np.ndarray, step: float
) -> tuple[np.ndarray, float]:
    """The Hessian by central differences of gradients, which needs no new compilation."""
    hessian = np.zeros((len(best.z),) * 2)
    for index in inside.tolist():
        move = np.zeros(len(best.z))
        move[index] = step * max(1.0, abs(best.z[index]))
        ends = [
            point
            for point in (evaluate(best.z + move), evaluate(best.z - move))
            if np.isfinite(point.value)
        ]
        if ends:
            one, other = [*ends, best][:2]
            hessian[index, inside] = ((one.gradient - other.gradient) / (one.z - other.z)[index])[
                inside
            ]
    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale = np.where(scale > 0, scale, np.inf)
    # Its asymmetry shows its error, and a curved valley's floor bends with the gradient left.
    asymmetry = np.max(np.abs(hessian - hessian.T) / np.outer(scale, scale), initial=0)
    unfinished = (
        np.linalg.norm(best.gradient / scale) * np.median(1 / scale[inside]) if len(inside) else 0
    )
    threshold = max(10 * epsilon() ** 0.5, min(3 * asymmetry + 3 * unfinished, 1e-2))
    return (hessian + hessian.T) / 2, float(threshold)


def _separated(directions: np.ndarray) -> np.ndarray:
    """The same span in reduced row echelon form, so that each row involves few parameters."""
    rows = directions.copy()
    for index in range(len(rows)):
        row, column = divmod(int(np.argmax(np.abs(rows[index:]))), rows.shape[1])
        rows[[index, index + row]] = rows[[index + row, index]]
        pivot = rows[index] / rows[index, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[index] = pivot
    return np.where(np.abs(rows) > _INVOLVED, rows, 0)
