"""The prediction of a run whose effects are uncertain, by importance sampling over those.

The draws come from Laplace's approximation, which without measurements is the campaign's spread.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._data.rows import Rows
from jaxest._errors import NumericalError
from jaxest._filters.marginal import NO_MODE, around
from jaxest._filters.runs import Run
from jaxest._inference.bands import Draws
from jaxest._inference.paths import Path, path_of
from jaxest._inference.population.individuals import normal_points
from jaxest._jax import Static
from jaxest._loss.loss import put
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._loss.problem import failure
from jaxest._model.model import Model, traced_as

_DRAWS, _FEWEST, _MOST_NUMBERS, _STEP = 512, 64, 2e7, 0.01


@Compiled
def _drawn(
    objective: Likelihood, model: Model, rows: Rows, free: Static, values: Array, points: Array
) -> tuple[Array, Array, Path]:
    model = traced_as(put(model, free.value, values), forward_only=True)
    mode = objective._marginal(model, rows)[0]

    def at(own: Model) -> tuple[Array, Path]:
        return objective._conditional(own, rows)[0], path_of(objective, own, rows)

    return mode.value, *around(at, model, mode, points)


def _factor(covariances: np.ndarray) -> np.ndarray:
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[:, :, None]
    with np.errstate(all="ignore"):
        sizes, axes = np.linalg.eigh(np.nan_to_num(covariances / sds / sds.swapaxes(1, 2)))
    return np.asarray(sds * axes * np.sqrt(np.maximum(sizes, 0))[:, None])


def mixture(
    objective: Likelihood,
    run: Run,
    rows: Rows,
    entries: tuple[int, ...],
    values: np.ndarray,
    sizes: np.ndarray,
) -> tuple[Path, np.ndarray, Draws, list[str]]:
    """The moments over the draws, the slopes of their means, the outputs' draws, and any warning.

    The slopes are differences, with steps in proportion to `sizes`.
    """
    _, model, data = run
    structure, outputs = model._structure, len(model.output_names)
    numbers = len(rows.table.time) * structure.size * (2 + structure.states.size * structure.random)
    count = int(np.clip(_MOST_NUMBERS / numbers, _FEWEST, _DRAWS))
    points = normal_points(np.random.default_rng(0), count, structure.varying.size)

    def at(values: np.ndarray) -> tuple[Any, np.ndarray, Any, Any]:
        found = _drawn(objective, model, rows, Static(entries), values, points)
        value, ratios, paths = jax.tree.map(np.asarray, found)
        weights = np.nan_to_num(np.exp(np.array(ratios + value, float)))
        kept = weights > 0
        weights = weights[kept] / weights.sum()
        return value, weights, jax.tree.map(lambda x: x[kept], paths), np.isnan(ratios).mean()

    def mean_of(weights: np.ndarray, parts: np.ndarray) -> np.ndarray:
        return np.tensordot(weights, parts, 1) if len(weights) else np.full(parts.shape[1:], np.nan)

    value, weights, paths, failed = at(values)
    if not len(weights):
        raise NumericalError(failure(objective, model, data) or NO_MODE)
    means, slopes = mean_of(weights, paths.means), np.zeros((*paths.means.shape[1:], len(values)))
    for index in np.flatnonzero(sizes):
        _, others, moved, _ = at(values + _STEP * sizes * (np.arange(len(values)) == index))
        slopes[..., index] = (mean_of(others, moved.means) - means) / (_STEP * sizes[index])
    columns = np.concatenate([(paths.means - means)[..., None], paths.factors], axis=-1)
    factor = _factor(np.einsum("s,stik,stjk->tij", weights, columns, columns, optimize=True))
    first = jax.tree.map(lambda x: x[0], paths)
    path = Path(means, factor, mean_of(weights, paths.noises), first.inputs, -value, first.status)
    own = paths.means[..., -outputs:], np.linalg.norm(paths.factors[:, :, -outputs:], axis=-1)
    cautions = [f"The model fails for {failed:.0%} of the effects drawn, which are left out."]
    cautions *= bool(failed > 0.005)
    if (effective := 1 / np.sum(weights**2)) < len(points) / 10:
        cautions.append(
            f"The effects of this run are far from Gaussian, so its sds rest on only "
            f"{effective:.0f} draws."
        )
    return path, slopes, Draws(*own, np.sqrt(paths.noises), weights), cautions
