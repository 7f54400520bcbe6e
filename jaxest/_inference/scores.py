"""How well a fitted model predicts a run."""

from typing import Any

import numpy as np

from jaxest._data.data import Data
from jaxest._errors import InputError, NumericalError, listing
from jaxest._filters.methods.ekf import EKF
from jaxest._filters.runs import Run, Runs
from jaxest._inference.fitted import Fitted
from jaxest._jax import with_fields
from jaxest._lazy import pd
from jaxest._loss.objectives.error_models import Errors
from jaxest._loss.objectives.least_squares import LeastSquares
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.problem import failure
from jaxest._simulate.simulate import simulate

_COLUMNS = "values", "simulation_rmse", "simulation_bias", "one_step_rmse", "one_step_bias"


def predictor(objective: Misfit | None, run: Run) -> Misfit:
    """The objective itself if it predicts, or else the plain one for the model."""
    if objective is not None and objective._knows_noise:
        return objective._captured_for([run])
    is_random = run.model._structure.random or run.model._structure.varies
    return Likelihood()._captured_for([run]) if is_random else LeastSquares()


def _scores(objective: Misfit | None, run: Run) -> dict[str, tuple[Any, ...]]:
    """A row of `_COLUMNS` for each output that was measured."""
    _, model, data = run = run.with_outputs(lenient=True)
    objective = predictor(objective, run)
    names = objective._columns(model, data)
    if not any(np.isfinite(data[name]).any() for name in names):
        raise InputError(f"There is nothing to score: the data hold no value of {listing(names)}.")
    if objective._own:
        simulated = objective._compared(model, data).predicted
    else:
        outputs = simulate(model, data, integrator=objective._integrator).outputs
        simulated = np.stack([outputs[name] for name in names], axis=1)
        if (structure := model._structure).learning and not objective._errors.counts:
            model = with_fields(model, _structure=structure.learning)
            objective = with_fields(objective, _errors=Errors(objective._errors.scaling))
            objective = objective._captured_for([run._replace(model=model)])
        if model._structure.random and not objective._steps_ahead(model):
            objective = Likelihood(EKF(integrator=objective._integrator))
    ahead = simulated
    if objective._steps_ahead(model) and not model._structure.varies:
        compared = objective._compared(model, data)
        if np.isnan(compared.weighted).any():
            raise NumericalError(failure(objective, model, data) or "The predictions failed.")
        is_unused = np.isnan(compared.residuals) & (compared.sd > 0)
        ahead = np.where(is_unused, np.nan, compared.predicted)

    rows, own = {}, data._measured(names)
    for column, name in enumerate(names):
        measured = own.without_limits(own.values)[:, column]
        if (count := int(np.isfinite(measured).sum())) > 0:
            errors = (both[:, column] - measured for both in (simulated, ahead))
            known = (e[np.isfinite(e)] if np.isfinite(e).any() else e for e in errors)
            rows[name] = count, *(x for e in known for x in (np.sqrt(np.mean(e**2)), np.mean(e)))
    return rows


def score(fit: Fitted, data: Runs) -> "pd.DataFrame":
    """`FitResult.score`."""
    tables = {name: _scores(fit.objective, run) for name, run in fit.at_estimates(data)}
    rows = {(name, output): row for name, own in tables.items() for output, row in own.items()}
    index = pd.MultiIndex.from_tuples(list(rows), names=["run", "output"])
    frame = pd.DataFrame(list(rows.values()), index, _COLUMNS)
    return frame.droplevel("run") if isinstance(data, Data) else frame
