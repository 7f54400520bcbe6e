"""Carrying many states from one row to the next, each along a random path of its own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxest._compile import map_states
from jaxest._integrate import Interval, Memory, tolerances
from jaxest._linalg.dense import divide, matvec, variances
from jaxest._linalg.jacobians import finite
from jaxest._model.source import State
from jaxest._model.system import System
from jaxest._propagate.propagate import Leg, Transition, iterate, open_interval, propagate
from jaxest._propagate.random_paths import draw, sample
from jaxest._status import Cause, Fault, not_finite

Members = Float[Array, "members states"]

_LEEWAY = 1e3
"""Times `rtol`: the share of the members' sd by which a step may err."""
_MOST_STATES = 24
"""Beyond these, the covariance that controls a random path costs too much for each member."""
_MOST_HALVINGS = 30
_GAUSS = 0.5 - np.sqrt(3) / 6


def move_members(leg: Leg, members: Members, key: PRNGKeyArray) -> tuple[Members, Memory, Fault]:
    """The members after an interval, with the integrator's memory of the most demanding."""
    system, _, interval, memory = leg
    fault = system.no_fault(interval.start, members[0])
    system = system.but(explains=False)
    if system.continuous:
        moved, memory = _flow(leg._replace(system=system), members, key)
    else:
        moved = jax.vmap(lambda x: open_interval(system, interval, x, None)[0].mean)(members)
        stepped = functools.partial(_steps, system, interval, key)
        # A branch also keeps XLA from working the draws out anew for each use of them.
        moved = lax.cond(interval.length > 0, stepped, lambda same: same, moved)
    return moved, memory, fault.otherwise(Cause.MEMBER, not_finite(moved.T))


def _steps(system: System, interval: Interval, key: PRNGKeyArray, members: Members) -> Members:
    advance = functools.partial(_map_step, key)
    end, fault = iterate(system, interval, advance, Transition(members[0], ensemble=members))
    assert end.ensemble is not None
    return end.ensemble * (1 if system.structure.dt is None else jnp.where(fault.ok, 1, jnp.nan))


def _map_step(
    key: PRNGKeyArray, system: System, time: Array, inputs: Array, old: Transition, done: Array
) -> Transition:
    assert old.ensemble is not None
    key = key if system.structure.dt is None else jax.random.fold_in(key, done.astype(np.uint32))
    shape = len(old.ensemble), system.structure.noise_widths[1]

    def step(x: State, normals: Array) -> State:
        noise = matvec(system.process_noise(time, x, inputs), normals)
        return system.dynamics(time, x, inputs) + noise

    normals = jax.random.normal(key, shape, old.ensemble.dtype)
    ensemble = jax.vmap(step)(old.ensemble, normals)
    return Transition(ensemble[0], ensemble=ensemble)


def _flow(leg: Leg, members: Members, key: PRNGKeyArray) -> tuple[Members, Memory]:
    system, integrator, interval, _ = leg
    leeway = _LEEWAY * tolerances(integrator)[0] * lax.stop_gradient(jnp.std(members, axis=0))
    leg = leg._replace(interval=interval._replace(leeway=leeway))
    is_large = members.shape[1] > _MOST_STATES
    kicked = is_large and integrator.steps is None and system.structure.noise_widths[1]
    halvings = _halvings(system, interval, jnp.mean(members, axis=0)) if kicked else None

    def move(pair: tuple[Array, Array]) -> Any:
        if halvings is None:
            end, later, fault = sample(leg, *pair)
            return end.mean * jnp.where(fault.ok, 1, jnp.nan), later
        return _with_kicks(leg, halvings, *pair)

    pairs = members, jax.random.split(key, len(members))
    moved, (scales, openings, efforts) = map_states(members.shape[1], move, pairs)
    return moved, Memory(jnp.max(scales, axis=0), jnp.min(openings), jax.tree.map(jnp.max, efforts))


def _halvings(system: System, interval: Interval, x: State) -> Float[Array, ""]:
    """How often to halve an interval, for its last part to be short against the noisy states."""
    time, inputs = interval.start, interval.first
    noise = system.process_noise(time, x, inputs)
    signs = np.random.default_rng(0).choice([-1, 1], noise.shape[1])
    push, sizes = matvec(noise, jnp.asarray(signs, x.dtype)), jnp.sqrt(variances(noise))
    rates = []
    for power in 1, 2:
        push = finite(jax.jvp(lambda x: system.dynamics(time, x, inputs), (x,), (push,))[1])
        rates.append(jnp.max(divide(jnp.abs(push), sizes, sizes > 0)) ** (1 / power))
    least = 0 if "process_noise" in system.constant_noises else 3
    wanted = jnp.ceil(jnp.log2(2 * jnp.maximum(*rates) * interval.length))
    return lax.stop_gradient(jnp.clip(wanted, least, _MOST_HALVINGS))


def _with_kicks(leg: Leg, halvings: Array, x: State, key: PRNGKeyArray) -> tuple[State, Memory]:
    """A random path without `sample`'s covariance: the noise comes in kicks, at Gauss's points.

    The parts of the interval halve towards its end, where a fast state gets the noise that lasts.
    """
    system, integrator, interval, memory = leg

    def place(index: Array) -> tuple[Array, Array]:
        """A kick's place, as a share of the interval, and the share that it stands for."""
        part = jnp.floor(index / 2)
        width = 0.5 ** jnp.minimum(part + 1, halvings)
        share = 1 - 0.5**part + width * jnp.where(index > 2 * part, 1 - _GAUSS, _GAUSS)
        is_over = part > halvings
        share = jnp.where(is_over, 1, jnp.where(index < 0, 0, share))
        return share, jnp.where(is_over, 0, width / 2)

    def kicked(carry: Any, index: Array) -> Any:
        (x, memory), (start, _), (end, weight) = carry, place(index - 1), place(index)
        time, inputs = interval.at(start)
        change = None if interval.change is None else interval.change * (end - start)
        events = jnp.where(index == 0, interval.events, jnp.nan)
        length = interval.length * (end - start)
        part = Interval(time, length, inputs, change, events, None, interval.leeway)
        moved, memory, fault = propagate(Leg(system, integrator, part, memory), x)
        time, inputs = interval.at(end)
        own = jax.random.fold_in(key, index.astype(np.uint32))
        kick = draw(own, system.process_noise(time, moved.mean, inputs))
        x = system.clip(moved.mean + jnp.sqrt(weight * lax.stop_gradient(interval.length)) * kick)
        return x * jnp.where(fault.ok, 1, jnp.nan), memory

    def perhaps(carry: Any, index: Array) -> Any:
        is_due: Bool[Array, ""] = index <= 2 * halvings + 2
        return lax.cond(is_due, kicked, lambda same, _: same, carry, index), None

    return lax.scan(perhaps, (x, memory), jnp.arange(2.0 * _MOST_HALVINGS + 3))[0]  # type: ignore[no-any-return]
