"""Standard errors from the curvature at a minimum, and what the data cannot determine."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxest._fitting.objectives.least_squares import SumOfSquares
from jaxest._fitting.problem.evaluation import Point
from jaxest._fitting.problem.gradients import ForwardMode, GradientMode, ReverseMode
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
    if isinstance(problem.objective, SumOfSquares):
        hessian, threshold = _gauss_newton(problem, best, mode if curvature else ForwardMode())
    else:
        exact = mode if isinstance(mode, ForwardMode) else ReverseMode()
        hessian, threshold = _differenced(problem.evaluator(exact), best, inside)
    hessian = hessian[np.ix_(inside, inside)]

    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    firm = values > threshold
    if (
        isinstance(problem.objective, SumOfSquares)
        and (totals := problem.totals(best.z)).unweighted
    ):
        dof = float(totals.measurements - firm.sum())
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
    slack = epsilon() ** 0.5 * problem.scale(best.value)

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


def _gauss_newton(problem: Problem, best: Point, mode: GradientMode) -> tuple[np.ndarray, float]:
    """The Hessian without the residuals' own curvature, and the eigenvalue that counts as zero."""
    mode = mode if isinstance(mode, ForwardMode | ReverseMode) else ForwardMode()
    curvature = problem.evaluator(mode, curvature=True)(best.z).curvature
    assert curvature is not None
    return np.nan_to_num(curvature, nan=0, posinf=0, neginf=0), 100 * len(best.z) * epsilon()


def _differenced(
    evaluate: Callable[[np.ndarray], Point], best: Point, inside: np.ndarray
) -> tuple[np.ndarray, float]:
    """The Hessian by central differences of exact gradients, which needs no new compilation."""
    hessian = np.zeros((len(best.z),) * 2)
    for index in inside.tolist():
        move = np.zeros(len(best.z))
        move[index] = epsilon() ** 0.25 * max(1.0, abs(best.z[index]))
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
