"""The steady state that a model reaches, and the start of a run.

The model runs over ever longer spans, with its time and inputs held, until nothing moves. A root
finder alone could end on a state that the plant would leave, or change a conserved total. Then a
few implicit Euler steps, far longer than any time constant, remove what is left of the error. In
the directions that decay, their derivatives are those of the implicit function theorem; in the
conserved ones they keep those of the run.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxest._compile import rolled_scan
from jaxest._integrate import Clock, Integrator, Interval, Memory
from jaxest._jax import select
from jaxest._linalg.dense import diagonal, epsilon, matmul, matvec
from jaxest._linalg.jacobians import finite, linearise
from jaxest._linalg.roots import pivoted_inverse
from jaxest._model.source import Inputs, State, Time
from jaxest._model.system import System, TraceOptions, without_time
from jaxest._propagate.even_rows import over_period
from jaxest._propagate.propagate import Leg, propagate
from jaxest._status import Cause, Fault, not_finite

_SPANS, _STEP_SPANS, _GROWTH = 40, 10, 4.0
_POLISHES, _JITTERS = 12, 8
_INTEGRATOR = Integrator(rtol=1e-7)


class _Run(NamedTuple):
    x: State
    u: Inputs
    memory: Memory
    span: Time
    rate: State
    peak: State
    quiet: Bool[Array, " states"]
    """Over the last span."""
    is_over: Bool[Array, ""]
    failed: Bool[Array, " states"]
    grows: Bool[Array, ""]
    is_spent: Bool[Array, ""]
    """Whether the integrator used up its steps; known only to a program that explains."""


def _rate(system: System, x: State, u: Inputs) -> State:
    value = system.dynamics(jnp.zeros(()), x, u)
    return value if system.continuous else value - x


def _fastest(jacobian: Array) -> Array:
    """The largest rate, roughly, whatever the states' units."""
    sizes = jnp.abs(jacobian)
    fastest = jnp.sqrt(jnp.max(jnp.sum(sizes * sizes.T, axis=1)))
    return jnp.where(fastest > 0, fastest, 1)


def _slopes(system: System, x: State, u: Inputs) -> tuple[State, Array]:
    rate, jacobian = linearise(lambda x: _rate(system, x, u), lax.stop_gradient(x))
    return lax.stop_gradient((rate, finite(jacobian)))


def _run_on(system: System, now: _Run) -> _Run:
    length, zero = jnp.where(now.is_over, 0, now.span), jnp.zeros(())
    interval = Interval(zero, length, now.u, None, jnp.zeros(0))
    end, memory, fault = propagate(Leg(system, _INTEGRATOR, interval, now.memory), now.x)
    u = system.followed(zero, end.mean, now.u)
    (rate, jacobian), (x, old) = _slopes(system, end.mean, u), lax.stop_gradient((end.mean, now.x))
    size, tiny = jnp.abs(x), epsilon() ** 0.75
    terms, peak = matvec(jnp.abs(jacobian), size), jnp.maximum(now.peak, memory.scale)
    peak = jnp.maximum(peak, size)
    terms = terms if system.continuous else terms + size
    balanced = jnp.abs(rate) <= 50 * epsilon() * terms
    fading = jnp.abs(rate) * length <= tiny * peak
    fading &= _GROWTH * jnp.abs(rate) <= jnp.abs(now.rate)
    # As on a bound or a threshold: it stays, though there was ample time to move.
    stuck = jnp.abs(x - old) <= 100 * tiny * size
    stuck &= length * (terms + jnp.abs(rate)) >= 1e6 * size
    quiet = balanced | fading | stuck
    reach = jnp.maximum(now.peak, jnp.abs(now.rate) * length)
    explodes = (size > 2 * jnp.max(reach)) & ~(jnp.sign(x) * rate * length < 10 * size)
    leaves = not_finite(x) | jnp.where(fault.ok, size > 2 * now.peak, explodes)
    blamed, is_spent = ~now.quiet | jnp.all(now.quiet), jnp.array(False)
    if fault.clue is not None:
        blamed = np.arange(len(x), dtype=np.int32) == fault.clue.entry
        is_spent = fault.clue.cause == Cause.TOO_MANY_STEPS
    failed = ~fault.ok & jnp.where(jnp.any(leaves) & ~is_spent, leaves, blamed)
    is_over = jnp.all(quiet & now.quiet) | ~fault.ok
    verdicts = quiet, is_over, failed, jnp.any(leaves), is_spent
    new = _Run(end.mean, u, memory, _GROWTH * now.span, rate, peak, *verdicts)
    return select(now.is_over, now, new)


def _is_unstable(system: System, jacobian: Array) -> Bool[Array, " states"]:
    """Which states are unstable, by the trace of a long linearised flow and no eigenvalues."""
    n, long = len(jacobian), epsilon() ** -0.5
    if system.continuous:
        flow = over_period(jacobian, jnp.zeros((n, 0)), long / _fastest(jacobian))[0]
    else:
        rounds = int(np.log2(long))
        flow = lax.fori_loop(0, rounds, lambda _, m: matmul(m, m), jacobian + jnp.eye(n))
    kept = diagonal(flow)
    return ~(jnp.abs(jnp.sum(kept)) <= 2 * n) & ~(jnp.abs(kept) <= 1)


def _slow_gain(rate: Callable[[State], State], x: State, kept: Array, terms: State) -> Array:
    """An implicit Euler step for modes so slow that they have passed for conserved totals.

    Such a mode has a rate below the rounding of the fast `terms`, but one that stays the same
    when the state is jittered. `kept` is the matrix of a long step. Zero if there is no such mode.
    """
    n = len(x)
    kept = lax.fori_loop(0, 4, lambda _, matrix: matmul(matrix, matrix), kept)
    jitter = np.random.default_rng(0).normal(size=(_JITTERS, n)) * epsilon() ** 0.85
    rates = jax.vmap(rate)(x[None] * (1 + jitter).astype(x.dtype))
    totals, sizes = matmul(rates, kept.T), jnp.abs(kept)
    leak = jnp.abs(jnp.mean(totals, axis=0))
    largest = matvec(sizes, jnp.max(jnp.abs(rates), axis=0))
    is_sure = leak > 6 * jnp.std(totals, axis=0) + 1e-6 * largest
    leaks = jnp.any(is_sure & (leak <= 200 * epsilon() * matvec(sizes, terms)))
    # The Jacobian itself has lost the slow terms to rounding, but its products have not.
    slow = matmul(kept, jax.vmap(lambda v: jax.jvp(rate, (x,), (v,))[1], 1, 1)(kept))
    length = 30 / _fastest(slow)
    step = matmul(matmul(kept, pivoted_inverse(jnp.eye(n) - length * slow)), kept) * length
    return jnp.where(leaks, jnp.where(jnp.sum(diagonal(slow)) < 0, step, jnp.nan), 0)


class Settled(NamedTuple):
    x: State
    inputs: Inputs
    """The model's own, with the anchor there."""
    fault: Fault
    response: Callable[[Array], Array]
    """From small changes of the start, in columns, to those of the steady state."""


def settled(system: System, time: Time, x: State, inputs: Inputs) -> Settled:
    """The steady state that the model reaches from `x` under its own inputs."""
    options = TraceOptions(system.forward_only, system.explains)
    timeless = System(without_time(system.structure, system.values), system.values, options)
    u = timeless.opened(jnp.zeros(()), x, jnp.append(inputs, time))
    rate, jacobian = _slopes(timeless, x, u)
    span = 1 / _fastest(jacobian) if timeless.continuous else jnp.ones(())
    size, no, nowhere = lax.stop_gradient(jnp.abs(x)), jnp.array(False), jnp.zeros(len(x), bool)
    first = _Run(x, u, Memory.of(x), span, rate, size, nowhere, no, nowhere, no, no)
    spans = _SPANS if timeless.continuous else _STEP_SPANS
    end, _ = lax.scan(lambda now, _: (_run_on(timeless, now), None), first, length=spans)

    (rate, jacobian), x, eye = _slopes(timeless, end.x, end.u), end.x, jnp.eye(len(x))
    size = lax.stop_gradient(jnp.abs(x))
    terms = matvec(jnp.abs(jacobian), size)
    pushed = (jnp.abs(rate) > epsilon() ** 0.5 * terms) & (jnp.abs(rate) * end.span > 1e3 * size)
    pushed &= jnp.abs(rate) * end.span > epsilon() ** 0.5 * end.peak
    jacobian = jnp.where(pushed[:, None], 0, jacobian)
    # A population of exactly zero stays so, however fast it would grow.
    is_empty = (end.peak == 0) & (rate == 0)
    absent = is_empty & ~jnp.any((jacobian != 0) & ~is_empty[None], axis=1)
    unstable = _is_unstable(timeless, jnp.where(absent[:, None] | absent[None], 0, jacobian))

    # The shortest step beyond which no further direction decays, since rounding grows with it.
    lengths = (epsilon() ** -np.linspace(0.13, 0.65, 5)).astype(x.dtype) / _fastest(jacobian)
    inverses = rolled_scan(lambda _, h: (_, pivoted_inverse(eye - h * jacobian)), None, lengths)[1]
    conserved = jnp.sum(inverses * eye[None], axis=(1, 2))
    chosen = jnp.min(jnp.where(jnp.abs(conserved - conserved[-1]) < 0.03, lengths, lengths[-1]))
    kept = jnp.sum(jnp.where((lengths == chosen)[:, None, None], inverses, 0), axis=0)

    def free_rate(x: State) -> State:
        return jnp.where(pushed, 0, _rate(timeless, x, end.u))

    still = System(timeless.structure, lax.stop_gradient(timeless.values))
    held = lax.stop_gradient(end.u)
    found = lax.stop_gradient(x)
    slow = _slow_gain(lambda x: jnp.where(pushed, 0, _rate(still, x, held)), found, kept, terms)
    gain = kept * chosen + matmul(finite(slow), kept)

    def polish(x: State, _: None) -> tuple[Array, Array]:
        moved = x + matvec(gain, rate := free_rate(x))
        return select(jnp.all(jnp.isfinite(moved)), timeless.clip(moved), x), rate

    is_free = (conserved[-1] < 0.03) & ~jnp.any(pushed)
    x, rates = rolled_scan(polish, jnp.where(is_free, lax.stop_gradient(x), x), length=_POLISHES)
    x -= lax.stop_gradient(jnp.where(is_empty, x, 0))  # Pivoting leaves rounding there.
    restless = jnp.where(end.is_over, end.failed, ~end.quiet | jnp.all(end.quiet))
    fault = system.no_fault(time, lax.stop_gradient(x))
    fault = system.check_anchor(time, lax.stop_gradient(first.x), u, fault)
    fault = fault.otherwise(Cause.UNSETTLED, restless & end.is_spent)
    fault = fault.otherwise(Cause.RUNAWAY, restless & end.grows)
    fault = fault.otherwise(Cause.RESTLESS, restless).otherwise(Cause.UNSTABLE, unstable)
    left = jnp.abs(matvec(slow, finite(lax.stop_gradient(rates[-1]))))
    fault = fault.otherwise(Cause.SLOW_MODE, ~(left <= 1e-3 * jnp.maximum(size, jnp.abs(x))))

    def response(changes: Array) -> Array:
        """The steady state's changes, by a Jacobian that has derivatives, unlike the search's."""
        inverse = pivoted_inverse(eye - chosen * finite(linearise(free_rate, x)[1]))
        changes = jnp.where(pushed[:, None], 0, changes)
        return rolled_scan(lambda c, _: (matmul(inverse, c), None), changes, length=_POLISHES)[0]

    inputs = system.opened(time, x, inputs, timeless.solved(jnp.zeros(()), x, end.u))
    return Settled(x * jnp.where(fault.ok, 1, jnp.nan), inputs, fault, response)


class Start(NamedTuple):
    mean: State
    factor: Float[Array, "states k"]
    clock: Clock
    """With an anchor, if the model has algebraic states."""
    fault: Fault


def start_of(system: System, clock: Clock) -> Start:
    """The initial state of a run whose first inputs are those of the clock."""
    structure = system.structure
    inputs = clock.inputs[: len(structure.inputs)]
    held = inputs if structure.settle is None else system.settling_inputs(inputs)
    mean, factor = system.initial(held)
    fault = system.no_fault(clock.time, mean)
    if structure.settle is None:
        inputs = system.opened(clock.time, mean, inputs)
        fault = system.check_anchor(clock.time, mean, inputs, fault)
    else:
        mean, there, fault, response = settled(system, clock.time, mean, held)
        if structure.tracked:  # Any other sd is a spread about the steady state.
            is_shared = jnp.any((factor != 0) & structure.is_tracked()[:, None], axis=0)
            factor = jnp.where(is_shared[None], response(factor), factor)
        inputs = system.followed(clock.time, mean, jnp.concatenate([inputs, there[len(inputs) :]]))
    return Start(mean, factor, clock._replace(inputs=inputs), fault)
