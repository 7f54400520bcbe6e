"""Noise levels that the residuals tell, and what they do to the estimates' uncertainty."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._filters.runs import Run
from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Point
from jaxest._loss.objectives.distributions import Influence
from jaxest._loss.objectives.objective import Comparison, Misfit
from jaxest._loss.parameters.unknowns import name_in, size_of
from jaxest._loss.problem import Problem
from jaxest._model.noises import OF_SENSORS, concerned, params_read

POOLED = "", -2
"""The key of the one group that there is if the model gives no noise at all."""
_UNSEEN = 1e-4
"""The share of the curvature below which the residuals' slopes do not account for a direction.
For exact slopes, its square."""


class Levels(NamedTuple):
    """The measurements of all runs, in groups that each have an unknown level of noise."""

    keys: list[tuple[str, int]]
    """Of each group: the `Param` and its entry, or else the output."""
    groups: np.ndarray
    """Of each cell of the comparisons: its group, or -1 if its noise is known."""
    residuals: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return np.isfinite(self.residuals)

    def by_group(self) -> list[np.ndarray]:
        return [self.used & (self.groups == group) for group in range(len(self.keys))]


def _flat(comparisons: Sequence[Comparison]) -> np.ndarray:
    return np.concatenate([part.residuals.ravel() for part in comparisons] or [np.zeros(0)])


def guessed_levels(objective: Misfit, run: Run) -> dict[str, tuple[str, int]]:
    """The key of each output whose noise rests on a `Param`."""
    structure, guessed = run.model._structure, dict[str, tuple[str, int]]()
    is_mixed = objective._filters(run.model) or structure.varies
    entries = [] if is_mixed else params_read(structure, "measurement_noise")
    for entry in entries:
        if entry.kind == "parameter":
            guessed |= {name: (name, -1) for name in structure.outputs.labels}
            continue
        for place, index in enumerate(concerned(structure, entry)):
            key = name_in(run, entry), place if size_of(entry) > 1 else 0
            guessed[structure.outputs.labels[index]] = key
    return guessed


def levels_of(problem: Problem, point: Point) -> Levels:
    objective, comparisons = problem.objective, problem.comparisons(point)
    pooled = not any(c.weighted[np.isfinite(c.residuals)].any() for c in comparisons)
    keys: dict[tuple[str, int], int] = {}
    groups = [np.zeros(0, int)]
    for run, compared in zip(problem.runs, comparisons, strict=False):
        guessed = guessed_levels(objective, run)
        own = np.full(compared.residuals.shape, -1)
        for column, name in enumerate(objective._columns(run.model, run.data)):
            used = np.isfinite(compared.residuals[:, column])
            given = compared.weighted[:, column] > 0
            for cells, found in (
                (given, guessed.get(name)),
                (~given, POOLED if pooled else (name, -2)),
            ):
                if found is not None and (used & cells).any():
                    own[cells, column] = keys.setdefault(found, len(keys))
        groups.append(own.ravel())
    return Levels(list(keys), np.concatenate(groups), _flat(comparisons))


class Spread(NamedTuple):
    """How the estimates vary, as `root @ variance @ root.T` nats' worth of the loss."""

    root: np.ndarray
    shares: list[np.ndarray]
    """Of the identity: the part that is due to each group, and last, that of all else."""
    dofs: np.ndarray
    """Each group's count of measurements, less what the estimates take up of them."""
    factors: np.ndarray
    """By which each group's share of the variance is too small."""


def _noise_only(problem: Problem) -> np.ndarray:
    """Which unknowns shape the noise, and no prediction."""
    structures = [run.model._structure for run in problem.runs]
    functions = ((own, n) for own in structures for n, _ in own.code if n not in OF_SENSORS)
    others = {entry.name for structure, name in functions for entry in params_read(structure, name)}
    own = bool(problem.objective._own)
    members = problem.unknowns.parts
    flags = [
        not own and member.entry.name not in others and member.entry.kind != "bound"
        for member in members
    ]
    return np.repeat(flags, [size_of(member.entry) for member in members])


def _slopes(
    problem: Problem, best: Point, moves: np.ndarray, evaluate: Callable[[np.ndarray], Point]
) -> np.ndarray:
    """The residuals' derivatives along the columns of `moves`, by central differences."""
    nat, columns = problem.nat(best), []
    for move in moves.T:
        curved = np.max(np.abs(move[problem.coordinates.bounded]), initial=1e-300)
        step = min(0.03 * np.sqrt(nat), 0.01 / curved)
        ends = [(sign * step, evaluate(best.z + sign * step * move)) for sign in (1, -1)]
        usable = [(at, point) for at, point in ends if np.isfinite(point.value)] + [(0.0, best)] * 2
        (a, first), (b, second) = usable[:2]
        change = _flat(problem.comparisons(first)) - _flat(problem.comparisons(second))
        columns.append(np.nan_to_num(change, posinf=0, neginf=0) / ((a - b) or 1))
    return np.reshape(columns, (moves.shape[1], len(_flat(problem.comparisons(best))))).T


def _bends_at_kink(problem: Problem, best: Point) -> np.ndarray | None:
    """The curvature to expect of each residual, if its density has a kink, as Laplace's has.

    The loss is then made of flat pieces, and its own curvature says nothing.
    """
    errors, parts = problem.objective._errors, problem.comparisons(best)
    if errors.tails is None:
        return None
    tailed = np.concatenate([np.broadcast_to(errors.tailed, c.sd.shape).ravel() for c in parts])
    if not (tailed := tailed & np.isfinite(_flat(parts))).any():
        return None
    influence = Influence.of(errors.tails, _flat(parts)[tailed])
    return np.where(tailed, influence.bend, 1) if influence.has_kink else None


def spread_of(
    problem: Problem,
    best: Point,
    levels: Levels,
    root: np.ndarray,
    evaluate: Callable[[np.ndarray], Point],
) -> Spread:
    """The spread of the estimates, from a root of the loss's inverse Hessian.

    A Gaussian sum of squares goes by the residuals' slopes alone, as Gauss and Newton do.
    """
    objective, members, rank = problem.objective, levels.by_group(), root.shape[1]
    bends = _bends_at_kink(problem, best)
    by_slopes = bends is not None or (objective._is_squares and objective._errors.tails is None)
    idle = _noise_only(problem) if members and not objective._is_squares else np.zeros(0, bool)
    counts = np.array([cells.sum() for cells in members], float)
    is_simple = not members or (counts[0] == levels.used.sum() and not problem.loss.has_prior)
    is_exact = best.curvature is not None and np.all(
        np.abs(root.T) @ np.abs(best.curvature) @ np.abs(root) * epsilon() ** 0.6 < 1
    )
    parts: list[Any] = []
    if is_simple and not by_slopes:
        information = np.eye(rank)
    elif is_simple and is_exact and bends is None:
        information = root.T @ best.curvature @ root
    else:
        moves = np.where(idle[:, None], 0, root) if len(idle) else root
        slopes = _slopes(problem, best, moves, evaluate)
        slopes = slopes if bends is None else slopes * np.sqrt(bends)[:, None]
        cells = [*members, levels.used & (levels.groups < 0)]
        parts = [objective._per_nat * slopes[own].T @ slopes[own] for own in cells]
        parts[-1] = parts[-1] + moves.T @ problem.prior_curvature(best.z) @ moves
        information = np.sum(parts, axis=0)

    values, vectors = np.linalg.eigh(information)
    seen = values > (_UNSEEN if parts else _UNSEEN**2)
    if bends is not None and idle.any():
        seen[: idle.sum()] = False  # The noise's own directions, in which the loss is smooth.
    whitening = vectors / np.sqrt(np.where(seen, values, 1)) @ vectors.T
    if is_simple:
        rest = np.zeros((rank, rank)) if members else np.eye(rank)
        shares = [np.eye(rank)] * len(members) + [rest]
        taken = np.full(len(members), rank - int(root[np.flatnonzero(idle)].any(axis=1).sum()))
    else:
        shares = [whitening @ part @ whitening for part in parts]
        taken = np.array([np.trace(share) for share in shares[:-1]])
        # A direction that no slope shows is put down to the largest group.
        unseen = vectors[:, ~seen] @ vectors[:, ~seen].T
        shares[int(np.argmax(counts)) if objective._is_squares else -1] += unseen
    dofs = np.where(counts - taken > 1e-3, counts - taken, 0)
    sizes = np.ones(len(members))
    if objective._is_squares:
        sizes = np.array([objective._errors.dispersion(levels.residuals[own]) for own in members])
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = np.where(dofs > 0, sizes * counts / dofs, np.inf)
    return Spread(root @ whitening if by_slopes else root, shares, dofs, factors)
