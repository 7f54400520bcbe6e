"""A controller that sets inputs at each row of a simulation."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxest._errors import InputError, suggestion
from jaxest._integrate import Clock
from jaxest._jax import AnyArray, Captured
from jaxest._linalg.dense import pick
from jaxest._model.model import Model
from jaxest._model.source import Inputs, Source, State, call, named_arrays
from jaxest._model.system import System, capture, example_point
from jaxest._propagate.delays import Timeline


def _feedback(controller: Any, source: Source, *point: Array) -> dict[str, AnyArray]:
    arguments = source.arguments(*point)
    values = named_arrays("the controller", call("the controller", controller, *arguments))
    for name, value in values.items():
        if name not in source.structure.inputs:
            hint = suggestion(name, source.structure.inputs)
            raise InputError(f"The controller sets {name!r}, which is not an input; {hint}")
        if value.shape:
            raise InputError(f"The controller returns shape {value.shape} for the input {name!r}.")
    return values


def captured_controller(model: Model, controller: Any) -> Captured | None:
    if controller is None:
        return None
    if not callable(controller):
        raise InputError(f"controller must be a function of (t, x, u, p), not {controller!r}.")
    structure, evaluate = model._structure, functools.partial(_feedback, controller)
    return capture(structure, model._values, evaluate, *example_point(structure))


class FeedbackLoop:
    """The inputs that the plant gets. With dead times, it keeps a table of all that were sent."""

    def __init__(self, system: System, controller: Any, timeline: Timeline) -> None:
        self._system, self._controller, self._timeline = system, controller, timeline
        self._names, size = system.structure.inputs, system.structure.input_size
        set_here = () if controller is None else controller.shapes
        self.held = np.isin(np.arange(size), [self._names.index(name) for name in set_here])

    def _decided(self, clock: Clock, x: State, seen: Inputs) -> Inputs:
        """The inputs that it is shown, with the controller's values in their places."""
        if not self.held.any():
            return seen
        values = self._controller(self._system.values, clock.time, x, seen)
        own = jnp.asarray([values.get(name, seen[i]) for i, name in enumerate(self._names)], float)
        return jnp.append(own, seen[len(own) :])

    def is_own(self, index: Array) -> ArrayLike:
        return True if self._timeline.is_own is None else pick(self._timeline.is_own, index)

    def begin(self, planned: Clock, x: State) -> tuple[Clock, Array | None]:
        given, structure = self._timeline.sent, self._system.structure
        first, count = planned.inputs, len(self._names)
        if given is not None and (lead := self._timeline.lead):
            first = jnp.append(given[lead], first[count:])
        decided = self._decided(planned, x, first)
        if given is None:
            return planned._replace(inputs=decided), None

        def hold(last: Inputs, row: Inputs) -> tuple[Array, Array]:
            return (jnp.where(jnp.isnan(row), last, row),) * 2

        sent = lax.scan(hold, given[0], given)[1]
        if lead := self._timeline.lead:  # What was sent before the run is still on its way.
            is_late = np.pad(np.isin(self._names, structure.delayed), (0, len(first) - count))
            is_earlier = np.arange(lead) < lead - structure.settles_apart
            is_kept = is_late[None, :count] & is_earlier[:, None]
            front = jnp.where(is_kept, sent[:lead], decided[None, :count])
            sent = jnp.concatenate([front, sent[lead:]])
            decided = jnp.where(is_late, planned.inputs, decided)
        return planned._replace(inputs=decided), sent

    def act(
        self, index: Array, planned: Clock, x: State, old: Inputs, sent: Array | None
    ) -> tuple[Clock, Array | None]:
        """The clock and the table at a row, which the plant has reached under the `old` inputs."""
        if sent is None or not self.held.any():
            return planned._replace(inputs=self._decided(planned, x, planned.inputs)), sent
        assert self._timeline.passed is not None
        passed, delayed = pick(self._timeline.passed, index), self._system.structure.delayed
        row, count = jnp.maximum(passed[0] - 1, 0), len(self._names)
        decided = self._decided(planned, x, jnp.append(pick(sent, row), planned.inputs[count:]))
        new = jnp.where(self.is_own(index), decided[:count], pick(sent, row))
        sent = lax.dynamic_update_index_in_dim(sent, new, row, 0)

        def arrived(column: int, name: str) -> Array:
            own = passed[1 + delayed.index(name)] if name in delayed else passed[0]
            own = jnp.minimum(own, passed[0])
            return jnp.where(own > 0, pick(sent, jnp.maximum(own - 1, 0))[column], old[column])

        values = jnp.stack([arrived(*pair) for pair in enumerate(self._names)])
        inputs = jnp.where(self.held, jnp.append(values, old[count:]), planned.inputs)
        return planned._replace(inputs=inputs), sent
