"""New measurements drawn from a fitted model, with the gaps of the real ones."""

from typing import Any

import jax
import numpy as np

from jaxest._data.data import Data
from jaxest._filters.runs import Run
from jaxest._fitting.objectives.objective import Objective
from jaxest._model.model import Model
from jaxest._numerics.xla.compiled import Compiled


@Compiled
def _expected(objective: Objective, model: Model, start: Model, prepared: Any, key: Any) -> Any:
    return objective._expected(model, start, prepared, key)


class Sampler:
    """Draws replicates of one run. `spread` multiplies the measurement noise."""

    def __init__(self, objective: Objective, run: Run, fitted: Model, spread: float) -> None:
        self._errors, self._data, self._spread = objective._errors, run.data, spread
        self._columns = objective._columns(run.model, run.data)
        self._absent = np.isnan(np.stack([run.data[name] for name in self._columns], axis=1))
        self._fixed = objective, fitted, run.model, objective._prepare(run.model, run.data, None)
        self._key = jax.random.key_data(jax.random.key(0))
        self._call = _expected.specialise(*self._fixed, self._key, owner=fitted._blueprint)
        self._leaves = jax.tree.leaves(self._fixed)

    def draw(self, random: np.random.Generator) -> Data | None:
        """None if the model fails along the path that was drawn."""
        key = random.integers(2**32, size=self._key.shape, dtype=np.uint32)
        mean, noise = (np.asarray(x)[: len(self._data)] for x in self._call(*self._leaves, key))
        units = self._errors.draw(random, (len(noise), noise.shape[2]))
        with np.errstate(over="ignore", invalid="ignore"):
            values = mean + self._spread * np.einsum("tck,tk->tc", noise, units)
            values = np.exp(values) if self._errors.logarithmic else values
        if not np.isfinite(values[~self._absent]).all():
            return None
        return self._data._overwritten(self._columns, np.where(self._absent, np.nan, values))
