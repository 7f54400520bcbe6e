"""Confidence intervals: from standard errors, and near a bound from the profile."""

import statistics
from typing import Any

import numpy as np

from jaxest._errors import InputError, positive_number
from jaxest._fitting.inference.uncertainty import Assessment, Uncertainty
from jaxest._fitting.optimisers.stepping import Asking, answered
from jaxest._fitting.optimisers.valleys import settle
from jaxest._fitting.parameters.unknowns import Unknowns, size_of
from jaxest._fitting.problem.evaluation import Point

LEVELS = 0.68, 0.9, 0.95, 0.99
"""At which the ends of a profile are found. Those at other levels are interpolated."""
_NEAR = 4
"""Standard errors from a bound, within which no symmetric interval will do."""
_MOST_PROFILED = 30
_MANY = 30
"""Degrees of freedom from which series serve, which spares a summary the import of SciPy."""
_STUDENT = (
    np.array([1, 1]) / 4,
    np.array([5, 16, 3]) / 96,
    np.array([3, 19, 17, -15]) / 384,
    np.array([79, 776, 1482, -1920, -945]) / 92160,
)
"""Fisher's expansion of Student's quantile in powers of 1 / dof, as polynomials in z squared."""
_normal = statistics.NormalDist().inv_cdf


def check_level(level: Any) -> float:
    if positive_number("level", level) >= 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def critical_value(dof: float, level: float) -> float:
    """How many standard errors an interval reaches: Student's t if the noise was estimated."""
    z = _normal((1 + level) / 2)
    if dof >= _MANY and z < 3:
        series = (np.polyval(own, z * z) for own in _STUDENT)
        return float(z * (1 + sum(term / dof**power for power, term in enumerate(series, 1))))
    from scipy import special

    return float(special.stdtrit(max(dof, 1), (1 + level) / 2))


def _chi2(dof: float, below: float) -> float:
    if dof >= _MANY:
        return float(dof * (1 - 2 / (9 * dof) + _normal(below) * np.sqrt(2 / (9 * dof))) ** 3)
    from scipy import special

    return float(special.chdtri(dof, 1 - below))


def _is_near(unknowns: Unknowns, values: np.ndarray, uncertainty: Uncertainty) -> np.ndarray:
    lower, upper = unknowns.limits
    near = np.minimum(values - lower, upper - values) < _NEAR * uncertainty.stderr
    return np.asarray((near & np.isfinite(uncertainty.stderr)) | ~np.isnan(uncertainty.on_bound))


def intervals(
    unknowns: Unknowns,
    values: np.ndarray,
    uncertainty: Uncertainty,
    profiled: np.ndarray,
    level: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Wald intervals, taken in the log or logit of a bounded number, unless there are better."""
    (lower, upper), stderr = unknowns.limits, uncertainty.stderr
    below, above = values - lower, upper - values
    critical = np.array([critical_value(dof, level) for dof in uncertainty.dofs])
    nodes = [0, *(_normal((1 + known) / 2) for known in LEVELS)]
    reach = _normal((1 + level) / 2)

    def end(sign: int) -> np.ndarray:
        # The odds below / above change by this factor; a missing bound drops out of them.
        half = sign * critical * uncertainty.widening * stderr
        ratio = np.exp(half * (1 / below + 1 / above))
        both = lower + (upper - lower) / (1 + above / (below * ratio))
        one = np.where(np.isfinite(lower), lower + below * ratio, upper - above / ratio)
        ends = np.choose(np.isfinite(lower) * 1 + np.isfinite(upper), [values + half, one, both])
        ends = np.where(
            _is_near(unknowns, values, uncertainty) | np.isinf(half), values + half, ends
        )
        for index in np.flatnonzero(uncertainty.is_level & np.isfinite(stderr) & (stderr > 0)):
            count = (values[index] / stderr[index]) ** 2 / 2
            spread = _chi2(count / uncertainty.widening[index] ** 2, (1 - sign * level) / 2)
            ends[index] = values[index] * np.sqrt(count / np.float64(spread))
        for index in np.flatnonzero(~np.isnan(profiled[:, 0, 0])):
            known = np.r_[values[index], profiled[index, :, int(sign > 0)]]
            after = min(int(np.searchsorted(nodes, reach)), len(nodes) - 1)
            share = (reach - nodes[after - 1]) / (nodes[after] - nodes[after - 1])
            found = known[after - 1] + share * (known[after] - known[after - 1])
            ends[index] = found if np.isfinite(known[after]) else known[after]
        return np.asarray(np.clip(ends, lower, upper))

    with np.errstate(all="ignore"):
        return end(-1), end(1)


def profiled_ends(fit: Assessment) -> np.ndarray:
    """By unknown, level and side; NaN where a standard error serves."""
    unknowns, uncertainty = fit.problem.unknowns, fit.uncertainty
    ends = np.full((unknowns.size, len(LEVELS), 2), np.nan)
    if unknowns.size > _MOST_PROFILED or not fit.trace.converged:
        return ends
    values, members = fit.problem.coordinates.natural(fit.z), unknowns.members
    wanted = _is_near(unknowns, values, uncertainty) | uncertainty.on_plateau
    wanted &= ~(uncertainty.is_level & np.isfinite(uncertainty.stderr))
    single = [member.entry.kind != "covariance" for member in members]
    wanted &= np.repeat(single, [size_of(member.entry) for member in members])
    for index in np.flatnonzero(wanted & (fit.factors > 0) & np.isfinite(fit.factors)).tolist():
        heights = np.array([critical_value(uncertainty.dofs[index], level) for level in LEVELS])
        if uncertainty.widening[index] > 1:  # The profile refits the noise level too.
            dof = uncertainty.dofs[index]
            heights = np.sqrt(dof * np.log1p(heights**2 / dof)) * uncertainty.widening[index]
        sides = [answered(_climb(fit, index, sign, heights), fit.evaluate) for sign in (-1, 1)]
        ends[index] = np.sort(np.transpose(sides), axis=1)
    return ends


def _climb(fit: Assessment, index: int, sign: int, heights: np.ndarray) -> Asking[list[float]]:
    """The values at which a profile has risen by these numbers of sds, on one side."""
    coordinates, root, per_nat = fit.problem.coordinates, fit.curvature.root, fit.per_nats[index]
    here, row, is_logarithm = fit.z[index], root[index], coordinates.bounded[index]
    along = root @ row / (row @ row) if row.any() else fit.terrain.axis(index)
    others = root - np.outer(along, row)
    others[index] = 0
    first = float(np.linalg.norm(row) * np.sqrt(per_nat)) or 1.0
    wall = sign * (fit.terrain.walls[sign > 0][index] - here) * (1 - 1e-9)
    reach = 40 + abs(here) if is_logarithm else min(wall, 1e12 * max(abs(here), first))

    def value(distance: float) -> float:
        return float(coordinates.natural(fit.z + sign * distance * fit.terrain.axis(index))[index])

    found: dict[float, tuple[float, Point]] = {0.0: (0.0, fit.best)}

    def measure(distance: float, near: float) -> Asking[None]:
        start = found[near][1]
        # The others follow the change in the value itself, which near a bound is the linear one.
        change = (value(distance) - value(near)) / (coordinates.slopes(fit.z)[index, index] or 1)
        z = start.z + np.clip(change, -3 * first, 3 * first) * along
        z[index] = here + sign * distance
        point = yield fit.terrain.inside(z, start.z)
        if point.value > start.value + 20 * per_nat:
            other = yield np.where(np.arange(len(z)) == index, z, start.z)
            point = other if other.value < point.value else point
        point = yield from settle(point, others, 1e-4 * per_nat, fit.terrain)
        found[distance] = np.sqrt(2 * max(point.value - fit.best.value, 0) / per_nat), point

    ends = []
    for height in heights:
        for _ in range(30):
            far = min((at for at in found if found[at][0] >= height), default=None)
            near = max(at for at in found if far is None or at < far)
            low = found[near][0]
            if far is None and near >= reach:
                break
            if far is None:
                stride = max(near * min(1.05 * height / max(low, 1e-3) - 1, 3), first * 0.05)
                stride = min(stride if near else first, 1 + near if is_logarithm else np.inf)
                yield from measure(min(near + stride, reach), near)
                continue
            high = found[far][0]
            share = (height - low) / (high - low)
            if min(height - low, high - height) < 0.01 or far - near < 1e-6 * far:
                break
            yield from measure(near + (far - near) * float(np.clip(share, 0.1, 0.9)), near)
        if far is None:
            ends.append(_limit(fit, index, sign))
        else:
            ends.append(value(near) + share * (value(far) - value(near)))
    return ends


def _limit(fit: Assessment, index: int, sign: int) -> float:
    """Where an open side ends."""
    lower, upper = (side[index] for side in fit.problem.unknowns.limits)
    reverses = fit.problem.coordinates.bounded[index] and not np.isfinite(lower)
    return float(upper if (sign > 0) != reverses else lower)
