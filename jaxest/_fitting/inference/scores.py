"""How well a fitted model predicts a run."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxest._data.data import Data
from jaxest._dynamics.simulate import simulate
from jaxest._errors import InputError, NumericalError, check_type, listing
from jaxest._filters.ekf import EKF
from jaxest._filters.runs import Run, Runs, split_runs
from jaxest._fitting.objectives.least_squares import LeastSquares
from jaxest._fitting.objectives.likelihood import Likelihood
from jaxest._fitting.objectives.objective import Objective
from jaxest._fitting.parameters.unknowns import name_in
from jaxest._fitting.problem.problem import failure
from jaxest._model.model import Model

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = "values", "simulation_rmse", "simulation_bias", "one_step_rmse", "one_step_bias"


def with_outputs(run: Run) -> Run:
    """Outputs that the data lack count as not measured."""
    data = run.data
    check_type("The data", data, Data, "a jaxest.Data (see Data.from_frame and read)")
    if not (absent := [name for name in run.model.output_names if name not in data]):
        return run
    data = data._with_inputs(run.model.input_names)
    columns = {name: data[name] for name in data._layout.labels}
    columns |= dict.fromkeys(absent, np.full(len(data), np.nan))
    return run._replace(data=data._like(data.time, columns, data.t0))


def predictor(objective: Objective | None, run: Run) -> Objective:
    """The objective itself if it predicts, or else the plain one for the model."""
    if objective is not None and objective._knows_noise:
        return objective._captured_for([run])
    return Likelihood()._captured_for([run]) if run.model._blueprint.random else LeastSquares()


def _scores(objective: Objective | None, run: Run) -> dict[str, tuple[Any, ...]]:
    """A row of `_COLUMNS` for each output that was measured."""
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


def score(
    objective: Objective | None,
    fitted: Sequence[Run],
    models: Mapping[str, Model],
    estimates: Mapping[str, Any],
    data: Runs,
) -> "pd.DataFrame":
    """`FitResult.score`, given the runs that were fitted and their models at the estimates."""
    import pandas as pd

    first, rows = next(iter(models.values())), {}
    entries = (entry for model in models.values() for entry in model._blueprint.entries)
    alike = all(run.model is fitted[0].model for run in fitted)
    alike = len(fitted) == 1 or (alike and not any(entry.per_run for entry in entries))
    for run in split_runs(first, data):
        # A run is known by its name in a dict, or by being one that was fitted.
        names = [run.name] if isinstance(data, Mapping) and run.name in models else []
        names += [known.name for known in fitted if known.data is run.data]
        names += [fitted[0].name] if alike else []
        if run.model is not first:
            named = run._replace(name=names[0]) if names else run._replace(name="")
            own = {e.name: name_in(named, e) for e in run.model._blueprint.entries if e.free}
            values = {key: estimates[name] for key, name in own.items() if name in estimates}
            model = run.model.with_values(values)
        elif names:
            model = models[names[0]]
        else:
            raise InputError(
                "The runs of this fit have models or values of their own. Pass a dict that names "
                f"one of {listing(models)}, or a list with a (model, data) pair."
            )
        for name, row in _scores(objective, run._replace(model=model)).items():
            rows[run.name, name] = row
    index = pd.MultiIndex.from_tuples(list(rows), names=["run", "output"])
    frame = pd.DataFrame(list(rows.values()), index, _COLUMNS)
    return frame.droplevel("run") if isinstance(data, Data) else frame
