"""One long run as many short ones, for mini-batches: truncated back-propagation through time.

A window starts from the state that a pass over the whole run has left at its first row. Its
gradient so lacks what came before, but still vanishes on average at the true values.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._data.rows import Rows
from jaxest._errors import InputError
from jaxest._filters.gaussian.moments import Moments
from jaxest._filters.loop import Carry, run
from jaxest._filters.runs import Run
from jaxest._integrate import check_integrator
from jaxest._jax import with_fields
from jaxest._loss.loss import Loss
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.problem import Problem
from jaxest._model.declarations import Normal
from jaxest._model.model import Model, for_values, system_of
from jaxest._simulate.simulate import run_forwards

_FEWEST_ROWS = 32


@Compiled
def _states(objective: Misfit, model: Model, rows: Rows) -> tuple[Array, Array]:
    """The mean and the sd of every state at every row."""
    system = system_of(model)
    if isinstance(objective, Likelihood) and objective._filters(model):

        def record(carry: Carry, *_: object) -> tuple[Array, Array | None]:
            found = Moments._of_states(system, carry.clock, *carry.belief.state[:2])
            return found._mean, found._std

        _, last, moments = run(*objective._view(model, rows), record)
        return last.fault_log.mask(moments)  # type: ignore[no-any-return]
    integrator = check_integrator(objective._integrator)
    path, fault_log = run_forwards(system, rows, integrator, measured_only=True)
    return (mean := fault_log.mask(path.all_states)), jnp.zeros_like(mean)


class Windows:
    """A problem's one run, in windows of about the square root of its length."""

    def __init__(self, problem: Problem) -> None:
        objective, (name, model, data) = problem.objective, problem.runs[0].with_constants()
        if objective._own or objective._restarts or model._structure.varies:
            raise InputError(
                "A single run is cut into windows, which your own objective, EquationError and "
                "variability do not allow; pass several runs, or leave batch_size out."
            )
        length = max(_FEWEST_ROWS, 16 * round(math.sqrt(len(data)) / 16)) - 1
        self._problem, self._firsts = problem, np.arange(length, len(data) - 1, length)
        data = data._with_inputs(model.input_names)._but(_constants={})
        runs, later = [], model
        if not model._structure.is_curve:
            later = model.replace(initial=self._initial(model), settle=False)
        for first in self._firsts:
            part, outputs = data[first : first + length + 1], model.output_names
            values = np.stack([part[output] for output in outputs], axis=1)
            values[0] = np.nan  # That row counts in the window before.
            runs.append(Run(name, later, part._overwritten(outputs, values)))
        self._first, self._loss = (
            Loss.of(objective, problem.coordinates, own, [length + 1] * len(own))
            for own in ([Run(name, model, data[: length + 1])], runs)
        )

    def _initial(self, model: Model) -> dict[str, object]:
        """A start of the right form, whose numbers are set later."""
        structure = model._structure
        inside = np.clip(0.0, *structure.limits_of(structure.all_states, model._values))
        is_uncertain = self._problem.objective._filters(model)
        return {
            name: Normal(x, x * 0) if is_uncertain and name in structure.states.names else x
            for name, x in structure.all_states.unpack(inside).items()
        }

    def loss_at(self, z: np.ndarray) -> Loss:
        """The loss of the windows, with the starts that the model has at `z`."""
        objective, (_, _, data) = self._problem.objective, self._problem.runs[0]
        (model,), groups = self._problem.models(z).values(), list(self._first.groups)
        moments = _states(objective, for_values(model), objective._prepare(model, data, None))
        for group in self._loss.groups:
            rows, structure = self._firsts[list(group.runs)], group.models._structure
            means, sds = (structure.all_states.unpack(np.asarray(x)[rows]) for x in moments)
            starts = {f"initial.{name}": (mean,) for name, mean in means.items()}
            starts |= {f"initial.{name}.sd": (sd,) for name, sd in sds.items()}
            pairs = zip(structure.entries, group.models._values, strict=True)
            values = tuple(starts.get(entry.name, old) for entry, old in pairs)
            groups.append(with_fields(group, models=with_fields(group.models, _values=values)))
        return with_fields(self._loss, groups=tuple(groups))
