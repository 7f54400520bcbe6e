"""The EM iteration, plain or accelerated."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array

from jaxest._errors import InputError, positive_number
from jaxest._filters.runs import Run
from jaxest._loss.evaluation import Evaluation, Point, Query
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import Loss
from jaxest._loss.objectives.error_models import Errors
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.problem import Problem
from jaxest._model.entries import Entry
from jaxest._optimise.optimiser import Job, Optimiser, Settings
from jaxest._optimise.optimisers.em_step import estimates, prepare, statistics
from jaxest._optimise.trace import Requests, SearchLog

_MEMORY = 8
_SLACK = 5e-4
"""The rise in the loss that linearisation can cause in a plain step."""
_DRIFT = 0.05
"""How far beside the best point that it has passed EM's own answer may lie."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class EM(Optimiser):
    """The EM algorithm of Shumway and Stoffer (1982), extended, as an `optimizer`; see `em`."""

    accelerate: bool = True

    _needs_scaling: ClassVar[bool] = True
    _profiles: ClassVar[bool] = False
    _judges_itself: ClassVar[bool] = False

    def _check(self, objective: Misfit, gradient: GradientMode | None) -> None:
        plain = isinstance(objective, Likelihood) and objective._errors == Errors()
        if objective._penalty:
            raise InputError("EM cannot use a penalty; use fit for that.")
        if not plain or gradient is not None:
            raise InputError("EM maximises the plain Likelihood, and takes no gradient.")
        if isinstance(objective, Likelihood) and not objective.method._keeps_past:
            raise InputError("EM needs the smoother of EKF() or UKF().")

    def _tol(self, given: Any) -> float:
        return 1e-7 if given is None else 0.0 if given == 0 else positive_number("tol", given)

    def _estimates(self, entry: Entry) -> bool:
        return estimates(entry)

    def _prepare(self, run: Run) -> Run:
        return prepare(run)

    def _evaluation(self, problem: Problem, mode: GradientMode) -> Evaluation:
        return em_evaluation(problem)

    def _search(self, job: Job, settings: Settings) -> Requests:
        return _iterate(self.accelerate, settings.max_steps, settings.tol, job.start, job.trace)


def _pass(loss: Loss, packed: Array) -> Any:
    z = packed[: loss.coordinates.unknowns.size]
    method, values = loss.objective.method, loss.coordinates.natural(z)  # type: ignore[attr-defined]

    def over(group: Any) -> Any:
        return group.map(lambda m, _, rows: statistics(m, method, rows, group.entries), values)

    return [part for group in loss.groups for part in over(group)]


def em_evaluation(problem: Problem) -> Evaluation:
    """The loss at a point, with the EM step in place of a gradient."""
    coordinates, members, loss = problem.coordinates, problem.unknowns.parts, problem.loss
    whole = np.arange(len(problem.start))
    indices = [
        [g.unknowns_of(whole, own) for own in (g.runs if g.indices is None else g.indices)]
        for g in loss.groups
    ]
    kinds = np.array([part.entry.kind for part in members for _ in part.labels])
    is_sd, is_matrix = kinds == "sd", kinds == "covariance"
    lower, upper = np.where(is_matrix, -np.inf, coordinates.lower), coordinates.upper

    def point(z: np.ndarray, parts: Any) -> Point:
        old, value, sums, weights = coordinates.natural(z), 0.0, np.zeros(len(z)), np.zeros(len(z))
        for at, terms, more, heavier in zip(indices, *(parts[i::3] for i in range(3)), strict=True):
            value -= float(np.asarray(terms).sum())
            np.add.at(sums, at, np.asarray(more))
            np.add.at(weights, at, np.asarray(heavier))
        new = sums / np.where(weights > 0, weights, 1)
        new = np.where(weights > 0, np.where(is_sd, np.sqrt(np.abs(new)), new), old)
        # A value beyond a bound goes most of the way there, and so stays inside.
        for bound, beyond in (lower, new <= lower), (upper, new >= upper):
            near = np.where(beyond, bound, 0) + 1e-3 * (old - np.where(beyond, bound, 0))
            new = np.where(beyond, np.where(near == bound, old, near), new)
        for share in 0.5 ** np.arange(8 * np.isfinite(new).all()):
            try:
                return Point.of(z, value, coordinates.encode(old + share * (new - old)) - z)
            except InputError:  # A covariance that is no longer positive definite.
                continue
        return Point.of(z, value, np.zeros(len(z)))

    return Evaluation(_pass, loss, point)


def _iterate(
    accelerate: bool, max_steps: int, tol: float, start: np.ndarray, trace: SearchLog
) -> Requests:
    """Run EM from a start. The history gains one entry per smoother pass.

    The acceleration is Anderson's: it extrapolates from the last few steps, within a trust
    region, and a result that is no better is dropped for the plain step.
    """
    point = yield Query(start)
    if not trace.begin(point):
        return
    past, record = [point], point
    radius, share, quiet, leap = 0.5, 1.0, 0, False
    while len(trace.history) <= max_steps:
        move = point.gradient + _extrapolation(past, radius) if leap else share * point.gradient
        trial = yield Query(point.z + move)
        if leap:
            taken = trial.value < point.value
            radius = min(2 * radius, 4.0) if taken else radius / 3
        else:
            # The step for a diffusion can overshoot, and any step can leave the model's domain.
            is_short = share < 0.1 and np.isfinite(trial.value)
            taken = trial.value <= point.value + _SLACK or is_short
            share = min(2 * share, 1.0) if taken else share / 2
        if taken:
            # Linearisation leaves EM's fixed point beside the minimum; the drift there is no gain.
            change = point.value - trial.value
            quiet = quiet + 1 if (max(change, 0) if accelerate else abs(change)) < tol else 0
            point, past = trial, [*past[-_MEMORY:], trial]
        else:
            past = past[-2:]
        leap = accelerate and taken and len(past) > 2
        record = min(record, point, key=lambda p: p.value)
        trace.best = point if point.value <= record.value + _DRIFT else record
        trace.record(point)
        if quiet > 2 * accelerate:
            trace.converged = True
            trace.message = f"Converged in {len(trace.history) - 1} smoother passes."
            return
        if share < 1e-6:
            trace.message = "Not converged: the model fails wherever EM would go next."
            return
    trace.message = (
        f"Not converged after {max_steps} smoother passes. Raise max_steps, or go on with "
        "fit(result.model, data)."
    )


def _extrapolation(past: list[Point], radius: float) -> np.ndarray:
    steps = np.array([point.gradient for point in past])
    images = np.array([point.z for point in past]) + steps
    weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-10)[0]
    extra = -np.diff(images, axis=0).T @ weights
    # Where the steps are still growing, the fixed point that they suggest lies behind.
    extra = -extra if extra @ steps[-1] < -(steps[-1] @ steps[-1]) else extra
    return extra * min(1.0, radius / max(np.abs(extra).max(), 1e-300))
