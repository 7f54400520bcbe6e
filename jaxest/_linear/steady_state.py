"""`steady_state`."""

from collections.abc import Mapping
from typing import Any

from jaxest._linear.linearize import input_vector, starting_point, time_of
from jaxest._model.model import Model, check_states
from jaxest._names import Named


def steady_state(
    model: Model, inputs: Mapping[str, Any] | None = None, *, time: Any = 0.0
) -> Named:
    """The state at which the model comes to rest from its `initial`, by name. It is traceable.

    A model that oscillates, runs away or is balanced on an unstable state raises
    `NumericalError`, or gives NaN when traced.

    Args:
        model: The model.
        inputs: A value for every input, except those that the model's `settle` gives.
        time: The time, which is held too.
    """
    structure = check_states(model, "A steady state")
    u = input_vector(model, inputs)
    return Named(structure.all_states, starting_point(model, time_of(time), u, settle=True))
