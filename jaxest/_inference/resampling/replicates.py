"""New measurements drawn from a fitted model, with the gaps of the real ones."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._data.censoring import sensor_ranges
from jaxest._data.data import Data
from jaxest._filters.outliers import typical_size
from jaxest._filters.runs import Run
from jaxest._inference.uncertainty import Assessment
from jaxest._loss.objectives.objective import Expected, Misfit
from jaxest._model.autocorrelation import coloured
from jaxest._model.model import Model, traced_as


@Compiled
def _expected(objective: Misfit, model: Model, prepared: Any, key: Array) -> Expected:
    return objective._expected(traced_as(model, forward_only=True), prepared, key)


_coloured = Compiled(coloured)


def spreads_of(fit: Assessment) -> list[Any]:
    """What the residuals of a sum of squares say of the noise in each cell of each run."""
    objective, levels = fit.problem.objective, fit.levels
    if not objective._is_squares:
        return [1.0] * len(fit.problem.runs)
    sizes = np.sqrt(fit.spread.factors)
    if objective._errors.tails is not None:
        usual = typical_size(objective._errors.draw(np.random.default_rng(0), (10_000,)))
        sizes = np.array([typical_size(levels.residuals[own]) / usual for own in levels.by_group()])
    cells, spreads = np.r_[sizes, 1][levels.groups], []
    for compared in fit.problem.comparisons(fit.best):
        own, cells = np.split(cells, [compared.residuals.size])
        spreads.append(own.reshape(compared.residuals.shape))
    return spreads


class Sampler:
    """Draws replicates of one run. `spread` multiplies the noise of each cell."""

    def __init__(self, objective: Misfit, run: Run, fitted: Model, spread: Any) -> None:
        self._errors, self._data, self._spread = objective._errors, run.data, spread
        self._columns = objective._columns(run.model, run.data)
        values = np.stack([run.data[name] for name in self._columns], axis=1)
        self._absent = np.isnan(values)
        self.limits = sensor_ranges(self._columns, values, run.data._censoring_of(self._columns))
        self._fixed = objective, fitted, objective._prepare(run.model, run.data, None)
        self._key = jax.random.key_data(jax.random.key(0))
        self._call = _expected.specialise(*self._fixed, self._key)
        self._leaves = jax.tree.leaves(self._fixed)

    def values(self, random: np.random.Generator) -> np.ndarray | None:
        """Those of one replicate, without limits; None if the model fails along its path."""
        key = random.integers(2**32, size=self._key.shape, dtype=np.uint32)
        found = jax.tree.leaves(self._call(*self._leaves, key))
        mean, noise, *times = (np.asarray(x)[: len(self._data)] for x in found)
        units = self._errors.draw(random, (len(noise), noise.shape[2]))
        with np.errstate(over="ignore", invalid="ignore"):
            errors = np.einsum("tck,tk->tc", noise, units)
            if times:
                sds = np.linalg.norm(noise, axis=2)
                news = np.where(self._absent, np.nan, errors / np.where(sds > 0, sds, 1))
                errors = sds * np.asarray(_coloured(self._data.time, times[0], news))
            values = self._errors.restore(mean + self._spread * errors)
        values = self._errors.with_counts(self._fixed[1], random, np.array(values, float))
        if not np.isfinite(values[~self._absent]).all():
            return None
        return np.where(self._absent, np.nan, values)

    def draw(self, random: np.random.Generator) -> Data | None:
        if (values := self.values(random)) is None:
            return None
        data = self._data._overwritten(self._columns, np.clip(values, *self.limits))
        censoring = 1.0 * (values > self.limits[1]) - (values < self.limits[0])
        return data if data._censoring is None else data._marked(self._columns, censoring)
