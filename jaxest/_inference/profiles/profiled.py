"""Intervals from the profile, for the unknowns whose standard error gives a poor one."""

import numpy as np

from jaxest._inference.intervals import LEVELS, intervals, is_near_a_bound
from jaxest._inference.quantiles import critical_value
from jaxest._inference.uncertainty import Assessment
from jaxest._loss.evaluation import Point
from jaxest._loss.parameters.unknowns import size_of
from jaxest._optimise.convergence.hessian import along_axes
from jaxest._optimise.convergence.valleys import settle
from jaxest._optimise.stepping import Asking, answered, lowest

_MOST_PROFILED, _MOST_STATIONS = 30, 60
_USUAL = LEVELS.index(0.95)
_SKEW = 0.12
"""By what share the profile may miss its due height at the end of a symmetric interval."""


class _Side:
    """One side of one unknown's profile. Distances are along its coordinate, and heights in sds."""

    def __init__(self, fit: Assessment, index: int, sign: int) -> None:
        root, row = fit.curvature.root, fit.curvature.root[index]
        self._fit, self._index, self._sign, self._per_nat = fit, index, sign, fit.per_nats[index]
        self._along = root @ row / (row @ row) if row.any() else fit.scales.axis(index)
        self._others = (root - np.outer(self._along, row)) * (1 - fit.scales.axis(index))[:, None]
        self._sd = float(np.linalg.norm(row) * np.sqrt(self._per_nat)) or 1.0
        self._slope = fit.problem.coordinates.slopes(fit.z)[index, index] or 1.0
        self._confirmed: set[float] = set()
        self.stations: dict[float, tuple[float, Point]] = {0.0: (0.0, fit.best)}

    def _value(self, distance: float) -> float:
        z = self._fit.z + self._sign * distance * self._fit.scales.axis(self._index)
        return float(self._fit.problem.coordinates.natural(z)[self._index])

    def measure(self, distance: float) -> Asking[float]:
        fit, index = self._fit, self._index
        # From within, since a station further out may have come down in another valley.
        *inner, near = sorted(at for at in self.stations if at < distance)
        start = self.stations[near][1]
        # Near a bound, the others follow the value itself and not its logarithm.
        change = (self._value(distance) - self._value(near)) / self._slope
        z = start.z + np.clip(change, -3 * self._sd, 3 * self._sd) * self._along
        if inner and near - inner[-1] > 0.1 * (distance - near):
            trend = (start.z - self.stations[inner[-1]][1].z) / (near - inner[-1])
            z = start.z + trend * (distance - near)
        z[index] = fit.z[index] + self._sign * distance
        point = yield fit.scales.inside(z, start.z)
        if point.value > start.value + 20 * self._per_nat:
            point = lowest(point, (yield np.where(fit.scales.axis(index), z, start.z)))
        point = yield from settle(point, self._others, 2e-3 * self._per_nat, fit.scales)
        return self._note(distance, point)

    def _note(self, distance: float, point: Point) -> float:
        height = float(np.sqrt(2 * max(point.value - self._fit.best.value, 0) / self._per_nat))
        self.stations[distance] = height, point
        return height

    def _holds(self, distance: float) -> Asking[bool]:
        """Whether a station is at the bottom, by the curvature there. If not, it is moved down."""
        height, point = self.stations[distance]
        if distance in self._confirmed or np.isinf(point.value):
            return True
        self._confirmed.add(distance)
        scales = self._fit.scales._replace(free=self._fit.scales.axis(self._index) == 0)
        for _ in range(6 if scales.free.any() else 0):
            before = point.value
            hessian = yield from along_axes(point, self._fit.curvature.widths, scales)
            root, slopes = hessian.newton()
            if np.any(root) and np.isfinite(slopes).all():
                self._others = root
                point = yield from settle(point, root, 1e-4 * self._per_nat, scales)
            if point.value > before - 0.01 * self._per_nat:
                break
        if self._note(distance, point) > height - 0.05:
            return True
        for further in [at for at in self.stations if at > distance]:
            del self.stations[further]
        return False

    def reach(self, height: float, tolerance: float) -> Asking[float]:
        """The value at which the profile has this height, or else the unknown's limit."""
        fit, index, sign, stations = self._fit, self._index, self._sign, self.stations
        here, is_logarithm = fit.z[index], fit.scales.bounded[index]
        wall = sign * (fit.scales.walls[sign > 0][index] - here) * (1 - 1e-9)
        end = 40 + abs(here) if is_logarithm else min(wall, 1e12 * max(abs(here), self._sd))
        for attempt in range(_MOST_STATIONS):
            far = min((at for at in stations if stations[at][0] >= height), default=None)
            near = max(at for at in stations if far is None or at < far)
            low = stations[near][0]
            if far is None and near >= end:
                break
            if far is None:
                stride = near * min(1.03 * height / max(low, 1e-3) - 1, 4) or self._sd * height
                stride = max(stride, 0.3 * near if attempt > 1 else 0)
                stride = min(stride, 1 + 2 * near if is_logarithm else np.inf)
                yield from self.measure(min(near + stride, end))
                continue
            high = stations[far][0]
            share = (height - low) / (high - low)
            is_close = min(height - low, high - height) < tolerance or far - near < 0.02 * far
            if not is_close and attempt < _MOST_STATIONS - 2:
                yield from self.measure(near + (far - near) * float(np.clip(share, 0.15, 0.85)))
            elif high - low > 1 and height - low >= tolerance and far not in self._confirmed:
                yield from self.measure(far)  # A cliff may be a station that never settled.
                yield from self._holds(far)
            elif (yield from self._holds(near if share < 0.5 and near else far)):
                return self._value(near) + share * (self._value(far) - self._value(near))
        lower, upper = (side[index] for side in fit.problem.unknowns.limits)
        reverses = is_logarithm and not np.isfinite(lower)
        return float(upper if (sign > 0) != reverses else lower)


def _heights(fit: Assessment, index: int) -> np.ndarray:
    """The profile's height at the end of the interval of each level."""
    dof, widening = fit.uncertainty.dofs[index], fit.uncertainty.widening[index]
    heights = np.array([critical_value(dof, level) for level in LEVELS])
    if widening > 1:  # The profile refits the noise level too.
        heights = np.sqrt(dof * np.log1p(heights**2 / dof)) * widening
    return heights


def _is_skewed(fit: Assessment, index: int, sides: list[_Side], ends: np.ndarray) -> Asking[bool]:
    values, due = fit.problem.coordinates.natural(fit.z), _heights(fit, index)[_USUAL]
    lower, upper = fit.problem.unknowns.limits
    for end in ends:
        if not lower[index] < end < upper[index]:
            return True
        position = fit.problem.coordinates.place(index, end)
        if position == fit.z[index] or end == values[index]:
            return False
        side = sides[int(position > fit.z[index])]
        if abs((yield from side.measure(abs(position - fit.z[index]))) / due - 1) > _SKEW:
            return True
    return False


class Profiles:
    """The ends by unknown, level and side; NaN where the standard error serves.

    A summary needs only those of the usual level, so the others wait until they are asked for.
    """

    @np.errstate(all="ignore")
    def __init__(self, fit: Assessment) -> None:
        unknowns, uncertainty = fit.problem.unknowns, fit.uncertainty
        self._fit, self._ends = fit, np.full((unknowns.size, len(LEVELS), 2), np.nan)
        self._sides: dict[int, list[_Side]] = {}
        self._left = [place for place in range(len(LEVELS)) if place != _USUAL]
        if unknowns.size > _MOST_PROFILED or not fit.trace.converged:
            return
        values, members = fit.problem.coordinates.natural(fit.z), unknowns.parts
        by_level = [intervals(unknowns, values, uncertainty, self._ends, p) for p in LEVELS]
        symmetric = np.transpose(by_level, (2, 0, 1))
        determined = np.isfinite(uncertainty.stderr)
        needed = is_near_a_bound(unknowns, values, uncertainty) | uncertainty.on_plateau
        single = [member.entry.kind != "covariance" for member in members]
        possible = np.repeat(single, [size_of(member.entry) for member in members])
        possible &= (needed | determined) & ~(uncertainty.is_level & determined)
        possible &= (fit.factors > 0) & np.isfinite(fit.factors)
        indices = np.flatnonzero(possible).tolist()
        sides = {index: [_Side(fit, index, -1), _Side(fit, index, 1)] for index in indices}
        doubtful = [index for index in sides if not needed[index]]
        checks = [_is_skewed(fit, i, sides[i], symmetric[i, _USUAL]) for i in doubtful]
        needed[doubtful] = [answered(check, fit.evaluate) for check in checks]
        self._sides = {index: pair for index, pair in sides.items() if needed[index]}
        self._find([_USUAL], 0.03)
        if loose := [index for index in self._sides if not determined[index]]:
            self._own_ends()
            self._follow(loose, np.flatnonzero(possible & determined).tolist(), symmetric)

    @np.errstate(all="ignore")
    def _own_ends(self, level: float | None = None) -> np.ndarray:
        """The ends, with at least those that an interval of this level needs, or else all."""
        if level != LEVELS[_USUAL] and self._left:
            self._find(self._left, 0.3)
            self._left = []
        return self._ends

    def ends(self, level: float | None = None) -> np.ndarray:
        """The same, widened by what each other optimum leaves of the loss's allowed rise."""
        fit, unknowns = self._fit, self._fit.problem.unknowns
        if not fit.rivals(LEVELS[-1]):
            return self._own_ends(level)
        natural, ends = fit.problem.coordinates.natural, self._own_ends().copy()
        for place, own in enumerate(LEVELS):
            found = [*intervals(unknowns, natural(fit.z), fit.uncertainty, self._ends, own)]
            for rival in fit.rivals(own):
                share = 1 - (fit.height_of(rival) / critical_value(fit.uncertainty.dof, own)) ** 2
                values = natural(rival.z)
                alone = intervals(unknowns, values, rival.uncertainty, np.nan * ends, own)
                found += [values, *(values + (end - values) * np.sqrt(share) for end in alone)]
            ends[:, place] = np.c_[np.nanmin(found, axis=0), np.nanmax(found, axis=0)]
        return ends

    def _find(self, places: list[int], tolerance: float) -> None:
        for index, pair in self._sides.items():
            for place, height in zip(places, _heights(self._fit, index)[places], strict=True):
                ends = [answered(s.reach(height, tolerance), self._fit.evaluate) for s in pair]
                self._ends[index, place] = np.sort(ends)

    def _follow(self, loose: list[int], others: list[int], symmetric: np.ndarray) -> None:
        """The others were taken with those held that lie on a bound or a plateau."""
        ends, natural = self._ends, self._fit.problem.coordinates.natural
        stations = [x for i in loose for side in self._sides[i] for x in side.stations.values()]
        for index in others:
            own = np.where(np.isnan(ends[index]), symmetric[index], ends[index])
            ends[index], heights = own, _heights(self._fit, index)
            for height, point in stations:
                left = np.sqrt(1 - (height / heights) ** 2)[:, None]
                moved = natural(point.z)[index] + (own - natural(self._fit.z)[index]) * left
                ends[index, :, 0] = np.fmin(ends[index, :, 0], moved[:, 0])
                ends[index, :, 1] = np.fmax(ends[index, :, 1], moved[:, 1])
