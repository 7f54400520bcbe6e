"""Carrying sigma points from one row to the next, in step with their centre."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxest._compile import map_states
from jaxest._integrate import Memory, Piece, Step, StepDiagnostics
from jaxest._linalg.dense import join
from jaxest._model.source import State
from jaxest._model.system import System
from jaxest._propagate.propagate import (
    Leg,
    Transition,
    flow_step,
    integrate,
    iterate,
    map_step,
    open_interval,
    propagate,
    stops_at_thresholds,
)
from jaxest._status import Cause, Fault, not_finite


def propagate_sigma_points(
    leg: Leg,
    mean: State,
    factor: Float[Array, "states states"],
    ensemble: Float[Array, "points states"],
) -> tuple[Transition, Memory, Fault]:
    """Move a centre and its points. The process noise is gathered along the centre's path."""
    system, _, interval, memory = leg
    if system.continuous and _cross_apart(leg):
        end, later, failure = propagate(leg, mean, factor)
        points, _, faults = map_states(jnp.inf, lambda x: propagate(leg, x), ensemble)
        ensemble = jnp.where(faults.ok[:, None], points.mean, jnp.nan)
        failure = failure.otherwise(Cause.SIGMA_POINT, not_finite(ensemble.T))
        return end._replace(ensemble=ensemble), later, failure
    start, fault = open_interval(system, interval, mean, factor)
    ensemble = jax.vmap(lambda x: open_interval(system, interval, x, None)[0].mean)(ensemble)
    start = start._replace(ensemble=ensemble)
    if system.continuous:
        end, memory, failure = integrate(leg, _flow_step, start)
    else:
        end, failure = iterate(system, interval, _map_step, start)
    assert end.ensemble is not None
    return end, memory, fault.then(failure).otherwise(Cause.SIGMA_POINT, not_finite(end.ensemble.T))


def _cross_apart(leg: Leg) -> bool:
    """Whether the points meet thresholds at moments of their own, and so need their own steps."""
    system, _, interval, _ = leg
    on_state = system.bounded or system.switches(interval.change is not None).on_state.any()
    return bool(on_state) and stops_at_thresholds(leg)


def _flow_step(step: Step, old: Transition) -> tuple[Transition, StepDiagnostics]:
    """One step for all points, so that their differences are as smooth as the flow."""
    new, diagnostics = flow_step(step, old)
    assert old.ensemble is not None
    points = jax.vmap(step.take)(old.ensemble)
    if isinstance(piece := step.system, Piece):
        time, inputs = step.at(1.0)
        undefined = jax.vmap(lambda x: piece.is_undefined(time, x, inputs))(points.end)
        points = points._replace(end=jnp.where(undefined, jnp.nan, points.end))
    # A point that has left the model's domain is reported afterwards, and must not stall the rest.
    errors = jnp.where(jnp.isfinite(points.end), jnp.abs(points.error), 0)
    sizes = jnp.abs(points.end) + jnp.abs(old.ensemble)
    centre = jnp.abs(diagnostics.before) + jnp.abs(diagnostics.after)
    scaled = errors * jnp.where(sizes > centre[None], centre[None] / sizes, 1)
    error = jnp.maximum(jnp.abs(diagnostics.error), jnp.max(jnp.nan_to_num(scaled), axis=0))
    solved = diagnostics.solved & jnp.all(points.solved)
    return new._replace(ensemble=points.end), diagnostics._replace(error=error, solved=solved)


def _map_step(
    system: System, time: Array, inputs: Array, old: Transition, done: Array
) -> Transition:
    assert old.factor is not None
    assert old.ensemble is not None
    points = jnp.concatenate([old.mean[None], old.ensemble])
    both = jax.vmap(lambda x: system.dynamics(time, x, inputs))(points)
    noise = system.process_noise(time, old.mean, inputs)
    # Only noise from earlier steps of the interval needs a Jacobian.
    factor: Any = join(jnp.zeros((len(noise), old.factor.shape[1] - noise.shape[1])), noise)
    if system.structure.dt is not None and noise.size:
        first = factor
        later = functools.partial(map_step, system, time, inputs, old, done)
        factor = lax.cond(done == 0, lambda: first, lambda: later().factor)
    return Transition(both[0], factor, both[1:])
