"""Looking along a line by values alone, where derivatives say little or nothing."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxest._loss.evaluation import Point
from jaxest._optimise.convergence.scales import LossScales
from jaxest._optimise.stepping import Asking, lowest

_LOGARITHMIC = np.array([0.5, 2, 4, 8, 16, 32, 64, 256, 1024])
_TOGETHER = np.array([1, 2, 4, 8, 12, 16, 20, 24, 28, 32, 40, 64])
_OUTWARDS = 10.0 ** np.array([-2, -1, -0.3, 0.3, 1, 2, 4, 6, 9, 12, 18, 30, 60, 150])
_INWARDS = np.array([0.99, 0.9, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 1e-8, 1e-12, 0])


class Outlook(NamedTuple):
    trend: Literal["falls", "rises", "level"]
    best: Point
    change: float
    """The greatest rise that was met while the loss was level."""
    edge: Point | None = None
    """Where it has risen clearly, but not much more."""


def _places(here: float, sign: int, index: int, scales: LossScales) -> np.ndarray:
    if scales.bounded[index]:
        places = here + sign * _LOGARITHMIC
    elif here * sign < 0:
        places = np.r_[here * _INWARDS, -here * _OUTWARDS]
    else:
        places = here + sign * (abs(here) or scales.units[index]) * _OUTWARDS
    wall = scales.walls[sign > 0][index]
    inside = places[sign * (wall - places) > 0]
    return np.r_[inside, wall + 1e-9 * (here - wall)] if len(inside) < len(places) else inside


def _between(near: float, far: float, is_logarithm: bool) -> float:
    if is_logarithm or near * far <= 0:
        return (near + far) / 2
    return float(np.sign(near) * np.sqrt(abs(near)) * np.sqrt(abs(far)))


def look(point: Point, index: int, sign: int, scales: LossScales) -> Asking[Outlook]:
    """Look along an axis, up to where the loss changes. A dip may lie before a steep rise."""

    def at(place: float) -> np.ndarray:
        return np.where(np.arange(len(point.z)) == index, place, point.z)

    best, near, change = point, float(point.z[index]), 0.0
    for far in _places(near, sign, index, scales):
        trial = yield at(far)
        if best.value < point.value - scales.noise:
            if trial.value >= best.value - scales.noise:
                break
        elif trial.value > point.value + scales.noise:
            for _ in range(14 if near != point.z[index] else 0):
                if abs(far - near) < (0.5 if scales.bounded[index] else 0.3 * abs(far)):
                    break
                middle = yield at(place := _between(near, far, scales.bounded[index]))
                if middle.value < point.value - scales.noise:
                    return Outlook("falls", middle, change)
                if middle.value > point.value + scales.noise:
                    is_clear = middle.value > point.value + scales.nat or np.isinf(trial.value)
                    far, trial = place, middle if is_clear else trial
                else:
                    near = place
            # So far out, a failure is one of arithmetic.
            if np.isfinite(trial.value) or near == point.z[index]:
                return Outlook("rises", best, change, trial)
            break
        if trial.value < best.value - 1e-3 * scales.small:
            best = trial
        near, change = far, max(change, trial.value - point.value)
    return Outlook("falls" if best.value < point.value - scales.noise else "level", best, change)


def look_together(point: Point, axes: Sequence[int], scales: LossScales) -> Asking[Outlook]:
    """Look along several axes at once, as factors of a product that all start at zero need.

    Each pair of axes is moved both the same way and opposite ways.
    """
    order = np.arange(len(axes))
    patterns = [1 - 2 * (order >> bit & 1) for bit in range((len(axes) - 1).bit_length() + 1)]
    here, bounded = point.z[axes], scales.bounded[axes]
    size = np.maximum(scales.units[axes], np.abs(here))
    best, change = point, 0.0
    for signs in patterns + [-pattern for pattern in patterns]:
        for stride, power in zip(
            _TOGETHER, (-9, -6, -4, -2, -1, 0, 2, 4, 8, 12, 15, 18), strict=True
        ):
            z = point.z.copy()
            z[axes] += signs * np.where(bounded, stride, size * 10.0**power)
            trial = yield scales.inside(z, point.z)
            if best.value < point.value - scales.noise and trial.value >= best.value:
                break
            best = lowest(best, trial)
            if np.isinf(trial.value):
                break
            change = max(change, trial.value - point.value)
            if trial.value > point.value + scales.nat:
                break
        if best.value < point.value - scales.noise:
            return Outlook("falls", best, change)
    return Outlook("rises" if change > scales.noise else "level", point, change)


def width(point: Point, index: int, large: float, scales: LossScales) -> Asking[float | None]:
    """The rough distance along an axis over which the loss changes by `large`, if it does."""
    step, short, long = 0.03 * scales.units[index], 0.0, np.inf
    for _ in range(14):
        changes = []
        for sign in 1, -1:
            z = scales.inside(point.z + sign * step * scales.axis(index), point.z)
            changes.append(((yield z).value - point.value) / large)
        if 1e-3 <= (change := max(map(abs, changes))) <= 1e-1:
            up, down = changes
            return step / max(abs(up - down) / 2, float(np.sqrt(abs(up + down) / 2)))
        short, long = (step, long) if change < 1e-3 else (short, step)
        if long < 2 * short:
            return long
        step *= float(np.clip(np.sqrt(1e-2 / max(change, 1e-300)), 1e-4, 1e6))
        step = step if short < step < long else float(np.sqrt(short * long))
    return long if short and long < np.inf else None


def joint_share(
    point: Point, ratios: np.ndarray, large: float, scales: LossScales
) -> Asking[float]:
    """The power of `ratios` by which all units can grow before the loss changes by `large`.

    It is about one for terms of a sum. Of a product of small factors, each alone needs to grow far
    more than they do together.
    """
    low, high, moving = 0.0, 1.0, ratios > 1
    for share in 1 - np.log(30) / np.log(ratios.max()), *[None] * 7:
        middle = (low + high) / 2 if share is None else share
        trial = yield point.z + moving * scales.units * ratios**middle
        if abs(trial.value - point.value) > large:
            high = middle
        elif share is not None:
            return 1.0
        else:
            low = middle
    return low
