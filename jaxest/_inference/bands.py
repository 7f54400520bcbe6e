"""The 95 % bands of a prediction's outputs."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxest._arrays import on_device
from jaxest._loss.objectives.error_models import Errors
from jaxest._model.model import Model

_DRAWS, _ROWS = 4000, 256


class Bands(NamedTuple):
    inner: Float[Array, "2 time outputs"]
    """The edges of the mean's band."""
    outer: Float[Array, "2 time outputs"]
    """Those of a new measurement's; NaN where its noise is not known."""


class Draws(NamedTuple):
    """A weighted mixture of Gaussians, with the outputs by draw and time."""

    means: np.ndarray
    sds: np.ndarray
    noises: np.ndarray
    weights: np.ndarray


def _known(edges: np.ndarray) -> Array:
    return on_device(np.where(np.isfinite(edges), edges, np.nan))


@np.errstate(all="ignore")
def gaussian_bands(errors: Errors, mean: Any, sd: np.ndarray, noise: Any, reach: Any) -> Bands:
    sides = np.array([-1, 1])[:, None, None]
    if errors.tails is not None:
        drawn = errors.draw(np.random.default_rng(0), (100_000, np.size(errors.tailed)))
        noise = noise * np.quantile(np.abs(drawn), 0.95, axis=0) / 1.96

    def edges(noise: Any) -> Array:
        geometric = mean * np.exp(sides * reach * np.hypot(sd / mean, noise))
        symmetric = mean + sides * reach * np.hypot(sd, noise * np.asarray(errors.size(mean)))
        return _known(np.where(errors.logarithmic, geometric, symmetric))

    return Bands(edges(0), edges(noise))


@np.errstate(all="ignore")
def drawn_bands(errors: Errors, model: Model, draws: Draws, reach: Any, has_noise: bool) -> Bands:
    """Percentiles, for what is skewed or counted. All rows share the draws, so edges are smooth."""
    random, (_, rows, outputs) = np.random.default_rng(0), draws.means.shape
    chosen = np.searchsorted(np.cumsum(draws.weights), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    spread, units = random.normal(size=(_DRAWS, 1, 1)), errors.draw(random, (_DRAWS, 1, outputs))
    is_positive = errors.logarithmic | errors.counted(model._structure)
    edges = np.zeros((2, 2, rows, outputs))
    for first in range(0, rows, _ROWS):
        part = slice(first, first + _ROWS)
        mean, sd, noise = (x[:, part][chosen] for x in draws[:3])
        signal = np.where(
            is_positive & (mean > 0), mean * np.exp(spread * sd / mean), mean + spread * sd
        )
        # Estimated spreads widen it, as Student's t does the normal.
        middle, wider = np.median(signal, axis=0), reach[part] / 1.96
        is_ratio = np.all(signal > 0, axis=0)
        signal = np.where(
            is_ratio, middle * (signal / middle) ** wider, middle + (signal - middle) * wider
        )
        error = noise * units * np.asarray(errors.size(signal))
        measured = np.where(errors.logarithmic, signal * np.exp(error), signal + error)
        measured = errors.with_counts(model, random, measured)
        edges[:, :, part] = [np.quantile(x, [0.025, 0.975], axis=0) for x in (signal, measured)]
    return Bands(_known(edges[0]), _known(edges[1] * (1 if has_noise else np.nan)))
