"""The most probable path through some rows, within the bounds.

Gauss-Newton's method solves a linear model along the present path, by a Kalman smoother, so its
cost is linear in the rows. Where that solution passes a bound, an interior-point method repeats the
smoother, with each bound as a measurement whose value and variance come from its slack.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxest._filters.gaussian.square_root import Gaussian, condition
from jaxest._filters.gaussian.update import Observation
from jaxest._filters.smoother import Smoothed, backwards
from jaxest._integrate import Integrator, Interval, Memory, tolerances
from jaxest._jax import select, with_fields
from jaxest._linalg.dense import compress, epsilon, join, matmul, matvec, safe_sqrt, variances
from jaxest._model.source import State
from jaxest._model.system import System
from jaxest._propagate.propagate import Leg, Transition, propagate
from jaxest._status import Fault

_MOST_ROUNDS, _MOST_BARRIERS = 60, 60
_MOST_NOISE = 5.0
"""In sds."""

States = Float[Array, "rows states"]


class Stretch(NamedTuple):
    """Rows, with the inputs that hold from each."""

    time: Float[Array, " rows"]
    inputs: Float[Array, "rows inputs"]
    change: Float[Array, "rows inputs"] | None
    """Of the interpolated inputs, on the way to each row."""
    events: Float[Array, "rows events"]
    measured: Float[Array, "rows outputs"]


class _Linear(NamedTuple):
    """Each row's state as `start + matrix (earlier - about) + noise w`, and its outputs."""

    about: States
    start: States
    matrix: Float[Array, "rows states states"]
    noise: Float[Array, "rows states _"]
    here: States
    outputs: Float[Array, "rows outputs"]
    slopes: Float[Array, "rows outputs states"]
    sensors: Float[Array, "rows outputs _"]
    measured: Float[Array, "rows outputs"]


class Solution(NamedTuple):
    path: States
    sds: States
    """Given the rows up to each, and no bounds."""
    factors: Float[Array, "rows states states"]
    """Of the covariances given all the rows, and no bounds."""
    last: Float[Array, "states states"]
    """The last of those, for a program that needs no others."""
    second: Gaussian
    """The second row's state, given the first row alone."""
    is_settled: Bool[Array, ""]


class _Search(NamedTuple):
    best: Solution
    sound: States
    """The last path along which the model ran."""
    trial: States
    move: States
    """The last full step, over what is negligible."""
    damping: Float[Array, ""]
    rounds: Int[Array, ""]


class PathProblem(NamedTuple):
    system: System
    integrator: Integrator
    memory: Memory
    arrival: Gaussian
    """The first row's state, before its measurements."""
    rows: Stretch

    def _moved(self, interval: Interval, x: State, factor: Array) -> Transition:
        """NaN if the model fails. A bound that noise can keep a state from is left to the search.

        A state is stopped, as in a simulation, only where that would take an unlikely noise.
        """
        system, n = self.system, len(x)

        def moved(system: System, integrator: Integrator) -> Transition:
            leg = Leg(system.but(explains=False), integrator, interval, self.memory)
            end, _, fault = propagate(leg, x, factor)
            assert end.factor is not None
            spread = end.factor
            if self.system.bounded and self.integrator.steps and spread.shape[1] > n:
                spread = join(spread[:, :n], compress(spread[:, n:]))  # One width, cut or not.
            return Transition(end.mean * jnp.where(fault.ok, 1, jnp.nan), spread)

        if not system.bounded or not system.structure.noise_widths[1]:
            return moved(system.but(stops_for_certain=True), self.integrator)
        stopped = moved(system, self.integrator)

        def unstopped() -> Transition:
            brief = with_fields(self.integrator, max_steps=min(self.integrator.max_steps, 1000))
            free = moved(system.but(bounded=False), brief)
            assert free.factor is not None
            noise = safe_sqrt(variances(free.factor[:, n:]))
            is_likely = jnp.abs(free.mean - system.clip(free.mean)) <= _MOST_NOISE * noise
            return select(jnp.all(is_likely), free, stopped)

        lower, upper = system.limits
        is_stopped = jnp.any((stopped.mean <= lower) | (stopped.mean >= upper))
        return lax.cond(is_stopped, unstopped, lambda: stopped)

    def _linearised(self, path: States, sds: States) -> _Linear:
        system, rows, n = self.system, self.rows, path.shape[1]

        def earlier(x: Array) -> Array:
            return jnp.concatenate([x[:1], x[:-1]])

        def at(row: PyTree) -> _Linear:
            interval, about, sd, here, inputs, measured = row
            sd = jnp.maximum(sd, epsilon() * jnp.abs(about) + epsilon() ** 4)
            end = self._moved(interval, about, jnp.diag(sd))
            assert end.factor is not None
            start, point = end.mean, (interval.end, here, inputs)
            moves = end.factor[:, :n] / sd[None], end.factor[:, n:]
            seen = *system.linearised("observe", *point), system.measurement_noise(*point)
            return _Linear(about, start, *moves, here, *seen, measured)

        time = earlier(rows.time)
        events = jnp.concatenate([jnp.full_like(rows.events[:1], jnp.nan), rows.events[:-1]])
        inputs = earlier(rows.inputs)
        intervals = Interval(time, rows.time - time, inputs, rows.change, events, rows.time)
        table = intervals, earlier(path), earlier(sds), path, rows.inputs, rows.measured
        return lax.map(at, table)

    def _smoothed(self, linear: _Linear, hints: Any = None) -> tuple[Gaussian, Gaussian, Smoothed]:
        """Predicted, filtered and smoothed states. Hints are `(matrix, values, sds)`, to be taken
        in as further measurements."""

        def step(state: Gaussian, row: tuple[_Linear, tuple[Array, Array] | None]) -> Any:
            own, hinted = row
            mean = own.start + matvec(own.matrix, state.mean - own.about)
            state = state.remembered()
            prior = state.moved(mean, join(matmul(own.matrix, state.factor), own.noise))
            outputs = own.outputs + matvec(own.slopes, mean - own.here)
            slopes, noise, measured = own.slopes, own.sensors, own.measured
            if hinted is not None:
                outputs = jnp.concatenate([outputs, matvec(hints[0], mean)])
                slopes = jnp.concatenate([slopes, hints[0]])
                measured = jnp.concatenate([measured, hinted[0]])
                noise = jax.scipy.linalg.block_diag(noise, jnp.diag(hinted[1]))
            sizes = matvec(jnp.abs(slopes), safe_sqrt(variances(prior.factor)))
            seen = Observation(outputs, matmul(slopes, prior.factor), noise, sizes)
            unchecked = Fault(jnp.array(True), None)
            state = condition(prior, seen, measured, ~jnp.isnan(measured), unchecked)[0].squared()
            return state._replace(past=None), (prior._replace(past=None), state)

        _, (predicted, filtered) = lax.scan(step, self.arrival, (linear, hints and hints[1:]))
        return predicted, filtered, backwards(self.arrival, filtered)

    def _within_bounds(self, linear: _Linear, free: States, sds: States) -> States:
        """The path within bounds, which yield by a hair for states that cannot obey them."""
        lower, upper = self.system.limits
        finite = np.isfinite(np.ravel(self.system.structure.limits_of(self.system.states)))
        eye = np.eye(len(lower))
        matrix = jnp.asarray(np.r_[eye, -eye][finite], float)
        edges = jnp.concatenate([lower, -upper])[None, np.flatnonzero(finite)]
        units = jax.vmap(matvec, (None, 0))(jnp.abs(matrix), sds)
        used, give = units > 0, epsilon() ** 0.6
        units = jnp.where(used, units, 1)

        def room(path: States) -> Array:
            return (jax.vmap(matvec, (None, 0))(matrix, path) - edges) / units

        def gap(slacks: Array, forces: Array) -> Array:
            return jnp.mean(jnp.where(used, slacks * forces, 0))

        def improve(carry: Any) -> Any:
            _, slacks, forces, last, rounds = carry
            target = gap(slacks, forces) * jnp.clip(1 - last, 0.02, 0.5)
            wanted, variance = target / forces + slacks, slacks / forces + give
            values = jnp.where(used, edges + wanted * units, jnp.nan)
            path = self._smoothed(linear, (matrix, values, jnp.sqrt(variance) * units))[2].mean
            pull = (wanted - room(path)) / variance
            old, new = jnp.stack([slacks, forces]), jnp.stack([room(path) + give * pull, pull])
            reach = jnp.where(used[None] & (new < old), 0.995 * old / (old - new), 1)
            length = jnp.minimum(jnp.min(reach), 1)
            return path, *jnp.where(used[None], old + length * (new - old), 1), length, rounds + 1

        def going(carry: Any) -> Array:
            _, slacks, forces, length, rounds = carry
            return ((gap(slacks, forces) > give) | (length < 0.5)) & (rounds < _MOST_BARRIERS)

        excess = jnp.max(jnp.where(used, -room(free), 0))
        slacks = jnp.maximum(room(free), 0) + 1
        rounds = jnp.where(excess > give, 0, _MOST_BARRIERS).astype(np.int32)
        start = free, slacks, (1 + excess) / slacks, jnp.zeros(()), rounds
        return jax.vmap(self.system.clip)(lax.while_loop(going, improve, start)[0])

    def _step(self, path: States, sds: States) -> Solution:
        linear = self._linearised(path, sds)
        predicted, filtered, smoothed = self._smoothed(linear)
        path, sds = smoothed.mean, safe_sqrt(variances(filtered.factor))
        if self.system.bounded:
            path = self._within_bounds(linear, path, sds)
        second = Gaussian(predicted.mean[1], predicted.factor[1]).squared()
        return Solution(path, sds, smoothed.factor, filtered.factor[-1], second, jnp.array(False))

    def solve(self, path: States, sds: States, tolerance: float) -> Solution:
        """The path, improved until no state moves by this share of its sd; NaN if it fails."""
        is_adaptive = self.system.continuous and self.integrator.steps is None
        rounding = tolerances(self.integrator)[0] if is_adaptive else 1e3 * epsilon()

        def improve(now: _Search) -> _Search:
            new = self._step(now.trial, now.best.sds)
            step = new.path - now.trial
            allowed = tolerance * new.sds + rounding * jnp.abs(new.path)
            move = jnp.where(allowed > 0, step / allowed, 0)
            # A step that undoes the last one has overshot, by a share that their ratio tells.
            again = jnp.sum(move * now.move) / jnp.maximum(jnp.sum(now.move**2), 1)
            damping = jnp.clip(now.damping / jnp.maximum(1 - again, 0.5), 0.01, 1)
            damping = jnp.where((again > -0.2) & (now.damping == 1), 1, damping)
            new = new._replace(is_settled=jnp.max(jnp.abs(move)) <= 1)
            onward = _Search(new, now.trial, now.trial + damping * step, move, damping, now.rounds)
            # Where the model fails, go back half of the way to the last path that it ran along.
            back = now._replace(trial=(now.sound + now.trial) / 2, damping=now.damping / 2)
            now = select(jnp.all(jnp.isfinite(new.path)), onward, back)
            return now._replace(rounds=now.rounds + 1)

        def going(now: _Search) -> Array:
            return ~now.best.is_settled & (now.rounds < _MOST_ROUNDS)

        factors = jnp.zeros((*path.shape, path.shape[1]))
        unknown = jnp.full_like(path, jnp.nan)
        blank = Solution(unknown, sds, factors, factors[0], self.arrival, jnp.array(False))
        first = _Search(blank, path, path, jnp.zeros_like(path), jnp.ones(()), jnp.int32(0))
        return lax.while_loop(going, improve, first).best
