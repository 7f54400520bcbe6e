"""Judging whether a point is a minimum, by how much lower the loss could still go.

Small steps or a small gradient prove nothing: both also occur in a narrow valley and on the
plateau next to a bound. So the curvature is measured, and the steps it suggests are tried.
"""

from collections.abc import Generator

import numpy as np

from jaxest._fitting.optimisers.stepping import longest_step
from jaxest._fitting.problem.evaluation import Point

_MOST_DIRECTIONS = 30


def examine(
    point: Point, bounded: np.ndarray, probe: float
) -> Generator[np.ndarray, Point, tuple[float, Point]]:
    """The decrease that remains, and the best point met on the way."""
    if not point.gradient.any():
        return 0.0, point
    basis, curvature = yield from _curvature(point, probe)
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    slopes = vectors.T @ (basis @ point.gradient / scale)
    # Eigenvalues below the error of the differences belong to flat directions.
    lengths = slopes / np.maximum(np.abs(values), probe / 10 if point.curvature is None else 1e-12)
    newton = -basis.T @ (vectors @ lengths / scale)
    share = min(1.0, longest_step(newton, bounded))
    predicted = share * (1 - share / 2) * float(slopes @ lengths)

    best = point
    for length in (share, share / 4, share / 16):
        trial = yield point.z + length * newton
        if trial.value < best.value:
            best = trial
            break
    if len(basis) == len(point.z):
        # On a plateau the loss falls ever faster with the distance from the bound.
        for index in np.flatnonzero(bounded & (np.diag(curvature) < 0) & (point.gradient != 0)):
            for distance in (2, 4, 8, 12, 16, 24, 32):
                trial = yield point.z - distance * np.sign(point.gradient[index]) * basis[index]
                best = min(best, trial, key=lambda p: p.value)
    return max(predicted, point.value - best.value), best


def _curvature(
    point: Point, probe: float
) -> Generator[np.ndarray, Point, tuple[np.ndarray, np.ndarray]]:
    """The Hessian in an orthonormal basis: the axes, or a Krylov space if they are too many."""
    size = len(point.z)
    if point.curvature is not None:
        return np.eye(size), point.curvature
    whole = size <= _MOST_DIRECTIONS
    basis = list(np.eye(size)) if whole else [point.gradient / np.linalg.norm(point.gradient)]
    products: list[np.ndarray] = []
    while len(products) < len(basis):
        direction = basis[len(products)]
        step = probe * max(1.0, float(np.abs(point.z) @ direction**2))
        product = np.zeros(size)
        for signed in (step, -step):
            trial = yield point.z + signed * direction
            if np.isfinite(trial.value):
                product = (trial.gradient - point.gradient) / signed
                break
        products.append(product)
        if not whole and len(basis) < _MOST_DIRECTIONS:
            rest = product
            for _ in range(2):
                rest = rest - np.transpose(basis) @ (basis @ rest)
            if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(product):
                basis.append(rest / np.linalg.norm(rest))
    curvature = np.array(basis) @ np.transpose(products)
    return np.array(basis), (curvature + curvature.T) / 2
