"""Judging whether a point is a minimum, by how much lower the loss could still go."""

from typing import NamedTuple

import numpy as np

from jaxest._loss.evaluation import Point
from jaxest._optimise.convergence.curvature import Curvature, explore
from jaxest._optimise.convergence.hessian import along_a_few, along_axes, from_first_derivatives
from jaxest._optimise.convergence.scales import LossScales
from jaxest._optimise.stepping import Asking, Metric, longest_step, lowest

FEW, _MANY = 30, 300
"""Unknowns up to which the whole Hessian is measured at every look, and at the last."""


class Finding(NamedTuple):
    remaining: float
    """How much lower than `best` the loss is expected to go."""
    best: Point
    metric: Metric | None = None
    """In which to go on."""
    widths: np.ndarray | None = None
    is_minimum: bool = False
    curvature: Curvature | None = None
    """At a minimum, unless the unknowns are very many."""
    has_escaped: bool = False
    """Whether `best` lies where no gradient would have led."""


def _polish(
    point: Point, root: np.ndarray, slopes: np.ndarray, scales: LossScales
) -> Asking[tuple[Point, float]]:
    """A few of Newton's steps, and the fall that is still expected after them."""
    for _ in range(4):
        expected = float(slopes @ slopes) / 2
        share, new = min(1.0, longest_step(root @ slopes, scales.bounded)), point
        for length in share, share / 4, share / 16, share / 256:
            if length * expected < 1e-4 * scales.small:
                break
            trial = yield scales.inside(point.z - length * root @ slopes, point.z)
            if (new := lowest(point, trial)) is not point:
                break
        if new is point:
            break
        gain = point.value - new.value
        point, slopes = new, slopes + (new.gradient - point.gradient) @ root
        if gain > scales.noise:
            break
    return point, float(slopes @ slopes) / 2


def _along_kinks(point: Point, root: np.ndarray, scales: LossScales) -> Asking[tuple[Point, float]]:
    """Where the gradient jumps, what counts is the shortest mix of those on all sides."""
    from scipy.optimize import nnls

    unit, reach = np.sqrt(scales.nat), scales.noise / np.sqrt(scales.nat)
    sides, target = [point.gradient @ root / unit], np.r_[np.zeros(root.shape[1]), 1]
    for _ in range(15 * root.shape[1] + 15):
        weights = nnls(np.vstack([np.transpose(sides), np.ones(len(sides))]), target)[0]
        slopes = unit * weights @ np.array(sides) / max(weights.sum(), 1e-300)
        if (expected := float(slopes @ slopes) / 2) <= scales.noise / 10:
            break
        length = min(1.0, longest_step(root @ slopes, scales.bounded))
        while True:
            trial = yield scales.inside(point.z - length * root @ slopes, point.z)
            is_near = length * np.linalg.norm(slopes) < reach
            if is_near or trial.value < point.value - 0.2 * length * expected:
                break
            length /= 3
        if np.isinf(trial.value):
            break
        if not is_near:
            point, sides = trial, []
        elif trial.value < point.value - 0.2 * length * expected:
            point = trial
        elif any(np.allclose(trial.gradient @ root / unit, side, 1e-3, 0) for side in sides):
            break  # The loss jumps, or the gradient is wrong.
        sides = [*sides[-2 * root.shape[1] :], trial.gradient @ root / unit]
    return point, expected


def examine(
    point: Point, widths: np.ndarray | None, scales: LossScales, enough: float, is_stuck: bool
) -> Asking[Finding]:
    """Whether no more than `enough` can be gained, once Newton's method has had its say.

    Args:
        point: The best so far.
        widths: Those of the last finding.
        scales: Of the loss.
        enough: A fall in the loss.
        is_stuck: Whether the optimiser can get no further, perhaps for a kink.
    """
    size = scales.free.sum()
    if not size:
        return Finding(0.0, point, is_minimum=True)
    hessian = (yield from from_first_derivatives(point, scales)) if size > FEW else None
    if size > FEW and hessian is None:
        part = yield from along_a_few(point, scales)
        best, remaining = yield from _polish(point, *part.newton(), scales)
        if remaining > enough or best.value < point.value - scales.noise:
            return Finding(remaining, best)
        if size > _MANY:
            lower = (yield from explore(part, best, hurried=True)).best
            escaped = lower.value < best.value - scales.noise
            return Finding(remaining, lower, is_minimum=not escaped, has_escaped=escaped)

    hessian = hessian or (yield from along_axes(point, widths, scales))
    (root, slopes), widths = hessian.newton(), hessian.widths @ hessian.basis
    best, remaining = yield from _polish(point, root, slopes, scales)
    if (walls := hessian.at_wall() @ hessian.basis).any():
        z = scales.inside(best.z + walls * widths, best.z)
        best = lowest(best, (yield z))

    def has_moved() -> bool:
        return best.value < point.value - scales.noise

    kinked = is_stuck and remaining > enough and not has_moved() and scales.is_exact
    if kinked:
        best, remaining = yield from _along_kinks(best, root, scales)
    if has_moved() or (remaining > enough and not is_stuck):
        return Finding(remaining, best, Metric.of(root), widths)

    curvature = yield from explore(hessian, best, hurried=True)
    if curvature.best.value < best.value - scales.noise:
        return Finding(remaining, curvature.best, has_escaped=True)
    if not kinked:
        slopes = curvature.slopes + (curvature.best.gradient - best.gradient) @ curvature.root
        best, remaining = yield from _polish(curvature.best, curvature.root, slopes, scales)
    if remaining > enough or has_moved():
        complete = curvature.root.shape[1] == root.shape[1]
        return Finding(remaining, best, Metric.of(curvature.root if complete else root), widths)
    return Finding(remaining, best, None, widths, True, curvature)
