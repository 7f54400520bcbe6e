"""Random paths: the steps of `propagate`, with the noise drawn."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxest._integrate import Memory, Step, StepDiagnostics
from jaxest._linalg.dense import divide, matvec, variances
from jaxest._linalg.jacobians import finite
from jaxest._model.source import State
from jaxest._model.system import System, without_kinks
from jaxest._propagate.propagate import (
    Leg,
    Transition,
    flow_step,
    integrate,
    iterate,
    open_interval,
    propagate,
)
from jaxest._status import Fault

_MOST_BEND = 0.02
"""How far a step may depart from linear over one sd of its noise, in sds."""
_MOST_CHANGE = 0.05
"""How much the diffusion may change over one sd of a step's noise."""


def draw(key: PRNGKeyArray, factor: Array) -> Array:
    """A sample with zero mean and this factor of its covariance."""
    return matvec(factor, jax.random.normal(key, factor.shape[1:], factor.dtype))


def sample(leg: Leg, x: State, key: PRNGKeyArray) -> tuple[Transition, Memory, Fault]:
    """Move a state over an interval along one random path."""
    system, integrator, interval, memory = leg
    if not system.structure.noise_widths[1]:
        return propagate(leg, x)
    system = system.but(structure=without_kinks(system.structure), is_sampled=True)
    leg = leg._replace(system=system)
    if system.continuous and interval.pinned is not None:
        return _between_pins(leg, x, key)
    start, fault = open_interval(system, interval, x, None)
    if system.continuous:
        if integrator.steps is None:
            # The spread since the last row is the yardstick for the error control.
            start = start._replace(factor=jnp.zeros((len(x), len(x))))
        end, memory, failure = integrate(leg, functools.partial(_random_flow_step, key), start)
    else:
        end, failure = iterate(system, interval, functools.partial(_random_map_step, key), start)
    return end, memory, fault.then(failure)


def _between_pins(leg: Leg, x: State, key: PRNGKeyArray) -> tuple[Transition, Memory, Fault]:
    """`sample`, where a dead time moves an end of the interval that lies close to another row.

    Noise grows as the root of a length, which has no useful derivative near zero. So such an end
    stays in place for the noise, and the state moves by the drift alone in the time gained.
    """
    system, _, interval, _ = leg
    assert interval.pinned is not None
    ends = jnp.stack([interval.start, interval.start + interval.length])
    early, late = jnp.where(interval.pinned, ends - lax.stop_gradient(ends), 0)

    def drifted(x: State, fraction: float, span: Array) -> State:
        time, inputs = interval.at(jnp.asarray(fraction, x.dtype))
        rate = finite(system.dynamics(time, x, inputs))
        if system.bounded:
            lower, upper = system.limits
            rate = jnp.where(jnp.where(rate < 0, x <= lower, x >= upper), 0, rate)
        return x + lax.stop_gradient(rate) * span

    first, change = interval.first, interval.change
    if change is not None:
        rates = lax.stop_gradient(divide(change, interval.length, interval.length > 0))
        first, change = first - rates * early, change - rates * (late - early)
    start, length = interval.start - early, interval.length - (late - early)
    fixed = interval._replace(start=start, length=length, first=first, change=change, pinned=None)
    end, memory, fault = sample(leg._replace(interval=fixed), drifted(x, 0, -early), key)
    return end._replace(mean=drifted(end.mean, 1, late)), memory, fault


def _key_at(key: PRNGKeyArray, position: Array) -> PRNGKeyArray:
    for word in jnp.atleast_1d(lax.bitcast_convert_type(lax.stop_gradient(position), jnp.uint32)):
        key = jax.random.fold_in(key, word)
    return key


def _random_map_step(
    key: PRNGKeyArray, system: System, time: Array, inputs: Array, old: Transition, done: Array
) -> Transition:
    noise = draw(_key_at(key, done), system.process_noise(time, old.mean, inputs))
    return Transition(system.dynamics(time, old.mean, inputs) + noise)


def _random_flow_step(
    key: PRNGKeyArray, step: Step, old: Transition
) -> tuple[Transition, StepDiagnostics]:
    """Solve the ODE that a Legendre series of the noise drives.

    The diffusion is never taken along the random path, which makes it an Ito integral. The size
    of an adaptive step is settled without a look at its draw, so rejections bias nothing.
    """
    x, clip = old.mean, step.system.clip
    width = step.noise_width
    normals, others = jax.random.normal(_key_at(key, step.start), (2, width), x.dtype)
    if old.factor is None:
        done = step.take(x, lambda s, _: matvec(step.forcing(s, x, frozen=True), normals))
        return Transition(clip(done.end)), StepDiagnostics.of(x, done, landing=done.end)

    linear, diagnostics = flow_step(step, old)
    assert diagnostics.spread is not None
    noise, probe = diagnostics.spread.noise.reshape(len(x), -1), jnp.sign(others)

    def path(weights: Array) -> Any:
        def push(s: Array, _: State) -> State:
            return matvec(step.forcing(s, clip(x + s * (linear.mean - x))), weights)

        return step.take(x, push).end

    end, probed = jax.vmap(path)(jnp.stack([normals, probe]))
    expected = linear.mean + matvec(noise, probe)
    allowed = _MOST_BEND * jnp.sqrt(variances(noise)) + 1e-4 * jnp.abs(expected)
    bend = divide(jnp.abs(probed - expected), allowed, allowed > 0)
    here, there = (step.diffusion(1.0, clip(y)) for y in (linear.mean, expected))
    allowed = _MOST_CHANGE * jnp.sqrt(variances(here))
    change = divide(jnp.sqrt(variances(there - here)), allowed, allowed > 0)
    roughness = jnp.nan_to_num(jnp.maximum(bend, change) ** 2, nan=jnp.inf)
    after = jnp.where(jnp.isfinite(end), diagnostics.after, end)
    drawn = diagnostics._replace(roughness=roughness, landing=end, probe=expected, after=after)
    return Transition(clip(end), linear.factor), drawn
