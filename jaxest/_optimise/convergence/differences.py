"""The change of the gradient along a direction, by differences whose step is found and checked.

The step is a small share of a standard error, whatever the size of the parameter. It is too long
if the gradient bends within it, and too short if noise does; either shows in the same check.
"""

from typing import NamedTuple

import numpy as np

from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Point
from jaxest._optimise.convergence.scales import LossScales
from jaxest._optimise.stepping import Asking

STRAIGHT, CROOKED = 5e-3, 0.1


class Probe(NamedTuple):
    step: float
    product: np.ndarray
    """The Hessian times the direction."""
    bend: float
    """The second derivative along the direction."""
    slope: float
    """The first, from values alone."""
    error: float
    """How unlike the gradient's changes in the two halves of the step are."""
    sag: float = 0.0
    """The second difference of the values. A step that leaps a whole valley shows only here."""

    @property
    def is_regular(self) -> bool:
        return self.bend != 0 and self.error < CROOKED


def _differences(point: Point, direction: np.ndarray, step: float) -> Asking[Probe]:
    """Central ones; where the model fails on one side, two steps to the other."""
    ahead = point.z + step * direction
    step = float((ahead - point.z) @ direction / (direction @ direction)) or step
    up, down = (yield ahead), (yield point.z - step * direction)
    points, weights = (down, point, up), np.array([-0.5, 0, 0.5])
    if np.isinf(up.value) != np.isinf(down.value):
        near, sign = (up, 1) if np.isinf(down.value) else (down, -1)
        points = point, near, (yield point.z + 2 * sign * step * direction)
        weights = sign * np.array([-1.5, 2, -0.5])
    if any(np.isinf(p.value) for p in points):
        return Probe(step, 0 * direction, np.inf, 0.0, np.inf)
    changes = np.array([p.gradient - point.gradient for p in points])
    product = weights @ changes / step
    bend, odd = float(product @ direction), float([0.5, -1, 0.5] @ changes @ direction) / step
    slope = float(weights @ [p.value - point.value for p in points]) / step
    sag = abs(points[0].value - 2 * points[1].value + points[2].value)
    return Probe(step, product, bend, slope, abs(odd / bend) if bend else np.inf, sag)


def probe(point: Point, direction: np.ndarray, step: float, scales: LossScales) -> Asking[Probe]:
    """A probe along a direction of length one, from a guess at its step."""
    share = epsilon() ** 0.19 if scales.is_exact else max(epsilon() ** 0.1, 0.03)  # of an sd
    shortest = 30 * epsilon() * float(np.abs(point.z) @ np.abs(direction))
    curved = float(np.max(np.abs(direction[scales.bounded]), initial=0))
    longest = 2 * share / curved if curved else np.inf
    short, long = 0.0, np.inf

    def size(found: Probe) -> float:
        """The step in sds."""
        sag = found.sag if found.sag > 30 * scales.noise else 0
        return float(np.sqrt(max(abs(found.bend) * found.step * found.step, sag) / scales.nat))

    for _ in range(12):
        step = max(min(step, longest), shortest)
        found = yield from _differences(point, direction, step)
        if not (found.product.any() or found.slope or size(found) or point.gradient @ direction):
            return found
        if size(found) > min(20 * share, 0.3):
            long, factor = step, max(share / size(found), 1e-4 if found.bend < np.inf else 1e-2)
        elif size(found) < share / 10:
            short, factor = step, min(share / max(size(found), 1e-300), 1e4)
        else:
            break
        if long < 4 * short or short >= longest or long <= shortest:
            break
        step = step * factor if short < step * factor < long else float(np.sqrt(short * long))

    first = found
    for factor in 0.1, 10, 100, 1000:
        step = factor * first.step
        if found.error < STRAIGHT or factor * size(first) > 1 or step * curved > 0.3:
            break
        if step >= shortest:
            other = yield from _differences(point, direction, step)
            found = other if other.error < found.error else found

    # At a kink, what stands for the curvature is its mean over a standard error or so.
    # A jump adds the same to the sag of every step, and says nothing of that length.
    wide = found._replace(sag=0.0)
    for _ in range(12 if found.error >= CROOKED else 0):
        if 1 < size(wide) < 2.5:
            return wide._replace(error=found.error)
        step = wide.step * float(np.clip(1.6 / max(size(wide), 1e-300), 0.1, 30))
        if not 0 < wide.bend < np.inf or step * curved > 1:
            break
        wide = yield from _differences(point, direction, step)
        wide = wide._replace(sag=max(wide.sag - found.sag, 0))
    return found if np.isfinite(found.bend) else found._replace(bend=0.0)
