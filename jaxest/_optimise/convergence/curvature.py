"""The one curvature behind "converged", the standard errors and the verdict on identifiability.

Small steps or a small gradient prove nothing: both also occur on a saddle, in a narrow valley and
on a plateau. So the Hessian is measured, and where it is in doubt the loss itself is explored.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Point
from jaxest._optimise.convergence.hessian import Hessian
from jaxest._optimise.convergence.plateaus import look, look_together
from jaxest._optimise.convergence.scales import LossScales
from jaxest._optimise.convergence.valleys import settle, walk
from jaxest._optimise.stepping import Asking, lowest

_MOST_IDLE = 6


class Curvature(NamedTuple):
    """The shape of a loss around a point, in the coordinates `z`."""

    root: np.ndarray
    """Conjugate directions in columns, along each of which the second derivative is one."""
    slopes: np.ndarray
    """The first derivatives along them."""
    flat: np.ndarray
    """Directions in rows along which the loss stays as it is."""
    falling: np.ndarray
    """Directions in rows along which it curves down."""
    on_bound: np.ndarray
    """For each coordinate, -1 or 1 if it has run into a bound that way, and otherwise 0."""
    on_plateau: np.ndarray
    """Which flat coordinates make a difference further off."""
    is_rough: np.ndarray
    """In which coordinates the loss has a kink here, or is noisy."""
    widths: np.ndarray
    """The sd of each coordinate when all others are held."""
    best: Point
    """The lowest point that was met."""

    @property
    def is_loose(self) -> np.ndarray:
        """Which coordinates take part in a flat direction."""
        weights = np.abs(self.flat / self.widths)
        return np.asarray(np.any(weights > 1e-3 * weights.max(axis=1, keepdims=True), axis=0))


class _Axes(NamedTuple):
    """What was seen along the axes on which the Hessian says too little."""

    regular: np.ndarray
    flat: np.ndarray
    falling: np.ndarray
    on_bound: np.ndarray
    on_plateau: np.ndarray
    best: Point
    edges: dict[int, Point]
    """By axis, where a level stretch ends."""


def _look_along_axes(hessian: Hessian, centre: Point, hurried: bool) -> Asking[_Axes]:
    scales, on_bound = hessian.scales, hessian.at_wall()
    regular, (flat, falling, plateau) = on_bound == 0, np.zeros((3, len(on_bound)), bool)
    best, places = centre, np.argmax(hessian.basis, axis=1)
    if len(places) < scales.free.sum():
        return _Axes(regular, flat, falling, on_bound, plateau, best, {})
    silent = regular & np.array([not found.product.any() for found in hessian.probes], bool)
    wide = scales.bounded[places] & (hessian.widths > 1)
    unbent = np.array([not found.is_regular for found in hessian.probes], bool)
    if (together := regular & (unbent | (wide & (hessian.widths > 100)))).sum() > 1:
        view = yield from look_together(centre, places[together].tolist(), scales)
        best = view.best
        if view.trend == "level":
            flat[silent], regular[silent] = True, False
        elif view.trend == "falls":
            falling[together & unbent], regular[together & unbent] = True, False

    edges: dict[int, Point] = {}
    for row, (index, found) in enumerate(zip(places, hessian.probes, strict=True)):
        if hurried and best.value < centre.value - scales.noise:
            break
        if on_bound[row]:  # Next to a wall, the gradient of a square is no guide.
            view = yield from look(centre, index, -int(on_bound[row]), scales)
            best = lowest(best, view.best) if view.trend == "falls" else best
            edges |= {} if view.edge is None else {index: view.edge}
        if not regular[row] or (found.is_regular and found.bend > 0 and not wide[row]):
            continue
        views = {}
        for sign in -1, 1:
            views[sign] = yield from look(centre, index, sign, scales)
        trends = {view.trend for view in views.values()}
        for view in views.values():
            if view.edge is not None and "level" in trends:
                edges[index] = view.edge
        best = lowest(best, *(view.best for view in views.values() if view.trend == "falls"))
        # Only a logit has a bound above, and it must be close to it.
        side = int(np.sign(centre.z[index])) if scales.logit[index] else -1
        near = scales.bounded[index] and (not scales.logit[index] or abs(centre.z[index]) > 7)
        slack = max(epsilon() ** 0.5 * scales.scale, scales.noise / 400)
        ends_there = (views[side].trend, views[-side].trend) == ("level", "rises")
        if near and ends_there and views[side].change <= slack:
            on_bound[row], regular[row] = side, False
            best = lowest(best, views[side].best)
            continue
        curved = found.bend > 0 and (found.is_regular or trends == {"rises"})
        if not curved or ("level" in trends and hessian.widths[row] > 100):
            regular[row], falling[row], flat[row] = False, "falls" in trends, "falls" not in trends
            plateau[row] = flat[row] and "rises" in trends
    return _Axes(regular, flat, falling, on_bound, plateau, best, edges)


def _look_from_edges(
    axes: _Axes, places: np.ndarray, centre: Point, root: np.ndarray, scales: LossScales
) -> Asking[Point]:
    """A term that has vanished leaves its other parameters idle. Bring it back, and try them."""
    idle, best = places[~axes.regular].tolist(), centre
    for index, edge in axes.edges.items() if 1 < len(idle) <= _MOST_IDLE else ():
        edge = yield from settle(edge, root, scales.noise / 10, scales)
        for other, sign in itertools.product(idle, (-1, 1)):
            if other != index and np.isfinite(edge.value):
                best = lowest(best, (yield from look(edge, other, sign, scales)).best)
            if best.value < centre.value - scales.noise:
                return best
    return centre


def explore(hessian: Hessian, centre: Point, hurried: bool = False) -> Asking[Curvature]:
    """Settle what the Hessian leaves in doubt, at a point next to its own.

    If `hurried`, the first lower point ends it, and the result says nothing else that is sure.
    """
    scales, basis, widths = hessian.scales, hessian.basis, hessian.widths
    axes = yield from _look_along_axes(hessian, centre, hurried)
    best, moves = axes.best, basis * widths[:, None]
    values, vectors, sure = hessian.modes(axes.regular, widths)
    directions, firm = vectors.T @ moves[axes.regular], values >= sure
    root = directions[firm].T / np.sqrt(values[firm] * scales.nat)
    slopes = list((hessian.slopes @ basis) @ root)
    if centre is not hessian.point:
        slopes = list(np.array(slopes) + (centre.gradient - hessian.point.gradient) @ root)
    others = {"flat": list(moves[axes.flat]), "falling": list(moves[axes.falling])}

    # Those that curve down come first. Of the rest, the firmer carry the later ones' floors.
    doubtful = sorted(np.flatnonzero(~firm), key=lambda i: (values[i] > -sure, -abs(values[i])))
    base = centre
    for index in doubtful:
        if hurried and best.value < centre.value - scales.noise:
            break
        base = yield from settle(base, root, 1e-4 * scales.noise, scales)
        stride = min(1.0, float(np.sqrt(1e-4 / max(abs(values[index]), 1e-300))))
        floor = yield from walk(base, directions[index], stride, root, scales)
        if floor.best.value < centre.value - scales.noise:
            best = lowest(best, floor.best)
        if floor.shape == "firm":
            root = np.c_[root, floor.direction]
            slopes.append(float(centre.gradient @ floor.direction) if scales.is_exact else 0.0)
        else:
            others[floor.shape].append(floor.direction)

    # An axis without curvature may still shift the best place of the others.
    for row in np.flatnonzero(axes.flat):
        shifts = np.abs(hessian.probes[row].product @ root).max(initial=0) * widths[row]
        if shifts > 1e-3 * np.sqrt(scales.nat) and best.value >= centre.value - scales.noise:
            best = lowest(best, (yield from walk(base, moves[row], 0.1, root, scales)).best)

    if hurried and best.value >= centre.value - scales.noise:
        places = np.argmax(basis, axis=1)
        best = lowest(best, (yield from _look_from_edges(axes, places, centre, root, scales)))

    flat, falling = (np.reshape(rows, (-1, len(centre.z))) for rows in others.values())
    on_bound, on_plateau = np.sign(axes.on_bound @ basis), axes.on_plateau @ basis > 0
    whole = np.where(scales.free, widths @ basis**2, 1.0)
    is_crooked = np.array([not found.is_regular for found in hessian.probes])
    rough = (axes.regular & is_crooked) @ basis > 0
    marks = on_bound, on_plateau, rough
    return Curvature(root, np.array(slopes), flat, falling, *marks, whole, best)
