"""A Hessian from differences of the gradient, and the steps that it suggests."""

from typing import NamedTuple

import numpy as np

from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Point
from jaxest._optimise.convergence.differences import Probe, probe
from jaxest._optimise.convergence.scales import LossScales
from jaxest._optimise.stepping import Asking

_MOST_DIRECTIONS = 30
_MOST_NEGLECTED = 0.1
"""A share of the curvature, and so twice that of a standard error."""


class Hessian(NamedTuple):
    """Differences of the gradient along some orthonormal directions."""

    point: Point
    basis: np.ndarray
    """The directions, in rows."""
    probes: list[Probe]
    scales: LossScales

    @property
    def widths(self) -> np.ndarray:
        """The sd along each direction, or where there is no curvature, a guess."""
        bends = np.abs([found.bend for found in self.probes])
        guess = np.abs(self.basis) @ self.scales.units
        guess *= np.sqrt(self.scales.nat / self.scales.scale)
        return np.where(bends > 0, np.sqrt(self.scales.nat / np.maximum(bends, 1e-280)), guess)

    @property
    def slopes(self) -> np.ndarray:
        """The slopes along the basis, free of the bias of a gradient by finite differences."""
        if self.scales.is_exact:
            return self.basis @ self.point.gradient
        return np.array([found.slope for found in self.probes])

    def at_wall(self) -> np.ndarray:
        """The side, -1 or 1, on which each direction is an axis that is pressed against a bound."""
        if self.basis.shape[0] < self.scales.free.sum():
            return np.zeros(len(self.basis))
        axes, widths = np.argmax(self.basis, axis=1), self.widths
        z, (lower, upper) = self.point.z[axes], (wall[axes] for wall in self.scales.walls)
        target = z - self.slopes * widths**2 / self.scales.nat
        low = (z - lower < 1e-2 * widths) & (target - lower < 1e-3 * widths)
        high = (upper - z < 1e-2 * widths) & (upper - target < 1e-3 * widths)
        return np.where(low, -1.0, np.where(high, 1.0, 0.0))

    def modes(self, chosen: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The eigenvalues and vectors for steps of `widths`, and the least value that is sure."""
        basis, sizes = self.basis[chosen], widths[chosen]
        products = np.array([found.product for found in self.probes]).reshape(self.basis.shape)
        matrix = basis @ products[chosen].T * sizes[:, None] * sizes[None] / self.scales.nat
        matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
        errors = [found.error for found, used in zip(self.probes, chosen, strict=True) if used]
        error = max(np.max(np.abs(matrix - matrix.T), initial=0), min(max(errors or [0]), 1) ** 2)
        # The floor of a curved valley bends with the gradient that is left.
        unfinished = np.linalg.norm(self.slopes[chosen] * sizes) / self.scales.nat
        sure = min(max(3 * epsilon() ** 0.35, 300 * error, 3 * unfinished), 3e-2)
        return *np.linalg.eigh((matrix + matrix.T) / 2), float(sure)

    def newton(self) -> tuple[np.ndarray, np.ndarray]:
        """A root and its slopes as in `Curvature`, made safe to step by where that is not known."""
        widths, slopes, nat = self.widths, self.slopes, self.scales.nat
        moving, bounded = self.at_wall() == 0, np.abs(self.basis) @ self.scales.bounded > 0.5
        # Far out on a plateau, steps would only lead further, to no purpose.
        moving &= ~(bounded & (np.abs(slopes) < 1e-6 * self.scales.small) & (widths > 1e3))
        # A logarithm with little curvature would otherwise take the whole of a step.
        ridge = np.where(bounded, np.abs(slopes) / 2, 0) * widths**2 / nat
        widths = widths / np.sqrt(np.maximum(ridge, 1))
        known = moving & np.array([found.bend != 0 for found in self.probes], bool) & (ridge <= 1)
        values, vectors, sure = self.modes(known, widths)
        steps = np.eye(len(widths))
        floor = min(sure, 1e-4) / 100
        steps[np.ix_(known, known)] = vectors / np.sqrt(np.maximum(np.abs(values), floor))
        steps = steps[:, moving] * widths[:, None] / np.sqrt(nat)
        return self.basis.T @ steps, slopes @ steps


def from_first_derivatives(point: Point, scales: LossScales) -> Asking[Hessian | None]:
    """The point's own curvature, unless differences find a direction in which it is off.

    Power iteration looks for the direction in which the residuals' own curvature counts most.
    """
    if point.curvature is None or not scales.is_exact:
        return None
    basis = np.eye(len(point.z))[scales.free]
    sizes = np.sqrt(np.abs(basis @ np.diag(point.curvature))) + 1e-300
    values, vectors = np.linalg.eigh(basis @ point.curvature @ basis.T / np.outer(sizes, sizes))
    if not values[0] > 1e-6:
        return None
    root = basis.T @ (vectors / np.sqrt(values) / sizes[:, None])
    tried = np.random.default_rng(0).normal(size=len(basis))
    for _ in range(3):
        tried /= np.linalg.norm(tried)
        length = float(np.linalg.norm(direction := root @ tried))
        step = epsilon() ** 0.19 * length * np.sqrt(scales.nat)
        found = yield from probe(point, direction / length, step, scales)
        tried = length * found.product @ root - tried
        if not (found.is_regular and 0 < np.linalg.norm(tried) < _MOST_NEGLECTED):
            return None
    parts = basis @ point.curvature, sizes**2, basis @ point.gradient
    return Hessian(
        point, basis, [Probe(0.0, *own, 0.0) for own in zip(*parts, strict=True)], scales
    )


def along_axes(point: Point, widths: np.ndarray | None, scales: LossScales) -> Asking[Hessian]:
    """The whole Hessian. `widths` are those found last, if any."""
    if widths is None:
        is_known = scales.bounded | (scales.units != 1)
        widths = 0.1 * np.where(is_known, scales.units, np.maximum(np.abs(point.z), 1))
    probes, basis = [], np.eye(len(point.z))[scales.free]
    share = epsilon() ** (0.19 if scales.is_exact else 0.1)
    for direction in basis:
        probes.append((yield from probe(point, direction, share * widths @ direction, scales)))
    return Hessian(point, basis, probes, scales)


def along_a_few(point: Point, scales: LossScales) -> Asking[Hessian]:
    """The Hessian on a Krylov space, for a loss of many unknowns."""
    stray = np.random.default_rng(0).normal(size=len(point.z))
    basis: list[np.ndarray] = []

    def extend(vector: np.ndarray) -> None:
        rest = vector = vector * scales.free
        for _ in range(2 if basis else 0):
            rest = rest - np.transpose(basis) @ (basis @ rest)
        if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(vector) and len(basis) < _MOST_DIRECTIONS:
            basis.append(rest / np.linalg.norm(rest))

    # The gradient alone would keep to any symmetry of a saddle.
    extend(point.gradient)
    extend(stray)
    probes: list[Probe] = []
    while len(probes) < len(basis):
        step = probes[-1].step if probes else epsilon() ** 0.25
        probes.append((yield from probe(point, basis[len(probes)], step, scales)))
        extend(probes[-1].product)
    return Hessian(point, np.array(basis), probes, scales)
