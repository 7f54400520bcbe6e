"""Carrying a mean, and a linearisation about it, from one row to the next."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxest._integrate import (
    Controller,
    Integrator,
    Interval,
    Locator,
    Memory,
    Progress,
    SpreadChange,
    Step,
    StepDiagnostics,
    legendre,
    noise_terms,
    stepping_loop,
)
from jaxest._jax import select
from jaxest._linalg.dense import compress, diagonal, divide, join, matmul, safe_sqrt, variances
from jaxest._linalg.jacobians import finite, linearise
from jaxest._model.source import State
from jaxest._model.system import System, View
from jaxest._status import Cause, Fault, not_finite

_CERTAIN = 4.0


class Leg(NamedTuple):
    """A system's way from one row to the next, and what its integrator remembers as it sets out."""

    system: System
    integrator: Integrator
    interval: Interval
    memory: Memory

    @property
    def controller(self) -> Controller:
        return Controller(self.system, self.integrator, self.interval)


class Transition(NamedTuple):
    """The state at the end of an interval, as `mean + factor z` for unit noises `z`.

    The factor's first columns, one per state, are the transition matrix times the factor that
    went in. The others hold the process noise. It is None if no factor went in.
    """

    mean: State
    factor: Float[Array, "states _"] | None = None
    ensemble: Float[Array, "points states"] | None = None
    """Further states that travel along, for an unscented filter."""
    solver: Any = None
    """The solver's own state, along a noise-free path or with a plain covariance, within a row."""
    delay: Float[Array, ""] | None = None
    """Zero, with the derivatives of the moment of a crossing; see `crossings`."""
    covariance: Float[Array, "states states+1"] | None = None
    """A plain one and a last column that travels along, in place of the factor."""


def _add_noise(factor: Array, matrix: Array | None, noise: Array, spare: bool) -> Array:
    """Move a factor of fixed width and add a step's noise: in spare columns, or by compression."""
    n, width = noise.shape
    carried, gathered = factor[:, :n], factor[:, n + width * spare :]
    if matrix is not None:
        carried, gathered = matmul(matrix, carried), matmul(matrix, gathered)
    if spare or not width:
        return join(carried, gathered, noise)
    return join(carried, compress(gathered, noise))


def _with_room(start: Transition, columns: int) -> Transition:
    """The start with zeros in the columns for the noise, as a loop's state keeps its shape."""
    if start.factor is None:
        return start
    return start._replace(factor=jnp.pad(start.factor, ((0, 0), (0, columns))))


def open_interval(
    system: System, interval: Interval, x: State, factor: Array | None
) -> tuple[Transition, Fault]:
    """Apply the events with which the interval begins."""
    fault = system.no_fault(interval.start, x)
    if not len(interval.events) and not system.resets:
        return Transition(x, factor), fault

    def jump(x: State) -> State:
        return system.opening(interval.start, x, interval.first, interval.events, interval.length)

    x, matrix = linearise(jump, x)
    start = Transition(x, None if factor is None else matmul(matrix, factor))
    return clipped(system, start), fault.otherwise(Cause.JUMP, not_finite(x))


def propagate(
    leg: Leg, mean: State, factor: Float[Array, "states states"] | None = None
) -> tuple[Transition, Memory, Fault]:
    """Move a state over an interval; given a factor of its covariance, linearise as well."""
    system, integrator, interval, memory = leg
    start, fault = open_interval(system, interval, mean, factor)
    if system.continuous:
        if factor is None and not stops_at_thresholds(leg):
            first = leg.controller.begin(start.mean, memory)
            step = Step(_within_bounds(system), integrator, interval, *first[:2])
            start = start._replace(solver=step.solver_state(start.mean))
        end, memory, failure = integrate(leg, flow_step, start)
        if system.bounded and stops_at_thresholds(leg):
            end = _perhaps_released(system, interval, end)
    else:
        end, failure = iterate(system, interval, map_step, start)
    return end, memory, fault.then(failure)


def stops_at_thresholds(leg: Leg) -> bool:
    """Fixed steps are cut for switches, but for bounds alone each is only clipped."""
    system, integrator, interval, _ = leg
    switches = system.switches(interval.change is not None)
    is_exact = integrator.steps is None and interval.leeway is None
    return bool(len(switches)) or (system.bounded and is_exact)


class _Clipped(View):
    def dynamics(self, t: Array, x: State, u: Array) -> State:
        return super().dynamics(t, self.clip(x), u)

    def process_noise(self, t: Array, x: State, u: Array) -> Array:
        return super().process_noise(t, self.clip(x), u)


def _within_bounds(system: System) -> System:
    return _Clipped(system) if system.bounded else system


def _share_left(system: System, excess: State, variance: State) -> State:
    """How much of its sd a state keeps when a bound stops its mean this far short.

    It follows the root mean square of the part of a Gaussian that is still inside, relative to
    that for a mean on the bound, to within 0.04. From 4 sds on, the state is certain.
    """
    if system.stops_for_certain:
        return jnp.where(excess == 0, 1.0, 0.0)
    reach = _CERTAIN * safe_sqrt(variance)
    is_near = jnp.abs(excess) < reach
    share = (1 - divide(jnp.abs(excess), reach, is_near)) ** 3
    return jnp.where(is_near, share, jnp.where(excess == 0, 1.0, 0.0))


def clipped(system: System, state: Transition) -> Transition:
    """The state within its bounds, and as uncertain as it is that they would have stopped it."""
    if not system.bounded:
        return state
    mean, factor, ensemble = system.clip(state.mean), state.factor, state.ensemble
    excess = jnp.where(mean == state.mean, 0, state.mean - mean)
    if factor is not None:
        factor = factor * _share_left(system, excess, variances(factor))[:, None]
    if (spread := state.covariance) is not None:
        left = _share_left(system, excess, diagonal(spread[:, :-1]))
        state = state._replace(covariance=spread * left[:, None] * jnp.append(left, 1)[None])
    ensemble = None if ensemble is None else jax.vmap(system.clip)(ensemble)
    return state._replace(mean=mean, factor=factor, ensemble=ensemble)


def _perhaps_released(system: System, interval: Interval, end: Transition) -> Transition:
    """A state that rests on a bound may have left it, if the push that holds it is uncertain.

    Linearised on the bound, it would depend on no other state, and no measurement could free it.
    """
    x, factor, (time, inputs) = end.mean, end.factor, interval.at(jnp.ones(()))
    if factor is None or len(x) < 2 or system.stops_for_certain:
        return end
    lower, upper = system.limits

    def released(factor: Array) -> Array:
        push, matrix = system.linearised("dynamics", time, x, inputs)
        matrix, rests = finite(matrix), jnp.where(push < 0, x <= lower, (push > 0) & (x >= upper))
        pushes = matmul(matrix * (1 - jnp.eye(len(x))), factor)
        span = interval.length / (1 + interval.length * jnp.abs(diagonal(matrix)))
        share = jnp.where(rests, span * _share_left(system, push, variances(pushes)), 0)
        return factor + share[:, None] * pushes

    is_on_bound = jnp.any((x <= lower) | (x >= upper))
    return end._replace(factor=lax.cond(is_on_bound, released, lambda same: same, factor))


def _then_clipped(advance: Callable[..., Any], step: Step, old: Transition) -> Any:
    new, diagnostics = advance(step, old)
    return clipped(step.system, new), diagnostics


def integrate(
    leg: Leg,
    advance: Callable[[Step, Transition], tuple[Transition, StepDiagnostics]],
    start: Transition,
) -> tuple[Transition, Memory, Fault]:
    (system, integrator, _, memory), controller = leg, leg.controller
    n, steps, located = len(start.mean), integrator.steps, stops_at_thresholds(leg)
    width = system.structure.noise_widths[1] * noise_terms(integrator)
    if start.factor is not None and not located and queues(integrator, n, width):
        room = jnp.zeros((n, width * (steps or 0)))
        orders = join(room, start.factor), join(start.factor, room)
        start = start._replace(factor=select(controller.interval.length > 0, *orders))
    else:
        start = _with_room(start, n * bool(width))
    guide: Controller | Locator = controller
    if located:
        guide, start = Locator(controller), start._replace(delay=jnp.zeros(()))
    elif system.bounded:
        guide = controller._replace(system=_within_bounds(system))
        advance = functools.partial(_then_clipped, advance)
    end, progress = stepping_loop(
        functools.partial(guide.advance, advance),
        lambda progress, _, __, diagnostics: guide.judge(progress, diagnostics),
        start,
        guide.begin(start.mean, memory),
        rejects=steps is None or located,
        forward_only=system.forward_only,
    )
    notes = progress.notes.control if located else progress.notes
    fault = notes.fault
    if steps and end.factor is not None:
        fault = fault.otherwise(Cause.COVARIANCE, not_finite(variances(end.factor)))
    return end, notes.memory, fault


def queues(integrator: Integrator, n: int, width: int) -> bool:
    """Whether the noise of all fixed steps fits in a few columns, and needs no compression.

    Those columns start as zeros in front. Each step drops some and appends its own.
    """
    return integrator.steps is not None and integrator.steps * width <= n


def flow_step(step: Step, old: Transition) -> tuple[Transition, StepDiagnostics]:
    x, steps = old.mean, step.integrator.steps
    if old.factor is None:
        done, solver = (step.take(x), None) if old.solver is None else step.onwards(x, old.solver)
        return Transition(done.end, solver=solver), StepDiagnostics.of(x, done)
    n, width = len(x), step.noise_width
    queued = old.delay is None and queues(step.integrator, n, width)
    # Error control needs the transition matrix itself; fixed steps only its product.
    done = step.linearised(x, old.factor[:, width * queued :] if steps else None)
    assert done.columns is not None
    assert done.column_errors is not None
    k = done.columns.shape[1] - width
    head, noise = done.columns[:, :k], done.columns[:, k:]
    if steps:
        factor = done.columns if queued else _add_noise(head, None, noise, spare=False)
        # An infinite derivative spoils every column, so one is enough to notice it.
        return Transition(done.end, factor), StepDiagnostics.of(x, done, factor=factor[:, :1])

    factor = _add_noise(old.factor, head, noise, spare=False)
    terms = noise_terms(step.integrator)
    noise, noise_error = (
        x[:, n:].reshape(n, -1, terms) for x in (done.columns, done.column_errors)
    )
    series_end = jnp.sum(noise * legendre(jnp.ones(()), terms)[None, None, :], axis=2)
    missed = step.diffusion(1.0, done.end) - series_end
    spread = SpreadChange(old.factor, head, done.column_errors[:, :n], noise, noise_error, missed)
    return Transition(done.end, factor), StepDiagnostics.of(x, done, factor=factor, spread=spread)


def map_step(
    system: System, time: Array, inputs: Array, old: Transition, done: Array
) -> Transition:
    if old.factor is None:
        return Transition(system.dynamics(time, old.mean, inputs))
    mean, matrix = system.linearised("dynamics", time, old.mean, inputs)
    noise = system.process_noise(time, old.mean, inputs)
    add = functools.partial(_add_noise, old.factor, matrix, noise)
    if system.structure.dt is None:
        return Transition(mean, add(spare=True))
    return Transition(mean, lax.cond(done == 0, lambda: add(spare=True), lambda: add(spare=False)))


def iterate(
    system: System, interval: Interval, advance: Callable[..., Transition], start: Transition
) -> tuple[Transition, Fault]:
    """Apply a step model once per `dt`, or once if it has no `dt` and any time has passed."""
    dt = system.structure.dt
    zero = jnp.zeros_like(interval.length)

    def check(time: Array, old: Transition, new: Transition) -> Fault:
        fault = system.no_fault(time, old.mean).otherwise(Cause.STATE, not_finite(new.mean))
        if new.factor is None:
            return fault
        return fault.otherwise(Cause.COVARIANCE, not_finite(variances(new.factor)))

    width = system.structure.noise_widths[1]
    start = _with_room(start, len(start.mean) if width and dt else width)
    if dt is None:
        moved = clipped(system, advance(system, interval.start, interval.first, start, zero))
        end = select(interval.length > 0, moved, start)
        return end, check(interval.start, start, end)

    count = lax.stop_gradient(jnp.round(interval.length / dt))

    def step(old: Transition, done: Array, *_: Any) -> tuple[Transition, Array]:
        time, inputs = interval.start + done * dt, interval.at(done / count)[1]
        return clipped(system, advance(system, time, inputs, old, done)), time

    def judge(progress: Progress, old: Transition, new: Transition, time: Array) -> Progress:
        fault, done = check(time, old, new), progress.target
        return Progress(done, done + 1, progress.accepted + 1, fault.ok & (done < count), fault)

    fault = lax.stop_gradient(system.no_fault(interval.start, start.mean))
    active = (count > 0) & (count < jnp.inf)
    progress = Progress(zero, zero + 1, jnp.zeros((), jnp.int32), active, fault)
    end, progress = stepping_loop(step, judge, start, progress, False, system.forward_only)
    return end, progress.notes
