"""Each run's most probable effects, and what they say of the fit that they belong to."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._arrays import on_device
from jaxest._compile import Compiled
from jaxest._filters.marginal import around
from jaxest._jax import with_fields
from jaxest._lazy import special
from jaxest._linalg.dense import matmul, matvec, norm
from jaxest._loss.loss import Loss
from jaxest._loss.problem import Problem
from jaxest._model.model import Model, effects_factor, individual, varied

_SAMPLES, _WIDER, _STEP = 96, 1.2, 0.1


def normal_points(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Evenly spread points in rows, with exactly the mean and covariance of a standard normal.

    They are Roberts' additive sequence with a random shift, and its mirror image.
    """
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    half: Any = np.arange(max(count // 2, 2 * size))[:, None] / ratio ** np.arange(1, size + 1)
    half = random.uniform(size=half.shape) if size > 8 else (half + random.uniform(size=size)) % 1
    points = special.ndtri(np.r_[half, 1 - half])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T


@dataclasses.dataclass(frozen=True)
class Individuals:
    """By run and varying number; NaN where that does not vary in the run's model."""

    labels: list[str]
    values: np.ndarray
    sds: np.ndarray
    shrinkage: np.ndarray
    """Of each effect: one less the size of its most probable values over its sd."""

    def model_of(self, typical: Model, values: np.ndarray) -> Model:
        """A run's own model, from its row of the values."""
        columns = list(map(self.labels.index, typical._structure.varying.labels))
        return jax.tree.map(on_device, individual(typical, values[columns]))


class _Run(NamedTuple):
    values: Any
    sds: Any
    effects: Any
    """Over their sds."""
    deviates: Any
    reliability: Any
    """The share of each deviate's variance that the run's data remove."""
    gap: Any
    """By which importance sampling raises the log-likelihood."""


@Compiled
def _runs(loss: Loss, z: Array, points: list[Array | None]) -> list[_Run | None]:
    objective: Any = loss.objective

    def one(model: Model, _: Any, given: tuple[Any, Array]) -> _Run:
        rows, points = given
        mode, factor = objective._marginal(model, rows)[0], effects_factor(model)
        values, slopes = varied(model, mode.deviates), jax.jacfwd(varied, 1)(model, mode.deviates)
        ratios = around(lambda m: (objective._conditional(m, rows)[0], ()), model, mode, points)[0]
        # The points are wider than the approximation, since the truth may have longer tails.
        weights = jnp.exp(-jnp.sum(points**2, axis=1) * (1 - _WIDER**-2) / 2)
        ratios = jnp.where(jnp.isnan(ratios), 0, jnp.exp(ratios + mode.value))
        gap = jnp.log(jnp.sum(weights * ratios) / jnp.sum(weights))
        sds, effects = norm(matmul(slopes, mode.root)), matvec(factor, mode.deviates) / norm(factor)
        return _Run(values, sds, effects, mode.deviates, 1 - norm(mode.root) ** 2, gap)

    values = loss.coordinates.natural(z)
    return [
        None if own is None else with_fields(group, prepared=(group.prepared, own)).map(one, values)
        for group, own in zip(loss.groups, points, strict=True)
    ]


class Between(NamedTuple):
    """How far the estimates rest on the differences between the runs, of which there are few."""

    weights: np.ndarray
    """By unknown: 1 for the typical value of what varies, and 0 for what shows within runs."""
    runs: int
    taken: float
    """The degrees of freedom that the estimates take of one effect's."""


class Population:
    """The runs of a fit at its estimates, and a step from there along each column of a root."""

    def __init__(self, problem: Problem, z: np.ndarray) -> None:
        self._problem, self._z, self._loss = problem, z, problem.loss.forward_only()
        random, structures = (
            np.random.default_rng(0),
            [g.models._structure for g in self._loss.groups],
        )
        self._labels = list(dict.fromkeys(x for own in structures for x in own.varying.labels))
        self._points = [
            _WIDER
            * np.stack([normal_points(random, _SAMPLES, own.varying.size) for _ in group.runs])
            if own.varies
            else None
            for group, own in zip(self._loss.groups, structures, strict=True)
        ]
        self._here, self._known_slopes = self._at(z), list[np.ndarray]()

    def _at(self, z: np.ndarray) -> _Run:
        """Each part by run and label."""
        found = np.full((len(_Run._fields), len(self._problem.runs), len(self._labels)), np.nan)
        for group, own in zip(self._loss.groups, _runs(self._loss, z, self._points), strict=True):
            columns = list(map(self._labels.index, group.models._structure.varying.labels))
            for table, part in zip(found, own or (), strict=False):
                table[np.ix_(group.runs, columns)] = np.reshape(part, (len(group.runs), -1))
        gaps = np.nan_to_num(np.fmax.reduce(found[-1], axis=1), neginf=-np.inf)
        return _Run._make(found)._replace(gap=gaps)

    @property
    def individuals(self) -> Individuals:
        effects = self._here.effects
        with np.errstate(invalid="ignore"):
            size = np.sqrt(np.nansum(effects**2, axis=0) / np.isfinite(effects).sum(axis=0))
        return Individuals(self._labels, self._here.values, self._here.sds, 1 - size)

    @property
    def used(self) -> float:
        """The degrees of freedom that all the effects take of the measurements."""
        return float(np.nansum(self._here.reliability))

    @property
    def gaps(self) -> np.ndarray:
        """By run, the log-likelihood by importance sampling less that of the fit."""
        return np.asarray(self._here.gap)

    def _slopes(self, root: np.ndarray) -> Any:
        """Those of the deviates and of the gaps, with the root's columns along the last axis."""
        if not self._known_slopes:
            bounded = np.abs(root[self._problem.coordinates.bounded])
            steps = _STEP / np.maximum(bounded.max(axis=0, initial=0), 1)
            points = [self._here, *(self._at(self._z + move) for move in (root * steps).T)]
            for name in "deviates", "gap":
                own = np.stack([getattr(point, name) for point in points], axis=-1)
                changes = np.nan_to_num(own[..., 1:] - own[..., :1], posinf=0, neginf=0)
                self._known_slopes.append(changes / steps)
        return self._known_slopes

    def shift(self, root: np.ndarray) -> np.ndarray:
        """By how many standard errors importance sampling would move each estimate."""
        lengths = np.linalg.norm(root, axis=1)
        return np.asarray(root @ self._slopes(root)[1].sum(axis=0) / np.where(lengths, lengths, 1))

    def between(self, root: np.ndarray, is_spread: np.ndarray) -> Between:
        """The variance of an estimate has a part in proportion to each effect's own.

        With `C = root root'` and the slopes `D` of the runs' deviates, that part is `C D' D C`.
        """
        slopes, reliability = self._slopes(root)[0], self._here.reliability
        counts = (reliability > 1e-9).sum(axis=0)
        mean = np.nansum(reliability, axis=0) / np.maximum(counts, 1)
        # A spread moves the deviates too, by rescaling them.
        held = np.linalg.pinv(root[is_spread]) @ root[is_spread]
        slopes = (slopes - slopes @ held) / np.sqrt(np.maximum(mean, 0.01))[:, None]
        lengths = np.linalg.norm(root, axis=1)
        shares = np.sum((slopes @ (root.T / np.where(lengths, lengths, 1))) ** 2, axis=(0, 1))
        taken = np.sum(slopes**2, axis=(0, 2)).max(initial=0)
        weights = np.where(is_spread, 1, np.minimum(shares, 1))
        return Between(weights, int(np.isfinite(reliability).any(axis=1).sum()), float(taken))
