"""How well a fitted model predicts a run."""

from typing import Any

import numpy as np

from jaxest._data.data import Data
from jaxest._dynamics.simulate import simulate
from jaxest._errors import InputError, NumericalError, check_type, listing
from jaxest._filters.ekf import EKF
from jaxest._filters.runs import Run
from jaxest._fitting.objectives.least_squares import LeastSquares
from jaxest._fitting.objectives.likelihood import Likelihood
from jaxest._fitting.objectives.objective import Objective
from jaxest._fitting.problem.problem import failure

COLUMNS = "values", "simulation_rmse", "simulation_bias", "one_step_rmse", "one_step_bias"


def with_outputs(run: Run) -> Run:
    """Outputs that the data lack count as not measured."""
    data = run.data
    check_type("The data", data, Data, "a jaxest.Data (see Data.from_frame and read)")
    if not (absent := [name for name in run.model.output_names if name not in data]):
        return run
    columns = {name: data[name] for name in data._layout.labels}
    columns |= dict.fromkeys(absent, np.full(len(data), np.nan))
    return run._replace(data=data._like(data.time, columns, data.t0))


def predictor(objective: Objective | None, run: Run) -> Objective:
    """The objective itself if it predicts, or else the plain one for the model."""
    if objective is not None and objective._knows_noise:
        return objective._captured_for([run])
    return Likelihood()._captured_for([run]) if run.model._blueprint.random else LeastSquares()


def scores(objective: Objective | None, run: Run) -> dict[str, tuple[Any, ...]]:
    """A row of `COLUMNS` for each output that was measured."""
    _, model, data = run = with_outputs(run)
    objective = predictor(objective, run)
    names = objective._columns(model, data)
    if not any(np.isfinite(data[name]).any() for name in names):
        raise InputError(f"There is nothing to score: the data hold no value of {listing(names)}.")
    if (simulated := objective._simulation(model, data)) is None:
        outputs = simulate(model, data, integrator=objective._integrator()).outputs
        simulated = np.stack([outputs[name] for name in names], axis=1)
        if model._blueprint.random and not objective._steps_ahead(model):
            objective = Likelihood(EKF(integrator=objective._integrator()))
    ahead = simulated
    if objective._steps_ahead(model):
        compared = objective._compared(model, data)
        if np.isnan(compared.weighted).any():
            raise NumericalError(failure(objective, model, data) or "The predictions failed.")
        ahead = np.where(
            np.isnan(compared.residuals) & (compared.sd > 0), np.nan, compared.predicted
        )

    rows = {}
    for column, name in enumerate(names):
        if (count := int(np.isfinite(data[name]).sum())) > 0:
            errors = (both[:, column] - np.asarray(data[name]) for both in (simulated, ahead))
            known = (own[np.isfinite(own)] if np.isfinite(own).any() else own for own in errors)
            rows[name] = count, *(x for e in known for x in (np.sqrt(np.mean(e**2)), np.mean(e)))
    return rows
