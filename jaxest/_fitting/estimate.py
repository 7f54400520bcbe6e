"""`estimate`: a fit as a pure function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._data.data import Data
from jaxest._data.rows import has_flaws
from jaxest._errors import InputError, UnfitError
from jaxest._filters.runs import Run, Runs, split_runs
from jaxest._fitting.figures import Figures
from jaxest._inference.pure_errors import StandardErrors
from jaxest._integrate import needs_of
from jaxest._jax import is_traced, under_transformation, with_fields, without_derivatives
from jaxest._lazy import pd
from jaxest._loss.loss import models_at
from jaxest._loss.objectives.objective import Misfit, Objective
from jaxest._loss.parameters.unknowns import Unknowns
from jaxest._loss.problem import Problem, check_objective, unknowns_for
from jaxest._model.model import Model
from jaxest._optimise.implicit import Optimum, tied_to
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.choice import check_optimiser
from jaxest._optimise.optimisers.multiple_shooting import MultipleShooting
from jaxest._optimise.optimisers.pure_search import PureSearch, Task
from jaxest._optimise.optimisers.search import Descent
from jaxest._optimise.trace import SearchLog
from jaxest._propagate.matching import has_empty_cells
from jaxest._report import Displayable, Panel, Table

_MOST_STEPS = 1000


class Estimate(Displayable, eqx.Module):
    """The result of `estimate`: a pytree, whose arrays get leading axes under `jax.vmap`.

    Attributes:
        model: The model at the estimates; for several runs, that of the first without its sheet.
        loss: The objective at the estimates; NaN if the data could not be fitted.
        converged: Whether they are an isolated minimum, within the bounds or on them.
    """

    model: Model
    loss: Array
    converged: Array
    _values: Array
    _stderr: Array
    _unknowns: Unknowns = eqx.field(static=True)

    @property
    def estimates(self) -> dict[str, Any]:
        """The estimates by name. Unless it has converged, they are the best point that it met."""
        return self._unknowns.stacked_by_name(self._values)

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors by name; NaN on a bound, and unless it has converged."""
        return self._unknowns.stacked_by_name(self._stderr)

    def _showable(self) -> bool:
        return not is_traced(self)

    def _figures(self) -> Figures:
        labels, count = self._unknowns.labels, self.loss.size
        values, stderr = (np.reshape(x, (count, -1)) for x in (self._values, self._stderr))
        return Figures(labels, values, stderr, np.ravel(self.loss), np.ravel(self.converged))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each member of a batch, or just one, as for `fit_each`."""
        if not self._showable():
            raise InputError("A traced result has no table; return it from the function first.")
        return self._figures().frame(range(self.loss.size))

    def _tables(self) -> list[Table]:
        figures = self._figures()
        return [figures.table(range(self.loss.size), figures.verdict)]

    def _panels(self) -> list[Panel]:
        return self._figures().panels()

    __repr__ = Displayable.__repr__


@Compiled
def _minimum(task: Task, errors: StandardErrors) -> tuple[Array, ...]:
    search = PureSearch(task)
    state, end, _ = search.run(search.init())
    values, stderr, is_blurred = errors(task.loss, state, end)
    found = values, jnp.where(is_blurred, jnp.nan, stderr), end.value, end.z
    values, stderr, value, z = (jnp.where(jnp.isfinite(end.value), x, jnp.nan) for x in found)
    return values, stderr, value, z, end.converged & ~is_blurred, end.root


def estimate(
    model: Model,
    data: Runs,
    *,
    objective: Objective | Callable[[Model, Data], Any] | None = None,
    optimizer: Any = None,
) -> Estimate:
    """Estimate the model's `Param`s, as a pure function for `jit`, `vmap` and `grad`.

    It never raises or warns on a value, so look at `.converged`. That is False, too, where `fit`
    would say that the data leave some combination of the parameters open, or that float32 is
    too coarse.

    The estimates, the model and the loss can be differentiated by the data, the inputs, the fixed
    parameters and the priors. The derivatives follow from the implicit function theorem, are zero
    for an estimate on its bound, and are NaN unless it has converged. Those of the standard errors
    are NaN.

    Args:
        model: The model, whose `Param`s give the start.
        data: As for `fit`.
        objective: As for `fit`.
        optimizer: `GaussNewton()` or any optax optimiser; by default that of `fit`.
    """
    objective, optimiser = check_objective(objective, model), check_optimiser(optimizer)
    if not isinstance(optimiser, Descent) or isinstance(optimiser, MultipleShooting):
        raise InputError(
            f"estimate cannot go by {type(optimiser).__name__}, which works on the host; use fit."
        )
    settings = Settings.of(objective, optimiser, None, _MOST_STEPS, None)
    runs = list(map(optimiser._prepare, split_runs(model, data)))
    try:
        problem = Problem(runs, objective, may_be_traced=True)
    except UnfitError:
        return _unfit(objective._with_params(runs), objective)
    if problem.is_black_box:
        raise InputError(
            "The model calls jax.pure_callback, which autodiff cannot see into; give the callback "
            "a jax.custom_jvp, or use fit."
        )
    start = problem.start
    for _, own, table in (run for run in problem.runs if is_traced(run.data)):
        is_flawed = has_empty_cells(own._structure, table)
        if not objective._own:
            is_flawed |= has_flaws(needs_of(own._structure), table)
        start = jnp.where(is_flawed | (problem.measurements == 0), jnp.nan, start)
    task = Task.of(Job(problem, start, SearchLog()), settings)
    search = functools.partial(_minimum, task, StandardErrors.of(problem))
    found = without_derivatives(search) if under_transformation() else search()
    values, stderr, loss, z, converged, root = found
    if under_transformation():
        coordinates = lax.stop_gradient(problem.loss.coordinates)
        whole = with_fields(problem.loss, coordinates=coordinates)
        optimum = Optimum(z, loss, root, converged)
        values, loss, stderr = tied_to(whole, task.mode, optimum, values, stderr)
    return _result(problem.runs, problem.unknowns, values, stderr, loss, converged)


def _unfit(runs: Sequence[Run], objective: Misfit) -> Estimate:
    unknowns = unknowns_for(runs, objective, lambda _: True)[0]
    nothing = jnp.full(unknowns.size, jnp.nan)
    return _result(runs, unknowns, nothing, nothing, nothing[0], jnp.array(False))


def _result(
    runs: Any, unknowns: Unknowns, values: Array, stderr: Array, loss: Array, converged: Array
) -> Estimate:
    first = runs[0].with_constants() if len(runs) == 1 else runs[0]
    model = models_at([first], unknowns, values)[first.name]
    return Estimate(model, loss, converged, values, stderr, unknowns)
