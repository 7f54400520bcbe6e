"""How large the errors of a step are, in the mean and in the covariance."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxest._compile import LARGEST_MODEL
from jaxest._integrate.effort import Effort
from jaxest._integrate.integrator import order_of, set_scales, tolerances
from jaxest._integrate.step import Step, Stepped
from jaxest._linalg.dense import SMALL, divide, epsilon, matmul, variances
from jaxest._linalg.jacobians import finite, storage_for
from jaxest._model.analysis.rounding import cancels, with_rounding
from jaxest._model.source import State

_SD_ALLOWANCE, _AMPLE_STEPS = 100.0, 25
_LOOK_AHEAD = 8
_PROBES = 8
_DOOMED, _DEPTH = 1e3, 1e-20
_STRIKES = 25
_SHORT_CHAIN = 10
_NOT_QUITE_ONE = 0.93713
"""An implicit step as long as the time constant of a growth, often a round number, is singular."""


class Memory(NamedTuple):
    """What the integrator keeps from one interval to the next."""

    scale: State
    opening: Float[Array, ""]
    """The length of step with which to begin."""
    effort: Effort

    @classmethod
    def of(cls, x: State) -> "Memory":
        return cls(lax.stop_gradient(jnp.abs(x)), jnp.full((), jnp.inf, x.dtype), Effort.none())


class SpreadChange(NamedTuple):
    """What a step did to the uncertainty, with the errors of that."""

    before: Float[Array, "states _"]
    """A factor of the covariance at the start of the step."""
    matrix: Float[Array, "states states"]
    matrix_error: Float[Array, "states states"]
    noise: Float[Array, "states noises terms"]
    noise_error: Float[Array, "states noises terms"]
    missed: Float[Array, "states noises"]
    """How far the noise's Legendre series misses its known value at the end of the step."""


class StepDiagnostics(NamedTuple):
    before: State
    after: State
    error: State
    solved: Bool[Array, ""]
    factor: Float[Array, "states _"] | None = None
    spread: SpreadChange | None = None
    roughness: State | None = None
    """For a random path, how nonlinear the step is over the noise's range; 1 is the limit."""
    dense: Any = None
    """What the solver's interpolation takes."""
    landing: State | None = None
    """Where a random path ends; `after` may be its noise-free twin."""
    probe: State | None = None
    """Where about one sd of noise would take it."""
    was_reset: Any = False

    @classmethod
    def of(cls, before: State, done: Stepped, **more: Any) -> "StepDiagnostics":
        return cls(before, done.end, done.error, done.solved, dense=done.dense, **more)

    @property
    def size(self) -> State:
        return jnp.maximum(jnp.abs(self.before), jnp.abs(self.after))


def error_ratios(
    step: Step,
    diagnostics: StepDiagnostics,
    peak: State,
    peak_sd: State,
    accepted: Array,
    strikes: Array,
) -> tuple[Array, Array]:
    """Each state's error over its allowance, and its sd.

    Args:
        step: The step.
        diagnostics: What it did.
        peak: The largest magnitude of each state so far.
        peak_sd: Its largest sd in this interval.
        accepted: The number of steps before this one, in this interval.
        strikes: See `count_strikes`.
    """
    rtol, atol = tolerances(step.integrator)
    spread, size = diagnostics.spread, diagnostics.size
    steps_left = (1 - step.start) / (step.end - step.start)
    # In a chain that starts empty, an explicit solver's estimate reaches further than its step.
    move = jnp.maximum(jnp.abs(diagnostics.after - diagnostics.before), jnp.abs(diagnostics.error))
    scale = _scale(peak, size, move, step)
    if ahead_of := _arrivals(step, diagnostics.before, spread is not None):
        coming = ahead_of(step.along_interval(step.start, diagnostics.before))
        scale = jnp.maximum(scale, jnp.where(size >= peak, coming, 0))
    scale = jnp.where(strikes >= _STRIKES, jnp.maximum(scale, peak), scale)
    if step.integrator.scale:
        given = set_scales(step.integrator, step.system.states)
        scale = jnp.where(given > 0, jnp.asarray(given, float), scale)
    rate, rounding = _rate_and_rounding(step, diagnostics.before)
    # Below this, the terms of a rate underflow to zero one by one.
    floor = atol * scale + rounding + float(jnp.finfo(size.dtype).tiny) ** 0.9
    if step.interval.leeway is not None:
        floor += step.interval.leeway
    leap = jnp.where(_leaps(diagnostics, rate, atol * peak + rounding), jnp.inf, 0)
    if spread is None or diagnostics.factor is None:
        return _over(jnp.abs(diagnostics.error), rtol * size + floor) + leap, jnp.zeros_like(size)

    old, new = jnp.sqrt(variances(spread.before)), jnp.sqrt(variances(diagnostics.factor))
    sd = jnp.maximum(old, new)
    # Errors add up, so the allowance for uncertainty runs out in an interval of many steps.
    ample = _SD_ALLOWANCE / (1 + (accepted.astype(sd.dtype) / _AMPLE_STEPS) ** 2)
    sd_floor = 10 * atol * (size + jnp.abs(new - old) * steps_left) + 100 * epsilon() * peak_sd
    if ahead_of:
        sd_floor += jnp.where(new > old, 10 * atol * ahead_of(sd), 0)
    floor += atol * sd
    if diagnostics.roughness is not None:
        # A random path need not be followed much more closely than its own noise.
        floor, sd_floor = floor + 1e-3 * sd, sd_floor + 1e-3 * sd

    def ratios(errors: _Errors, size: State, sd: State) -> Array:
        variance = jnp.sum(jnp.abs(errors.noise * errors.noise_error), axis=(1, 2))
        variance += jnp.sum(jnp.abs(errors.noise[:, :, -1] * errors.missed), axis=1) / 8
        sd_error = jnp.sqrt(variances(errors.carried)) + divide(variance, sd, sd > 0)
        # An uncertain mean is allowed the error of its sd, up to that share of its own size.
        allowed = rtol * (size + ample * jnp.minimum(sd, size)) + floor
        sd_ratios = _over(sd_error, (10 + ample) * rtol * sd + sd_floor)
        return jnp.maximum(_over(jnp.abs(errors.mean), allowed), sd_ratios)

    carried = matmul(spread.matrix_error, _sketch(spread.before))
    errors = _Errors(diagnostics.error, carried, spread.noise, spread.noise_error, spread.missed)
    ahead = jnp.where(accepted > 0, jnp.minimum(steps_left - 0.5, _LOOK_AHEAD), 0)
    result = _surviving(ratios, errors, diagnostics, ahead, size, sd) + leap
    if diagnostics.roughness is not None:
        # Where the noise dwarfs the state, as near a bound, no step is short enough.
        roughness = jnp.where(step.end - step.start > 1e-4, diagnostics.roughness, 0)
        result = jnp.maximum(result, roughness)
    return result, sd


def count_strikes(strikes: Array, step: Step, diagnostics: StepDiagnostics, ratios: Array) -> Array:
    """The attempts in a row that each state has held back while hardly moving.

    Only rounding noise in its rate does that for long. Such a state cannot be followed any
    further down, so for the rest of the interval its former size is its scale.
    """
    rtol, order = tolerances(step.integrator)[0], max(order_of(step.integrator), 2)
    move = jnp.abs(diagnostics.after - diagnostics.before)
    calm = move < 0.3 * rtol ** (1 / order) * jnp.abs(diagnostics.before)
    return jnp.where(calm | (strikes >= _STRIKES), jnp.where(ratios > 0.1, strikes + 1, strikes), 0)


def _scale(peak: State, size: State, move: State, step: Step) -> State:
    """The magnitude of which `atol` is a share.

    It is what the state would move in a whole interval, which lets it leave zero and reach it. A
    state that has fallen far may come back, so its former size counts for next to nothing. It
    counts a little more while the state is falling out of the range of the numbers anyway.
    """
    heading, least = move / (step.end - step.start), float(jnp.finfo(size.dtype).tiny) ** 0.8
    least = max(least, step.integrator._depth)
    doomed = heading > _DOOMED * size
    return jnp.maximum(heading, peak * jnp.where(doomed, max(_DEPTH, least), least))


def _arrivals(step: Step, x: State, is_uncertain: bool) -> Callable[[State], State] | None:
    """In a long chain, what a change spreads to, by one implicit step over the whole interval.

    Ahead of a front the cells hold next to nothing, and grow by decades in every step. Their
    digits do not matter beside what the front is about to bring.
    """
    if len(x) <= (_SHORT_CHAIN if is_uncertain else LARGEST_MODEL):
        return None
    storage = storage_for(step.along_interval, x)
    jacobian = storage.jacobian(functools.partial(step.along_interval, step.start), x)
    factors = storage.factorise(finite(jacobian), _NOT_QUITE_ONE)
    return lambda change: finite(jnp.abs(storage.solve(factors, change)))


class _Errors(NamedTuple):
    mean: State
    carried: Float[Array, "states _"]
    noise: Float[Array, "states noises terms"]
    noise_error: Float[Array, "states noises terms"]
    missed: Float[Array, "states noises"]


def _surviving(
    ratios: Any, errors: _Errors, diagnostics: StepDiagnostics, ahead: Array, size: State, sd: State
) -> Array:
    """The error ratios, forgiving what decays within the next `ahead` steps of the interval.

    Without this, noise on a fast state would hold the steps to its time constant throughout. The
    mean and the sd are extrapolated too, as an error that only decays with them is as bad as
    before. The first step of an interval is forgiven nothing, and steps grow gradually, so that an
    oscillation is always met at a step size at which it shows.
    """
    assert diagnostics.spread is not None
    assert diagnostics.factor is not None
    matrix, n = diagnostics.spread.matrix, len(size)
    change = diagnostics.after - diagnostics.before
    leaves, treedef = jax.tree.flatten((errors, change, _sketch(diagnostics.factor)))
    ends = np.cumsum([leaf.size // n for leaf in leaves])

    def going(carry: Any) -> Array:
        done, _, _, _, best, improved = carry
        return (done + 1 <= ahead) & improved & (jnp.max(best) > 0.01)

    def decay(carry: Any) -> Any:
        done, columns, mean, gathered, best, _ = carry
        columns = matmul(matrix, columns)
        parts = map(jnp.reshape, jnp.split(columns, ends[:-1], axis=1), map(jnp.shape, leaves))
        later, move, factor = jax.tree.unflatten(treedef, parts)
        mean, later_sd = mean + move, jnp.sqrt(gathered + variances(factor))
        new = ratios(later, jnp.minimum(size, jnp.abs(mean)), jnp.minimum(sd, later_sd))
        improved = jnp.max(new) < 0.95 * jnp.max(best)
        gathered += variances(later.noise.reshape(n, -1))
        return done + 1, columns, mean, gathered, jnp.where(improved, new, best), improved

    columns = jnp.concatenate([leaf.reshape(n, -1) for leaf in leaves], axis=1)
    gathered = variances(errors.noise.reshape(n, -1))
    start = columns, diagnostics.after, gathered, ratios(errors, size, sd)
    return lax.while_loop(going, decay, (jnp.zeros_like(ahead), *start, jnp.array(True)))[4]


def _sketch(factor: Array) -> Array:
    """A few fixed random combinations of a large factor's columns, good enough to size errors."""
    if len(factor) <= SMALL:
        return factor
    signs = np.random.default_rng(0).choice([-1, 1], (factor.shape[1], _PROBES))
    return matmul(factor, jnp.asarray(signs / np.sqrt(_PROBES), factor.dtype))


def _over(error: Array, allowed: Array) -> Array:
    ratio = jnp.where(error == 0, 0, error / allowed)
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)


def _rate_and_rounding(step: Step, x: State) -> tuple[State, State]:
    """The field at the step's start, and the error that rounding causes where its terms cancel."""
    jitter = jnp.asarray(np.cos(1 + np.arange(len(x)) * 2.4), x.dtype)
    field = functools.partial(step.field, 0.0)
    if not cancels(step.system.code["dynamics"]):
        rate, change = jax.jvp(field, (x,), (x * jitter,))
        return rate, 10 * epsilon() * jnp.abs(finite(change))
    one = jnp.ones((), x.dtype)
    rate, change = jax.jvp(with_rounding(field, x), (x, 0 * one), (x * jitter, one))
    # A state that is made of rounding passes it on to those that it feeds.
    storage, change = storage_for(step.field, x), finite(change)
    factors = storage.factorise(finite(storage.jacobian(field, x)), _NOT_QUITE_ONE)
    passed = finite(storage.solve(factors, jnp.abs(change)))
    return rate, 10 * epsilon() * jnp.maximum(jnp.abs(change), jnp.abs(passed))


def _leaps(diagnostics: StepDiagnostics, rate: State, allowed: State) -> Bool[Array, " states"]:
    """States that were racing away from zero and end on its other side.

    A Rosenbrock method solves `x' = x^2` exactly, and so would step right across its pole.
    """
    sign, size = jnp.sign(diagnostics.before), jnp.abs(diagnostics.before)
    return (sign * rate > size) & (sign * diagnostics.after < 0) & (size > allowed)


def relative_errors(diagnostics: StepDiagnostics) -> State:
    sizes = jnp.abs(diagnostics.before) + jnp.abs(diagnostics.after)
    return _over(jnp.abs(diagnostics.error), sizes)
