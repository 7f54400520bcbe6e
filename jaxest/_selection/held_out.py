"""The predictions of a fitted model for measurements that it has not seen, each with its score."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._data.rows import Rows, rows_for
from jaxest._filters.ahead import predicted_ahead
from jaxest._filters.learning import learning
from jaxest._filters.runs import Run
from jaxest._inference.fitted import Fitted
from jaxest._inference.prediction import likelihood_for
from jaxest._integrate import needs_of
from jaxest._jax import with_fields
from jaxest._lazy import special
from jaxest._loss.loss import models_at
from jaxest._loss.objectives.error_models import Errors
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._model.model import Model, for_values

SIMULATION, ONE_STEP = "simulation", "one step"
_DRAWS = 2000


@Compiled
def _ahead(objective: Likelihood, model: Model, rows: Rows, horizon: Array, first: Array) -> Array:
    return predicted_ahead(*objective._view(model, rows), horizon, first)


@np.errstate(all="ignore")
def _scored(
    errors: Errors, model: Model, measured: np.ndarray, sides: np.ndarray, mean: Any, sd: Any
) -> dict[str, np.ndarray]:
    """By row and output. The mean and the sd are on the scale on which errors are added."""
    random, outputs = np.random.default_rng(0), measured.shape[1]
    residuals = (np.asarray(errors.transform(jnp.asarray(measured))) - mean) / sd
    penalties = np.asarray(errors.robust_residuals(jnp.asarray(residuals))) ** 2 / 2
    density = -penalties - np.log(sd * math.sqrt(2 * math.pi)) - errors.extra_constant(measured)
    density = np.where(sides == 0, density, special.log_ndtr(-sides * residuals))
    reach = special.ndtri(0.975)
    if errors.tails is not None:
        reach = np.quantile(np.abs(errors.draw(random, (100 * _DRAWS, outputs))), 0.95, axis=0)
    lower, upper = (errors.restore(mean + side * reach * sd) for side in (-1, 1))
    for column in np.flatnonzero(errors.counted(model._structure)):
        rows = np.flatnonzero(np.isfinite(measured + mean)[:, column] & (mean[:, column] >= 0))
        counts, cells = errors.counts_for(model), (rows, column)
        density[:, column] = lower[:, column] = upper[:, column] = np.nan
        density[cells] = counts.log_density(jnp.asarray(measured[cells]), jnp.asarray(mean[cells]))
        for row in rows:
            drawn = counts.sample(random, np.full(_DRAWS, mean[row, column]))
            ends = np.quantile(drawn, [0.025, 0.975], method="nearest")
            lower[row, column], upper[row, column] = ends
    found = {"predicted": errors.restore(mean), "lower": lower, "upper": upper}
    return {"measured": measured, "limit": sides, **found, "log_score": density}


def held_out(
    fit: Fitted, run: Run, is_held: np.ndarray, horizons: Sequence[float]
) -> Iterator[tuple[Any, dict[str, np.ndarray]]]:
    """Each horizon, with the measurements and predictions of the run by row and output.

    The estimates count as exact. The simulation knows only the rows that are not held out.
    """
    assert fit.objective is not None
    (run,) = fit.objective._with_params([run.with_outputs(lenient=True)])
    (model,) = models_at([run.with_constants()], fit.unknowns, fit.values).values()
    data, run = run.data, run._replace(model=model)
    objective, names = likelihood_for(fit.objective, run), model.output_names
    model, errors = for_values(learning(model, objective.method)), objective._errors
    structure, own = model._structure, data._measured(names)
    objective = objective._captured_for([run._replace(model=model)])
    levels = np.ones(len(names)) if structure.random else fit.noise_levels(names)
    # Without these, no prediction depends on the measurements.
    remembers = structure.random or bool(structure.autocorrelated)
    rows, first = rows_for(needs_of(structure), data), data.time[np.argmax(is_held)]

    def given(known: np.ndarray, horizon: float) -> dict[str, np.ndarray]:
        known = np.pad(known & remembers, (0, len(rows.table.time) - len(data)))
        table = rows.table._replace(outputs=np.where(known[:, None], rows.table.outputs, np.nan))  # type: ignore[arg-type]
        found = _ahead(objective, model, with_fields(rows, table=table), np.array(horizon), first)
        mean, variance = np.moveaxis(np.array(found, float)[: len(data)], 1, 0)
        sd = np.sqrt(variance)
        if fit.objective is not None and fit.objective._is_squares:
            sd = levels * np.where(sd > 0, sd, errors.size(jnp.asarray(mean)))
        measured = np.where(is_held[:, None], own.values, np.nan)
        return _scored(errors, model, measured, np.asarray(own.censoring), mean, sd)

    yield SIMULATION, (simulated := given(~is_held, 0.0))
    for label, horizon in (ONE_STEP, 0.0), *((horizon, horizon) for horizon in horizons):
        yield label, given(np.ones_like(is_held), horizon) if remembers else simulated


def unpredicted(
    run: Run, is_held: np.ndarray, horizons: Sequence[float]
) -> Iterator[tuple[Any, dict[str, np.ndarray]]]:
    """The same where the fit has failed."""
    own = run.with_outputs(lenient=True).data._measured(run.model.output_names)
    measured, nothing = np.where(is_held[:, None], own.values, np.nan), np.nan * own.values
    cells = _scored(Errors(), run.model, measured, np.asarray(own.censoring), nothing, nothing)
    return ((horizon, cells) for horizon in (SIMULATION, ONE_STEP, *horizons))
