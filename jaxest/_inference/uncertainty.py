"""Standard errors from the curvature at a minimum, and what the data cannot determine."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxest._inference.noise_levels import Levels, Spread, levels_of, spread_of
from jaxest._inference.population.individuals import Population
from jaxest._inference.precision import is_blurred, is_float32
from jaxest._inference.quantiles import critical_value
from jaxest._loss.evaluation import Point, Query
from jaxest._loss.problem import Problem
from jaxest._model.effects import is_spread
from jaxest._optimise.convergence.curvature import Curvature, explore
from jaxest._optimise.convergence.hessian import along_axes
from jaxest._optimise.convergence.scales import LossScales
from jaxest._optimise.optimiser import Settings, default_tol
from jaxest._optimise.stepping import answered
from jaxest._optimise.trace import SearchLog

_INVOLVED = 1e-3
"""The weight in a flat direction above which a parameter counts as part of it."""


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """Everything is in natural units, over the entries of the vector of unknowns."""

    stderr: np.ndarray
    """Infinite for what the data do not determine; NaN on a bound, or away from a minimum."""
    correlation: np.ndarray
    flat: np.ndarray
    """Directions, one per row, along which the loss does not change."""
    on_bound: np.ndarray
    """The bound on which an entry ended, or NaN."""
    dof: float
    """Infinite unless the standard errors go by the size of the residuals."""
    per_nat: float
    """The change in the loss that is worth one unit of log-likelihood, over all measurements."""
    dofs: np.ndarray
    """Of the noise level behind each standard error; infinite if that is known."""
    widening: np.ndarray
    """By which an interval makes up for a maximum-likelihood noise level being too low."""
    is_level: np.ndarray
    """Which entries are such levels."""
    on_plateau: np.ndarray
    """Which make no difference here, but do further off."""
    root: np.ndarray
    """Of the covariance within the directions that the data determine; NaN where not known."""

    @property
    def rank(self) -> int:
        return len(self.stderr) - len(self.flat)


class Assessment:
    """The surroundings of a fit's best point, measured when they are first needed."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        trace: SearchLog,
        others: Sequence[SearchLog] = (),
    ) -> None:
        assert trace.best is not None
        self._others = [Assessment(problem, settings, other) for other in others]
        self.problem, self.settings, self.trace, self.z = problem, settings, trace, trace.best.z
        self.reference = self.z if trace.reference is None else trace.reference
        self.units = np.ones(len(self.z)) if trace.units is None else trace.units

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_evaluator"}

    def evaluate(self, z: np.ndarray) -> Point:
        return self._evaluator(Query(z, self.units, self.reference))

    @functools.cached_property
    def _evaluator(self) -> Callable[[Query], Point]:
        mode, optimiser = self.settings.mode_for(self.problem), self.settings.optimiser
        return self.problem.evaluator(mode, optimiser._needs_curvature)

    @functools.cached_property
    def best(self) -> Point:
        assert self.trace.best is not None
        # EM leaves no gradient, and a compiled loop keeps no comparisons.
        return self.trace.best if self.trace.best.compared else self.evaluate(self.z)

    @functools.cached_property
    def scales(self) -> LossScales:
        mode = self.settings.mode_for(self.problem)
        return LossScales.of(self.problem, self.best, mode, default_tol(), self.units)

    @functools.cached_property
    def curvature(self) -> Curvature:
        if self.trace.curvature is not None:
            return self.trace.curvature
        hessian = answered(along_axes(self.best, None, self.scales), self.evaluate)
        return answered(explore(hessian, self.best), self.evaluate)

    @functools.cached_property
    def levels(self) -> Levels:
        return levels_of(self.problem, self.best)

    @functools.cached_property
    def spread(self) -> Spread:
        return spread_of(self.problem, self.best, self.levels, self.curvature.root, self.evaluate)

    @functools.cached_property
    def population(self) -> Population | None:
        return Population(self.problem, self.z) if self.problem.loss.has_effects else None

    @functools.cached_property
    def _natural_root(self) -> np.ndarray:
        return np.asarray(self.problem.coordinates.slopes(self.z) @ self.spread.root)

    @functools.cached_property
    @np.errstate(all="ignore")
    def _parts(self) -> np.ndarray:
        """The share of each unknown's variance that is due to each group, before its factor."""
        root = self._natural_root
        root = root / np.max(np.abs(root), axis=1, keepdims=True, initial=1e-300)
        parts = np.array([np.sum(root @ share * root, axis=1) for share in self.spread.shares])
        # What has no standard error goes by all the measurements alike.
        groups = self.levels.groups[self.levels.used] % len(parts)
        counts = np.bincount(groups, minlength=len(parts))
        parts = np.where(root.any(axis=1), np.maximum(parts, 0), counts[:, None] + 1e-300)
        parts = parts / parts.sum(axis=0)
        return np.asarray(np.where(parts > 1e-9, parts, 0))

    @functools.cached_property
    def factors(self) -> np.ndarray:
        """The factor by which the residuals multiply each unknown's variance."""
        with np.errstate(invalid="ignore"):
            weighted = self._parts * np.r_[self.spread.factors, 1][:, None]
        return np.asarray(np.nansum(weighted, axis=0))

    @property
    def per_nats(self) -> np.ndarray:
        """The rise in each unknown's profile that is worth one unit of log-likelihood."""
        return 2 * self.factors if self.problem.objective._is_squares else np.ones(len(self.z))

    @functools.cached_property
    def is_blurred(self) -> bool:
        if not (is_float32() and self.trace.converged and self.trace.curvature):
            return False
        at = self.best.gradient, self.best.compared, self.curvature.root
        return bool(is_blurred(self.problem.loss, *at, self.per_nats))

    def height_of(self, other: "Assessment") -> float:
        """How far the loss of another optimum lies above this one's, in sds."""
        rise = max(other.trace.value - self.trace.value - self.scales.noise, 0)
        return float(np.sqrt(2 * rise / max(self.uncertainty.per_nat, 1e-300)))

    def rivals(self, level: float) -> list["Assessment"]:
        """The other optima that a likelihood-ratio test at this level does not reject."""
        most = critical_value(self.uncertainty.dof, level) if self._others else 0
        return [other for other in self._others if self.height_of(other) < most]

    def _dofs(self) -> np.ndarray:
        """Satterthwaite's, for a variance that is a sum over groups."""
        with np.errstate(all="ignore"):
            shares = self._parts[:-1] * self.spread.factors[:, None] / self.factors
            dofs = 1 / np.nansum(shares**2 / self.spread.dofs[:, None], axis=0)
        return np.where(np.isinf(self.factors), 0, dofs)

    def _directions(self, rows: np.ndarray) -> np.ndarray:
        """The directions in natural units, each involving as few unknowns as it can."""
        widths = self.curvature.widths
        natural = _separated(rows / widths) * widths @ self.problem.coordinates.slopes(self.z).T
        led = [row / row[np.flatnonzero(row)[0]] for row in natural if row.any()]
        # So far out on a plateau, a coordinate no longer moves its unknown.
        led += [(row != 0) * 1.0 for row, own in zip(rows, natural, strict=True) if not own.any()]
        return np.reshape(led, (-1, len(widths)))

    @functools.cached_property
    @np.errstate(all="ignore")
    def uncertainty(self) -> Uncertainty:
        problem, curvature, spread = self.problem, self.curvature, self.spread
        objective, (lower, upper) = problem.objective, problem.unknowns.limits
        # The logarithm of the distance from an upper bound falls towards that bound.
        below = np.where(np.isfinite(lower) | ~problem.coordinates.bounded, lower, upper)
        on_bound = np.choose(curvature.on_bound.astype(int) + 1, [below, np.nan, upper])
        flat, falling = self._directions(curvature.flat), self._directions(curvature.falling)

        root, rescaled = self._natural_root, objective._is_squares and len(spread.factors) > 0
        covariance, whole = root @ root.T, root * np.sqrt(objective._per_nat)
        if rescaled:
            factors = np.nan_to_num(np.r_[spread.factors, 1], posinf=1)
            middle = sum(f * share for f, share in zip(factors, spread.shares, strict=True))
            covariance = root @ middle @ root.T if np.any(middle) else covariance
            sizes, axes = np.linalg.eigh(middle + np.zeros((root.shape[1],) * 2))
            whole = whole @ axes * np.sqrt(np.maximum(sizes, 0))
        with np.errstate(invalid="ignore", divide="ignore"):
            stderr = np.linalg.norm(root, axis=1) * np.sqrt(self.per_nats)
            sizes = np.sqrt(np.diag(covariance))
            correlation = np.clip(covariance / sizes[:, None] / sizes[None], -1, 1)
        stderr = np.where(flat.any(axis=0), np.inf, stderr)
        stderr = np.where(falling.any(axis=0) | ~np.isnan(on_bound), np.nan, stderr)
        determined = ~(flat.any(axis=0) | np.isnan(stderr))
        correlation = np.where(np.outer(determined, determined), correlation, np.nan)

        dofs, widening = self._dofs(), np.ones(len(stderr))
        is_level, dof, per_nat = np.zeros(len(stderr), bool), np.inf, objective._per_nat
        if rescaled:
            dof = float(np.round(spread.dofs.sum(), 1))
            counts = [cells.sum() for cells in self.levels.by_group()]
            per_nat *= float(np.average(spread.factors, weights=counts))
        elif len(spread.factors):
            widening = np.sqrt(self.factors)
            for member in (m for m in problem.unknowns.parts if m.entry.kind == "sd"):
                for place, index in enumerate(range(member.span.start, member.span.stop)):
                    if (key := (member.name, place)) in self.levels.keys:
                        group = self.levels.keys.index(key)
                        is_level[index] = member.entry.prior is None
                        widening[index] = np.sqrt(spread.factors[group])
        if self.population is not None:  # Few runs tell a spread as few values tell a noise.
            parts = problem.unknowns.parts
            spreads = np.repeat([is_spread(m.entry) for m in parts], [len(m.labels) for m in parts])
            weights, runs, taken = self.population.between(curvature.root, spreads)
            left = max(runs - taken, 1)
            dofs, widening = left / weights**2, np.sqrt(1 + weights * min(taken, runs) / left)
            for member in (m for m in parts if is_spread(m.entry) and m.entry.kind == "sd"):
                is_level[member.span] = member.entry.prior is None
            is_level &= problem.coordinates.natural(self.z) > 3 * stderr
        extras = dofs, widening, is_level, curvature.on_plateau, whole
        return Uncertainty(stderr, correlation, flat, on_bound, dof, per_nat, *extras)


def _separated(directions: np.ndarray) -> np.ndarray:
    """The same span in reduced row echelon form, so that each row involves few parameters."""
    rows = directions / np.max(np.abs(directions), axis=1, keepdims=True, initial=1e-300)
    for index in range(len(rows)):
        row, column = divmod(int(np.argmax(np.abs(rows[index:]))), rows.shape[1])
        rows[[index, index + row]] = rows[[index + row, index]]
        pivot = rows[index] / (rows[index, column] or 1)
        rows -= np.outer(rows[:, column], pivot)
        rows[index] = pivot
    return np.where(np.abs(rows) > _INVOLVED, rows, 0)
