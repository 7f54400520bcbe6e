"""Choosing the integrator's steps, from the errors of the mean and of the covariance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxest._dynamics.integrator import Integrator, order_of, set_scales, tolerances
from jaxest._dynamics.step import Step
from jaxest._dynamics.timeline import Interval
from jaxest._model.source import State
from jaxest._model.system import System
from jaxest._numerics.linalg.dense import SMALL, divide, epsilon, matmul, variances
from jaxest._numerics.linalg.jacobians import finite
from jaxest._numerics.xla.loops import Progress, select
from jaxest._status import Cause, Fault, not_finite

_MOST_GROWTH, _MOST_SHRINKAGE = 5.0, 0.2
_SD_ALLOWANCE, _AMPLE_STEPS = 100.0, 25
_LOOK_AHEAD = 8
_PROBES = 8


class Memory(NamedTuple):
    """What the integrator keeps from one interval to the next."""

    scale: State
    opening: Float[Array, ""]
    """The length of step with which to begin."""

    @classmethod
    def of(cls, x: State) -> "Memory":
        return cls(lax.stop_gradient(jnp.abs(x)), jnp.full((), jnp.inf, x.dtype))


class Spread(NamedTuple):
    """What a step did to the uncertainty, with the errors of that."""

    before: Float[Array, "states _"]
    """A factor of the covariance at the start of the step."""
    matrix: Float[Array, "states states"]
    matrix_error: Float[Array, "states states"]
    noise: Float[Array, "states noises terms"]
    noise_error: Float[Array, "states noises terms"]
    missed: Float[Array, "states noises"]
    """How far the noise's Legendre series misses its known value at the end of the step."""


class Evidence(NamedTuple):
    before: State
    after: State
    error: State
    solved: Bool[Array, ""]
    factor: Float[Array, "states _"] | None = None
    spread: Spread | None = None
    roughness: State | None = None
    """For a random path, how nonlinear the step is over the noise's range; 1 is the limit."""


class Notes(NamedTuple):
    memory: Memory
    peak_sd: State
    attempts: Int[Array, ""]
    fault: Fault


def _aim(position: Array, size: Array) -> Array:
    """Split what is left into equal steps, so that they hold still under small changes."""
    count = jnp.ceil((1 - position) / size - 0.05)
    return jnp.where(count <= 1, 1, position + (1 - position) / count)


class Controller(NamedTuple):
    system: System
    integrator: Integrator
    interval: Interval

    def begin(self, x: State, memory: Memory) -> Progress:
        zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        length = self.interval.length
        if self.integrator.steps is None:
            target = _aim(zero, jnp.maximum(memory.opening / length, epsilon()))
        else:
            target = zero + 1 / self.integrator.steps
        notes = Notes(memory, jnp.zeros_like(x), count, Fault.none(self.interval.start, x))
        active = (length > 0) & (length < jnp.inf)
        return lax.stop_gradient(Progress(zero, target, count, active, notes))

    def judge(self, progress: Progress, evidence: Evidence) -> Progress:
        step = Step(self.system, self.integrator, self.interval, progress.position, progress.target)
        fault = Fault.none(step.at(0.0)[0], evidence.before, step.length)
        fault = fault.otherwise(Cause.STATE, not_finite(evidence.after))
        fault = fault.blaming(Cause.NEWTON, ~evidence.solved, lambda: _relative_errors(evidence))
        if evidence.factor is not None:
            fault = fault.otherwise(Cause.COVARIANCE, not_finite(variances(evidence.factor)))
        if self.integrator.steps is None:
            return self._adapt(step, progress, evidence, fault)
        accepted = progress.accepted + fault.ok.astype(jnp.int32)
        return Progress(
            jnp.where(fault.ok, progress.target, progress.position),
            (accepted + 1).astype(progress.target.dtype) / self.integrator.steps,
            accepted,
            fault.ok & (accepted < self.integrator.steps),
            progress.notes._replace(fault=fault),
        )

    def _adapt(self, step: Step, progress: Progress, evidence: Evidence, fault: Fault) -> Progress:
        notes: Notes = progress.notes
        ratios, sd = self._error_ratios(step, progress, evidence)
        ratio = jnp.where(fault.ok, jnp.max(ratios), jnp.inf)
        accept = ratio <= 1
        order = max(order_of(self.integrator), 2)
        factor = jnp.clip(0.9 * ratio ** (-1 / order), _MOST_SHRINKAGE, _MOST_GROWTH)
        size = (step.end - step.start) * factor
        position = jnp.where(accept, step.end, step.start)
        finished, attempts = position >= 1, notes.attempts + 1

        stuck = ~accept & (size <= epsilon() * jnp.maximum(4 * position, epsilon()))
        spent = ~finished & (attempts >= self.integrator.max_steps)
        fault = fault.only_if(stuck).blaming(Cause.STEP_TOO_SMALL, stuck, lambda: ratios)
        fault = fault.blaming(Cause.TOO_MANY_STEPS, spent, lambda: ratios)

        scale, opening = notes.memory
        proposal = size * self.interval.length
        # A short interval that took one step says nothing against longer steps.
        proposal = jnp.where(finished & (attempts == 1), jnp.maximum(proposal, opening), proposal)
        opening = jnp.where(progress.accepted == 0, proposal, opening)
        scale = jnp.maximum(scale, jnp.maximum(jnp.abs(evidence.before), jnp.abs(evidence.after)))
        memory, peak = select(
            accept,
            (Memory(scale, opening), jnp.maximum(notes.peak_sd, sd)),
            (notes.memory, notes.peak_sd),
        )
        return Progress(
            position,
            _aim(position, size),
            progress.accepted + accept.astype(jnp.int32),
            ~finished & fault.ok,
            Notes(memory, peak, attempts, fault),
        )

    def _error_ratios(
        self, step: Step, progress: Progress, evidence: Evidence
    ) -> tuple[Array, Array]:
        """Each state's error over its allowance, and its sd."""
        rtol, atol = tolerances(self.integrator)
        notes, spread = progress.notes, evidence.spread
        steps_left = (1 - step.start) / (step.end - step.start)
        size = jnp.maximum(jnp.abs(evidence.before), jnp.abs(evidence.after))
        # A state that starts from zero has no scale yet, so take the one it is heading for.
        move = evidence.after - evidence.before
        scale = jnp.maximum(notes.memory.scale, jnp.abs(move) * steps_left)
        if self.integrator.scale:
            given = set_scales(self.integrator, self.system.states)
            scale = jnp.where(given > 0, jnp.asarray(given, float), scale)
        rate, rounding = _rate_and_rounding(step, evidence.before)
        floor = atol * scale + rounding
        leap = jnp.where(_leaps(evidence, rate, atol * notes.memory.scale + rounding), jnp.inf, 0)
        if spread is None or evidence.factor is None:
            return _over(jnp.abs(evidence.error), rtol * size + floor) + leap, jnp.zeros_like(size)

        old, new = jnp.sqrt(variances(spread.before)), jnp.sqrt(variances(evidence.factor))
        sd = jnp.maximum(old, new)
        # Errors add up, so the allowance for uncertainty runs out in an interval of many steps.
        ample = _SD_ALLOWANCE / (1 + (progress.accepted.astype(sd.dtype) / _AMPLE_STEPS) ** 2)
        sd_floor = (
            10 * atol * (size + jnp.abs(new - old) * steps_left) + 100 * epsilon() * notes.peak_sd
        )
        floor += atol * sd
        if evidence.roughness is not None:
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
        errors = _Errors(evidence.error, carried, spread.noise, spread.noise_error, spread.missed)
        ahead = jnp.where(progress.accepted > 0, jnp.minimum(steps_left - 0.5, _LOOK_AHEAD), 0)
        result = _surviving(ratios, errors, evidence, ahead, size, sd) + leap
        if evidence.roughness is not None:
            # Where the noise dwarfs the state, as near a bound, no step is short enough.
            result = jnp.maximum(
                result, jnp.where(step.end - step.start > 1e-4, evidence.roughness, 0)
            )
        return result, sd


class _Errors(NamedTuple):
    mean: State
    carried: Float[Array, "states _"]
    noise: Float[Array, "states noises terms"]
    noise_error: Float[Array, "states noises terms"]
    missed: Float[Array, "states noises"]


def _surviving(
    ratios: Any, errors: _Errors, evidence: Evidence, ahead: Array, size: State, sd: State
) -> Array:
    """The error ratios, forgiving what decays within the next `ahead` steps of the interval.

    Without this, noise on a fast state would hold the steps to its time constant throughout. The
    mean and the sd are extrapolated too, as an error that only decays with them is as bad as
    before. The first step of an interval is forgiven nothing, and steps grow gradually, so that an
    oscillation is always met at a step size at which it shows.
    """
    assert evidence.spread is not None
    assert evidence.factor is not None
    matrix, n = evidence.spread.matrix, len(size)
    leaves, structure = jax.tree.flatten(
        (errors, evidence.after - evidence.before, _sketch(evidence.factor))
    )
    ends = np.cumsum([leaf.size // n for leaf in leaves])

    def going(carry: Any) -> Array:
        done, _, _, _, best, improved = carry
        return (done + 1 <= ahead) & improved & (jnp.max(best) > 0.01)

    def decay(carry: Any) -> Any:
        done, columns, mean, gathered, best, _ = carry
        columns = matmul(matrix, columns)
        parts = zip(jnp.split(columns, ends[:-1], axis=1), leaves, strict=True)
        later, move, factor = jax.tree.unflatten(
            structure, [p.reshape(like.shape) for p, like in parts]
        )
        mean, later_sd = mean + move, jnp.sqrt(gathered + variances(factor))
        new = ratios(later, jnp.minimum(size, jnp.abs(mean)), jnp.minimum(sd, later_sd))
        improved = jnp.max(new) < 0.95 * jnp.max(best)
        gathered += variances(later.noise.reshape(n, -1))
        return done + 1, columns, mean, gathered, jnp.where(improved, new, best), improved

    columns = jnp.concatenate([leaf.reshape(n, -1) for leaf in leaves], axis=1)
    start = (
        columns,
        evidence.after,
        variances(errors.noise.reshape(n, -1)),
        ratios(errors, size, sd),
    )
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
    rate, change = jax.jvp(lambda x: step.field(0.0, x), (x,), (x * jitter,))
    return rate, 10 * epsilon() * jnp.abs(finite(change))


def _leaps(evidence: Evidence, rate: State, allowed: State) -> Bool[Array, " states"]:
    """States that were racing away from zero and end on its other side.

    A Rosenbrock method solves `x' = x^2` exactly, and so would step right across its pole.
    """
    sign, size = jnp.sign(evidence.before), jnp.abs(evidence.before)
    return (sign * rate > size) & (sign * evidence.after < 0) & (size > allowed)


def _relative_errors(evidence: Evidence) -> State:
    return _over(jnp.abs(evidence.error), jnp.abs(evidence.before) + jnp.abs(evidence.after))
