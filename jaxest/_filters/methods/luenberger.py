"""The Luenberger observer."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._arrays import as_numbers, on_device
from jaxest._errors import InputError
from jaxest._filters.gaussian.update import Measurement, Update
from jaxest._filters.method import Belief
from jaxest._filters.methods.observer import Observer, exactly
from jaxest._integrate import Clock, Integrator, Interval, check_integrator
from jaxest._jax import select, with_fields
from jaxest._linalg.dense import matmul
from jaxest._linalg.jacobians import linearise
from jaxest._linear.gains import check_design, check_poles
from jaxest._linear.linearize import jacobians, operating_point
from jaxest._linear.placement import place
from jaxest._model.model import Model
from jaxest._model.source import Source, call
from jaxest._model.structure import Function
from jaxest._model.system import Hook, System
from jaxest._propagate.propagate import Leg, propagate
from jaxest._propagate.settling import Start


class Luenberger(Observer):
    """Luenberger's (1964) observer, which adds `gain @ (measured - predicted)` at each row.

    It has no covariance or likelihood. An output without a measurement corrects nothing. To
    estimate an unknown constant disturbance, `track` it.

    Args:
        gain: An array `(states, outputs)`, or a function of `(t, x, u, p)` that returns one.
        poles: In place of a gain, the poles of the error: rates for a `drift` model, and factors
            per step for a `step` model. They are placed anew at each measurement, for the model
            as linearised since the last, so the first row corrects nothing.
        integrator: How to integrate a `drift` model.
    """

    integrator: Integrator
    _array: Float[Array, "states outputs"] | None
    _function: Hook | None = eqx.field(static=True)
    poles: tuple[complex, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        gain: Any = None,
        *,
        poles: Sequence[complex] | None = None,
        integrator: Integrator | None = None,
    ) -> None:
        if (gain is None) == (poles is None):
            raise InputError("Luenberger takes either a gain or poles.")
        self.integrator, self._function, self._array = check_integrator(integrator), None, None
        if callable(gain):
            self._function = Hook(functools.partial(_returned_gain, gain))
        elif gain is not None:
            self._array = on_device(as_numbers("gain", gain))
        if poles is not None:
            check_poles(poles, np.size(poles))
        self.poles = None if poles is None else tuple(np.asarray(poles).tolist())

    def _captured_for(self, model: Model) -> "Luenberger":
        hook = self._function and self._function.captured_for(model._structure, model._values)
        return with_fields(super()._captured_for(model), _function=hook)

    def _check(self, model: Model, clock: Clock) -> None:
        if self.poles is not None:
            structure = model._structure
            check_poles(self.poles, structure.states.size)
            inputs = dict(zip(structure.inputs, clock.inputs, strict=True))
            (f, _), (h, _) = jacobians(model, *operating_point(model, None, inputs, clock.time))
            poles, is_discrete = np.array(self.poles), structure.drift is None
            check_design(np.asarray(f), np.asarray(h), poles, structure.states.labels, is_discrete)

    def init(self, system: System, start: Start) -> Belief:
        belief = super().init(system, start)
        return belief if self.poles is None else belief._replace(own=_afresh(system))

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        if self.poles is None:
            return super().predict(system, belief, interval)
        own, x, structure = belief.own, belief.state.mean, system.structure
        leg = Leg(system, self.integrator, interval, belief.memory)
        end, memory, fault = propagate(leg, x, own["transition"])
        assert end.factor is not None
        span = interval.length
        if not system.continuous:
            span = jnp.round(span / structure.dt) if structure.dt else jnp.sign(span)
        own = {"transition": end.factor[:, : len(x)], "span": own["span"] + span}
        return belief._moved(exactly(end.mean), memory, fault, **own)

    def _gain(
        self, system: System, row: Measurement, belief: Belief
    ) -> Float[Array, "states outputs"]:
        x, shape = belief.state.mean, (system.states.size, system.outputs.size)
        if self.poles is not None:
            transition, span = belief.own["transition"], belief.own["span"]
            _, h = linearise(lambda x: system.observe(*row.at(x)), x)
            pairs, odd = check_poles(self.poles, len(x))
            pairs = _over(system, pairs, span)
            odd = _over(system, odd[:, None, None] * jnp.eye(2)[None], span)[:, 0, 0]
            return jnp.where(span > 0, place(transition, matmul(h, transition), pairs, odd), 0)
        gain: Any = self._array
        if self._function is not None:
            gain = self._function(system, *row.at(x))
        if gain.shape != shape and (shape[1], gain.size, gain.ndim <= 1) != (1, shape[0], True):
            raise InputError(f"The gain has shape {gain.shape}, not (states, outputs) = {shape}.")
        return gain.reshape(shape)

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        belief, update = super().update(system, belief, measurement)
        if self.poles is not None:
            own = select(jnp.any(update.present), _afresh(system), belief.own)
            belief = belief._replace(own=own)
        return belief, update


def _returned_gain(function: Function, source: Source, *point: Array) -> Array:
    returned = call("the gain", function, *source.arguments(*point))
    return jnp.asarray(as_numbers("The gain", returned), float)


def _afresh(system: System) -> dict[str, Array]:
    return {"transition": jnp.eye(system.states.size), "span": jnp.zeros(())}


def _over(system: System, pairs: Float[Array, "pairs 2 2"], span: Array) -> Array:
    """What pairs of poles do over a time, or over a number of steps."""
    real, imaginary = jnp.diagonal(pairs, axis1=1, axis2=2), pairs[:, :1, 1]
    if system.continuous:
        size, angle = jnp.exp(real * span), imaginary * span
    else:
        size = jnp.where(imaginary == 0, real, jnp.hypot(real, imaginary)) ** span
        angle = jnp.where(imaginary == 0, 0, jnp.arctan2(imaginary, real[:, :1])) * span
    turn = jnp.array([[0.0, 1.0], [-1.0, 0.0]])
    cos, sin = jnp.cos(angle)[:, :, None], jnp.sin(angle)[:, :, None]
    return size[:, :, None] * (cos * jnp.eye(2)[None] + sin * turn[None])
