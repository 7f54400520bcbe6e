"""Profile likelihoods, as in Raue and others (2009): the best loss at each value of a parameter."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._arrays import as_numbers
from jaxest._errors import InputError, suggestion
from jaxest._inference.quantiles import critical_value
from jaxest._inference.uncertainty import Assessment
from jaxest._lazy import pd
from jaxest._loss.problem import Problem
from jaxest._optimise.batches.dispatch import check_executor, run_batch
from jaxest._optimise.optimiser import Job
from jaxest._optimise.optimisers.choice import QuasiNewton
from jaxest._optimise.trace import SearchLog
from jaxest._report import Curve, Displayable, Panel, Table

_REACH = np.log(1e4)
"""How far to look before calling a side open: a factor of 10,000."""
_FLAT = 0.1
"""In sds: a profile that never rises beyond this is flat."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Displayable):
    """The loss with one parameter fixed at each of a series of values and the rest refitted.

    Attributes:
        name: The parameter.
        values: Its values, rising.
        losses: The best loss at each.
        threshold: The loss at which the interval ends.
        interval: `(lower, upper)`. An open side reaches the parameter's bound, or infinity.
        message: The finding in words.
    """

    name: str
    values: np.ndarray
    losses: np.ndarray
    threshold: float
    interval: tuple[float, float]
    message: str
    _estimate: float
    _unknown: tuple[float, ...]
    """A value in each stretch between two optima that was not explored."""

    def to_frame(self) -> "pd.DataFrame":
        """The loss by value."""
        return pd.DataFrame({"loss": self.losses}, pd.Index(self.values, name=self.name))

    def _tables(self) -> list[Table]:
        row = self.name, self._estimate, *self.interval
        return [Table("Profile", ("parameter", "estimate", "from", "to"), [row], [self.message])]

    def _panels(self) -> list[Panel]:
        ends = self.values[[0, -1]]
        places = np.searchsorted(self.values, self._unknown)
        line = np.insert(self.values, places, self._unknown), np.insert(self.losses, places, np.nan)
        curves = [
            Curve("profile", *line, style="marked"),
            Curve("end of the interval", ends, [self.threshold] * 2, style="dashed"),
        ]
        wide = ends[0] > 0 and ends[1] > 50 * ends[0]
        return [Panel("loss", curves, self.name, ("log" if wide else "linear", "linear"))]


class _Walk:
    """Refits along one coordinate, each starting from those already made."""

    def __init__(self, fit: Assessment, index: int, per_nat: float) -> None:
        settings = dataclasses.replace(fit.settings, max_steps=200, tol=max(fit.settings.tol, 1e-9))
        if not settings.optimiser._profiles:
            settings = dataclasses.replace(settings, optimiser=QuasiNewton(), tol=1e-9)
        self.fit, self.settings, self.index, self.per_nat = fit, settings, index, per_nat
        self.best, self.evaluate = fit.best, fit.evaluate
        self.found = {float(fit.z[index]): fit.best}

    def height(self, position: float) -> float:
        """The rise of the profile at a position, in sds."""
        if position not in self.found:
            self.refit([position])
        rise = self.found[position].value - self.best.value
        return float(np.sqrt(max(2 * rise / self.per_nat, 0)))

    def refit(self, positions: Sequence[float], executor: Any = None) -> None:
        fit = self.fit
        trace = functools.partial(SearchLog, units=fit.units, reference=fit.reference)
        jobs = [Job(fit.problem, self._start(at), trace(), self.index) for at in positions]
        if not run_batch(jobs, self.settings, executor, None if len(jobs) > 1 else False):
            raise KeyboardInterrupt
        for position, job in zip(positions, jobs, strict=True):
            if (best := job.trace.best) is not None:
                self.found[position] = best

    def _start(self, position: float) -> np.ndarray:
        """The nearest refit, or the line through the nearest two if that is better."""
        usable = (at for at, point in self.found.items() if np.isfinite(point.value))
        near = sorted(usable, key=lambda at: abs(at - position))[:2]
        starts = [self.found[near[0]].z.copy()]
        if len(near) == 2:
            slope = (starts[0] - self.found[near[1]].z) / (near[0] - near[1])
            starts.append(starts[0] + slope * (position - near[0]))
        for start in starts:
            start[self.index] = position
        return min(starts, key=lambda z: self.evaluate(z).value)

    def end(self, step: float, limit: float, critical: float) -> float | None:
        """Where the profile crosses the threshold; None if it is open, NaN if the model fails."""
        from scipy.optimize import brentq

        here, height = float(self.best.z[self.index]), 0.0
        for _ in range(60):
            there = limit if abs(step) >= abs(limit - here) else here + step
            new = self.height(there)
            if new > height + 1.5 and abs(step) > 1e-9 * max(1, abs(here)):
                del self.found[there]
                step = (there - here) / 4
            elif np.isinf(new):
                break
            elif new >= critical:
                tolerance = 1e-4 * abs(there - here)
                return brentq(lambda at: self.height(at) - critical, here, there, xtol=tolerance)
            elif there == limit:
                return None
            else:
                step *= min(2.0, 0.5 / max(new - height, 1e-3))
                here, height = there, new
        return np.nan


class _Branch(NamedTuple):
    """The profile around one optimum."""

    ends: list[tuple[float, str]]
    points: list[tuple[float, float]]

    def below(self, branches: Sequence["_Branch"]) -> list[tuple[float, float]]:
        """Its points at which no other is lower."""
        lines = [np.transpose(other.points) for other in branches if other is not self]
        return [
            (x, y)
            for x, y in self.points
            if all(y <= np.interp(x, at, own, np.inf, np.inf) for at, own in lines)
        ]


def _branch(
    fit: Assessment,
    index: int,
    per_nat: float,
    critical: float,
    positions: list[float],
    executor: Any,
) -> _Branch:
    problem, best, uncertainty = fit.problem, fit.best, fit.uncertainty
    coordinates, walk = problem.coordinates, _Walk(fit, index, per_nat)

    def natural(position: float) -> float:
        z = best.z.copy()
        z[index] = position
        return float(coordinates.natural(z)[index])

    here, slope = best.z[index], coordinates.slopes(best.z)[index, index]
    step = uncertainty.stderr[index] / abs(slope) / 2 if slope else np.nan
    least = 0 if coordinates.bounded[index] or np.isinf(step) else step
    size = max(fit.units[index], abs(here), least)
    step = min(step, 0.5 * size) if step > 0 else 0.5 * fit.units[index]
    ends = []
    for sign, bound in ((-1, coordinates.lower[index]), (1, coordinates.upper[index])):
        direction = -sign if slope < 0 else sign
        if coordinates.bounded[index]:
            limit = direction * (max(direction * here, direction * problem.start[index]) + _REACH)
        else:
            limit = here + direction * np.exp(_REACH) * size
            limit = np.clip(limit, coordinates.lower[index], coordinates.upper[index])
        position = walk.end(direction * step, float(limit), critical)
        state = "open" if position is None else "failed" if np.isnan(position) else "closed"
        value = float(bound) if position is None or np.isnan(position) else natural(position)
        ends.append((value, state))

    if positions:
        walk.refit(positions, executor)
    points = sorted((natural(at), p.value) for at, p in walk.found.items() if np.isfinite(p.value))
    return _Branch(ends, points)


def profile(fit: Assessment, name: str, level: float, further: Any, executor: Any) -> Profile:
    problem, best, uncertainty = fit.problem, fit.best, fit.uncertainty
    labels = problem.unknowns.labels
    if name not in labels:
        raise InputError(f"The fit has no single number named {name!r}; {suggestion(name, labels)}")
    if any(m.entry.kind == "covariance" and name in m.labels for m in problem.unknowns.parts):
        raise InputError(f"{name!r} is an entry of a covariance matrix, which cannot be profiled.")
    index = labels.index(name)
    if not 0 < (per_nat := float(fit.per_nats[index])) < np.inf:
        raise InputError(
            "A profile needs a noise level, and this fit leaves no residuals to give one."
        )
    check_executor(executor)
    dof = uncertainty.dofs[index] if problem.objective._is_squares else np.inf
    critical = critical_value(dof, level)
    positions = _positions(problem, index, further)
    branches = [_branch(fit, index, per_nat, critical, positions, executor)]
    for rival in fit.rivals(level):
        left = np.sqrt(max(critical**2 - 2 * (rival.trace.value - best.value) / per_nat, 1e-4))
        branches.append(_branch(rival, index, per_nat, left, positions, executor))
    spans = sorted(own.ends for own in branches)
    ends = [spans[0][0], max(span[1] for span in spans)]
    points = sorted(point for own in branches for point in own.below(branches))
    values, losses = np.transpose(points)
    rise = np.sqrt(2 * np.abs(losses - best.value) / per_nat)
    message = _describe(name, level, ends, flat=bool(np.all(rise < _FLAT)))
    if len(branches) > 1:
        parts = " and ".join(f"{lower:.6g} to {upper:.6g}" for (lower, _), (upper, _) in spans)
        message = (
            f"The data allow {len(branches)} optima, around which {name!r} lies within {parts}. "
            f"The {100 * level:g} % interval spans them."
        )
    if np.any((losses < best.value) & (rise > _FLAT)):
        message = (
            f"The loss is lower at {values[np.argmin(losses)]:.6g}: fit again from there. What "
            f"follows holds only for the fit's own, local minimum. {message}"
        )
    threshold = best.value + per_nat * critical**2 / 2
    interval, estimate = (ends[0][0], ends[1][0]), float(problem.coordinates.natural(best.z)[index])
    reached = [(own.points[0][0], own.points[-1][0]) for own in branches]
    middles = (values[1:] + values[:-1]) / 2
    unknown = tuple(x for x in middles if not any(low <= x <= high for low, high in reached))
    return Profile(name, values, losses, threshold, interval, message, estimate, unknown)


def _positions(problem: Problem, index: int, values: Any) -> list[float]:
    """Values of one unknown in the optimiser's coordinate."""
    coordinates, positions = problem.coordinates, []
    lower, upper = coordinates.lower[index], coordinates.upper[index]
    if (values := as_numbers("values", values)).ndim != 1:
        raise InputError("values must be a list of the values to refit at, as from np.linspace.")
    for value in np.unique(values):
        if not lower < value < upper:
            raise InputError(
                f"A profile of {problem.unknowns.labels[index]!r} needs values strictly between "
                f"{lower:g} and {upper:g}, not {value:g}."
            )
        positions.append(coordinates.place(index, value))
    return positions


def _describe(name: str, level: float, ends: list[tuple[float, str]], flat: bool) -> str:
    (lower, below), (upper, above) = ends
    interval = f"the {100 * level:g} % interval is {lower:.6g} to {upper:.6g}."
    if flat and below == above == "open":
        return f"The profile is flat: the data do not determine {name!r}, and {interval}"
    words = {"open": "open {}", "failed": "cut short {}, where the model fails"}
    states = (below, "below"), (above, "above")
    sides = [words[state].format(side) for state, side in states if state in words]
    return f"The profile of {name!r} is {' and '.join(sides) or 'closed on both sides'}: {interval}"
