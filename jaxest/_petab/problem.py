"""A PEtab problem, as users hold it."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from jaxest._arrays import as_numbers, on_device
from jaxest._compile import Compiled
from jaxest._data.data import Data
from jaxest._data.rows import Rows, padded_length
from jaxest._errors import InputError, NumericalError, check_type, listing, suggestion
from jaxest._integrate import check_integrator
from jaxest._jax import is_traced, under_transformation
from jaxest._loss.loss import stack
from jaxest._loss.objectives.least_squares import LeastSquares
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._loss.objectives.objective import Misfit, Weights
from jaxest._loss.problem import failure
from jaxest._model.model import Model, for_values, system_of, with_leaves
from jaxest._report import Displayable, Panel, Table
from jaxest._simulate.simulate import run_forwards


@Compiled
def _log_likelihood(objective: Likelihood, model: Model, runs: Rows) -> Float[Array, ""]:
    return -lax.map(lambda rows: objective._terms(model, Weights(model), rows).values, runs).sum()


@Compiled
def _outputs(objective: Likelihood, model: Model, runs: Rows) -> tuple[Array, Array]:
    def run(rows: Rows) -> Any:
        integrator = check_integrator(objective._integrator)
        path, fault_log = run_forwards(system_of(model), rows, integrator, measured_only=True)
        return path.outputs, fault_log.fault.ok

    return lax.map(run, runs)


class PEtabProblem(Displayable):
    """A problem to be fitted by `fit(problem.model, problem.runs, objective=problem.objective)`.

    Attributes:
        model: It starts at the nominal values, moved just inside their bounds. Its outputs are the
            observables, and its inputs are whatever differs between conditions or measurements.
        runs: A `Data` for each condition, by name.
        objective: The `Likelihood` with each observable's transformation and distribution.
    """

    model: Model
    runs: dict[str, Data]
    objective: Likelihood

    def __init__(
        self,
        model: Model,
        runs: dict[str, Data],
        objective: Likelihood,
        nominal: dict[str, float],
        measurements: pd.DataFrame,
        cells: np.ndarray,
    ) -> None:
        self.model, self.runs, self.objective = model, runs, objective
        self._nominal, self._measurements, self._cells = nominal, measurements, cells
        self._time_unit = ""

    def _at(self, values: Mapping[str, Any] | None) -> Model:
        """Bounds do not apply here, so that differences can be taken on one."""
        values = {} if values is None else values
        check_type("The values", values, Mapping, "a dict by id")
        for name in values.keys() - self._nominal.keys():
            hint = suggestion(name, self._nominal)
            raise InputError(f"The problem has no parameter {name!r}; {hint}")
        if lacking := [n for n, v in self._nominal.items() if math.isnan(v) and n not in values]:
            raise InputError(f"There is no nominal value of {listing(lacking)}; pass values.")
        numbers = {n: as_numbers(repr(n), v) for n, v in (self._nominal | dict(values)).items()}
        for name, value in numbers.items():
            if value.shape or not (is_traced(value) or np.isfinite(value)):
                raise InputError(f"{name!r} must be one finite number.")
        pairs = zip(self.model._structure.entries, self.model._values, strict=True)
        leaves = [(on_device(numbers[e.name]),) if e.name in numbers else old for e, old in pairs]
        return with_leaves(self.model, leaves)

    @functools.cached_property
    def _rows(self) -> Rows:
        length = padded_length(max(map(len, self.runs.values())))
        with jax.ensure_compile_time_eval():
            rows = [self.objective._prepare(self.model, d, length) for d in self.runs.values()]
            return stack([_unevenly(own) for own in rows])

    def _refuse(self, objective: Misfit, model: Model) -> NoReturn:
        for name, data in self.runs.items():
            if reason := failure(objective, model, data):
                raise NumericalError(f"In {name!r}: {reason}")
        raise NumericalError("The likelihood is not finite.")

    def log_likelihood(self, values: Mapping[str, Any] | None = None) -> Float[Array, ""]:
        """The log-likelihood without priors. It is traceable; a failure then gives NaN.

        Args:
            values: Parameters by id, on the linear scale. The rest have their nominal values.
        """
        model = self._at(values)
        value = _log_likelihood(self.objective, for_values(model, kinks=True), self._rows)
        if not under_transformation() and not math.isfinite(value):
            self._refuse(self.objective, model)
        return value

    def simulate(self, values: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """PEtab's simulation table: that of the measurements, with `simulation` in their place.

        Args:
            values: As for `log_likelihood`.
        """
        model = self._at(values)
        outputs, fine = _outputs(self.objective, for_values(model, kinks=True), self._rows)
        if not np.all(fine):
            self._refuse(LeastSquares(integrator=self.objective._integrator), model)
        columns = [model.output_names.index(name) for name in self._measurements["observableId"]]
        table = self._measurements.rename(columns={"measurement": "simulation"})
        return table.assign(simulation=np.asarray(outputs)[*self._cells.T, columns])

    def to_frame(self) -> pd.DataFrame:
        """The table of measurements."""
        return self._measurements.copy()

    def _tables(self) -> list[Table]:
        counts = np.bincount(self._cells[:, 0])
        model, rows = self.model, list(zip(self.runs, counts.tolist(), strict=True))
        title = (
            f"PEtab problem: {len(model.state_names)} states, {len(model.output_names)} "
            f"observables, {len(model.free_values())} parameters to estimate"
        )
        return [Table(title, ("run", "measurements"), rows)]

    def _panels(self) -> list[Panel]:
        return [
            Panel(f"{name} ({run})", data._measured([name]).curves(0), group=run)
            for run, data in self.runs.items()
            for name in self.model.output_names
            if np.isfinite(data[name]).any()
        ]


def _unevenly(rows: Rows) -> Rows:
    """Runs are stacked, so none may have code of its own for evenly spaced rows."""
    return dataclasses.replace(rows, period=None)
