"""Turning a parameter, or an input that is not measured, into a state."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._errors import InputError, check_type, suggestion
from jaxest._jax import is_traced
from jaxest._model.declarations import Normal, Param, Resetting
from jaxest._model.model import Model, check_model, declaration, rebuilt
from jaxest._model.namespace import Namespace
from jaxest._model.source import named_arrays
from jaxest._model.structure import Function, Tracked, parts_of


def track(
    model: Model,
    name: str,
    *,
    sd: Any = 0.0,
    noise: Any = None,
    slope: Normal | None = None,
    slope_noise: Any = None,
    reversion: Any = None,
    start: Any = None,
) -> Model:
    """A model in which a parameter or an input is a state, for a filter to follow.

    The model's functions read it as before, and now get the state. It is a constant, unless
    the options make it a random walk, a ramp or mean-reverting. The parameter of that name
    remains as its starting value. States whose start depends on it, through `initial` or
    `settle`, share its uncertainty, to first order. Any of the numbers may be a `Param`.

    Args:
        model: The model.
        name: The parameter or input.
        sd: Its standard deviation at the start.
        noise: Its process noise, which makes it a random walk.
        slope: The start of its rate of change, the state `NAME_slope`, which makes it a ramp.
        slope_noise: The process noise of that rate.
        reversion: The rate, the parameter `NAME_reversion`, at which it returns to its starting
            value. In a `step` model without `dt`, rates are per step.
        start: Its starting value; needed for an input.
    """
    structure, arguments = check_model(model), declaration(model)
    params, is_input = arguments["params"], name in structure.inputs
    if not is_input and name not in params:
        hint = suggestion(name, [*params, *structure.inputs])
        raise InputError(f"The model has no parameter or input named {name!r}; {hint}")
    if is_input and start is None:
        raise InputError(f"To track the input {name!r}, give its starting value as start=.")
    if slope is None and slope_noise is not None:
        raise InputError("slope_noise needs a slope, such as slope=Normal(0, 0.1).")
    for taken in {name, f"{name}_slope"} & set(structure.all_states.names):
        raise InputError(f"The model already has a state named {taken!r}.")
    if reversion is not None and f"{name}_reversion" in params:
        raise InputError(f"The model already has a parameter named '{name}_reversion'.")

    given = {name: start, f"{name}_reversion": reversion}
    params |= {key: value for key, value in given.items() if value is not None}
    starts: dict[str, Any] = {name: Normal(_Start(name), sd)}
    if slope is not None:
        check_type("slope", slope, Normal, "a Normal, such as Normal(0, 0.1)")
        starts[f"{name}_slope"] = slope
    sds = (name, noise), (f"{name}_slope", slope_noise)
    noises = {key: value for key, value in sds if value is not None}

    settle, delay = arguments["settle"], arguments["delay"]
    if is_input and isinstance(settle, dict) and name in settle:
        held, first = settle.pop(name), start.value if isinstance(start, Param) else start
        if isinstance(held, Param) or not (is_traced((held, first)) or np.all(held == first)):
            raise InputError(
                f"A tracked input settles at its own starting value, but settle gives {name!r} "
                "another; leave it out of settle, or give initial the steady_state under that."
            )
    if is_input:
        delay.pop(name, None)  # The state is the input as it arrives.

    kind, span = ("drift", None) if structure.drift else ("step", structure.dt or 1.0)
    tracked = Tracked(name, is_input, reversion is not None)
    dynamics: Any = _Extended(getattr(structure, kind), tracked, span, slope is not None)
    if isinstance(structure.drift, Resetting):
        dynamics = Resetting(dynamics, structure.drift.reset)
    changes = {
        kind: dynamics,
        "settle": settle,
        "delay": delay,
        "inputs": [other for other in structure.inputs if other != name],
        "params": params,
        "initial": [*parts_of(arguments["initial"]), starts],
        "process_noise": [*parts_of(arguments["process_noise"]), noises],
    }
    return rebuilt(model, changes, (*structure.tracked, tracked))


# These are classes and not closures so that equal transforms share compiled code.


@dataclasses.dataclass(frozen=True)
class _Start:
    name: str

    def __call__(self, p: Namespace) -> Any:
        return p[self.name]


@dataclasses.dataclass(frozen=True)
class _Extended:
    function: Function
    tracked: Tracked
    span: float | None
    """The time that a step takes, or None for a drift."""
    ramps: bool

    def __call__(self, t: Array, x: Namespace, u: Namespace, p: Namespace) -> Any:
        name, span = self.tracked.name, self.span
        result = named_arrays("drift" if span is None else "step", self.function(t, x, u, p))
        value = x[name]
        rate = jnp.zeros_like(value)
        if self.ramps:
            rate = slope = x[f"{name}_slope"]
            result[f"{name}_slope"] = jnp.zeros_like(slope) if span is None else slope
        if self.tracked.reverts:
            speed = p[f"{name}_reversion"]
            speed = speed if span is None else -jnp.expm1(-speed * span) / span
            rate = rate + speed * (p[self.tracked.rest] - value)
        return result | {name: rate if span is None else value + span * rate}
