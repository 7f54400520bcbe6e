"""Following a valley's floor, to see whether a direction that looks flat is so."""

from typing import Literal, NamedTuple

import numpy as np

from jaxest._loss.evaluation import Point
from jaxest._optimise.convergence.scales import LossScales
from jaxest._optimise.lbfgs import LBFGS
from jaxest._optimise.stepping import Asking, Descending, Metric, lowest

_RISE = 2e-3
"""In nats: above the noise of a loss, and within the reach of a parabola."""
_FLAT_REACH, _SIGHT = 4.0, 30.0
"""In logarithms: how far a floor must be level to be flat, and how far a fall is looked for."""
_SOFT = 30
"""The ratio of a soft direction's sd to the least."""
_FAR = 0.25
"""A share of a parameter's value, over which a level floor is flat whatever follows."""
_FARTHEST = 1e9
"""In sds of the parameters one by one."""


class Floor(NamedTuple):
    shape: Literal["firm", "flat", "falling"]
    direction: np.ndarray
    """If it is firm, the loss has a curvature of one along it."""
    best: Point


def settle(point: Point, root: np.ndarray, enough: float, scales: LossScales) -> Asking[Point]:
    """Minimise along the columns of `root`, where the loss has a curvature of about one."""
    stepper = None
    for _ in range(15):
        if np.isinf(point.value) or np.sum((point.gradient @ root) ** 2) / 2 <= enough:
            break
        stepper = stepper or Descending(LBFGS(scales.bounded, patience=8), Metric.of(root))
        if (new := (yield from stepper.step(point))) is None:
            break
        point, gain = new, point.value - new.value
        if gain < enough:
            break
    return point


class _Trail:
    """One way along a valley's floor."""

    def __init__(
        self, centre: Point, tangent: np.ndarray, root: np.ndarray, scales: LossScales
    ) -> None:
        self.end, self._tangent, self._root, self._scales = centre, tangent, root, scales

    def longest_stride(self) -> float:
        return _FLAT_REACH / max(_logarithms(self._tangent, self._scales), 1e-300)

    def ahead(self, stride: float) -> Asking[Point]:
        scales, here = self._scales, self.end.z
        guess = yield scales.inside(here + stride * self._tangent, here)
        # The steep walls first. From high up on them, a step along a soft direction goes astray.
        lengths = np.linalg.norm(self._root / scales.units[:, None], axis=0)
        if not (steep := lengths < _SOFT * lengths.min(initial=np.inf)).all():
            guess = yield from settle(guess, self._root[:, steep], scales.noise, scales)
        return (yield from settle(guess, self._root, 1e-4 * scales.noise, scales))

    def go(self, point: Point, stride: float) -> None:
        self.end, self._tangent = point, (point.z - self.end.z) / stride

    def search(self, centre: Point, stride: float) -> Asking[Point]:
        """Go on while the floor is level or falls. A dip may lie just before its end."""
        best, noise, setbacks = self.end, self._scales.noise, 0
        for _ in range(30):
            stride = min(stride, self.longest_stride())
            point = yield from self.ahead(stride)
            has_fallen = best.value < centre.value - noise
            if point.value > best.value + (-noise if has_fallen else 20 * noise):
                if has_fallen or (setbacks := setbacks + 1) > 4:
                    break
                stride /= 3
                continue
            self.go(point, stride)
            best, stride = lowest(best, point), stride * (1 if setbacks else 7)
            if _logarithms(point.z - centre.z, self._scales) > _SIGHT or stride > _FARTHEST:
                break
        return best


def _logarithms(move: np.ndarray, scales: LossScales) -> float:
    return float(np.max(np.abs(move[scales.bounded]), initial=0))


def walk(
    centre: Point, direction: np.ndarray, stride: float, root: np.ndarray, scales: LossScales
) -> Asking[Floor]:
    """Move both ways in ever longer strides, settling along `root` after each.

    Args:
        centre: A point that has settled.
        direction: Of a length that is one sd where all else is held.
        stride: The first.
        root: As for `settle`.
        scales: Of the loss.
    """
    sizes = np.where(scales.bounded, 1, np.abs(centre.z) + np.abs(direction) + 1e-300)
    trails = [_Trail(centre, sign * direction, root, scales) for sign in (1, -1)]
    stride = min(stride, 0.02 / max(_logarithms(direction, scales), 1e-300))
    visible = max(_RISE * scales.nat, 10 * scales.noise)
    gone, best, tangent, last_bend, last_move = 0.0, centre, direction, 0.0, 0.0
    while True:
        up, down = (yield from trails[0].ahead(stride)), (yield from trails[1].ahead(stride))
        chord, rise = (up.z - down.z) / 2, (up.value + down.value) / 2 - centre.value
        move, best = float(np.max(np.abs(chord) / sizes)), lowest(best, up, down)
        tangent, gone = chord if move <= 0.02 or not gone else tangent, gone + stride
        # After a long level stretch, a sudden rise is only where the valley ends.
        is_parabola = rise > visible and 0.5 < last_bend * gone**2 / rise < 2
        if is_parabola or (visible < rise < np.inf and last_move < _FAR):
            for trail, end in zip(trails, (up, down), strict=True):
                if end.value < centre.value - scales.noise:
                    trail.go(end, stride)
                    best = yield from trail.search(centre, gone)
            return Floor("firm", chord / np.sqrt(2 * rise), best)
        for trail, end in zip(trails, (up, down), strict=True):
            if end.value <= centre.value + 2 * visible:
                trail.go(end, stride)
        is_far = _logarithms(chord, scales) >= _FLAT_REACH or gone > _FARTHEST
        if not -scales.noise <= rise <= visible or is_far:
            break
        growth = float(np.clip(np.sqrt(1.5 * visible / rise) - 1, 1, 7)) if rise > 0 else 7.0
        if move < _FAR:
            growth = min(growth, max(1.2 * _FAR / max(move, 1e-300) - 1, 1))
        last_bend, last_move = rise / gone**2, move
        stride = min(growth * gone, *(trail.longest_stride() for trail in trails))

    for trail in sorted(trails, key=lambda trail: trail.end.value):
        if gone <= _FARTHEST and (best.value >= centre.value - scales.noise or trail.end is best):
            best = lowest(best, (yield from trail.search(centre, stride)))
    falls = rise < -scales.noise or best.value < centre.value - 1e-2 * scales.nat
    return Floor("falling" if falls else "flat", tangent, best)
