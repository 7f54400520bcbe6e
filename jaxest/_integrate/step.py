"""One step of a diffrax solver. diffrax is imported only once there is a step to trace."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxest._compile import fused_if_large
from jaxest._integrate.integrator import Integrator, order_of, tolerances
from jaxest._integrate.timeline import Interval
from jaxest._linalg.dense import matvec
from jaxest._model.source import State
from jaxest._model.system import System


class Stepped(NamedTuple):
    end: State
    error: State
    solved: Bool[Array, ""]
    dense: Any
    """What the solver's interpolation takes."""
    columns: Float[Array, "states k+w"] | None = None
    """The responses of the end to the seed's columns, and then to the noise."""
    column_errors: Float[Array, "states k+w"] | None = None


def noise_terms(integrator: Integrator) -> int:
    """How many Legendre polynomials describe the noise in a step to the solver's order."""
    return math.ceil(order_of(integrator) / 2)


def legendre(s: Array, count: int) -> Float[Array, " count"]:
    """The first polynomials that are orthonormal on [0, 1]."""
    values = [jnp.ones_like(s), 2 * s - 1]
    for j in range(1, count - 1):
        values.append(((2 * j + 1) * values[1] * values[j] - j * values[j - 1]) / (j + 1))
    return jnp.stack([math.sqrt(2 * j + 1) * values[j] for j in range(count)])


class Step(NamedTuple):
    """A solver step over a part of an interval, given in fractions of it."""

    system: System
    integrator: Integrator
    interval: Interval
    start: Float[Array, ""]
    end: Float[Array, ""]
    padding: float = 0.0
    """A share of the interval whose noise the step gets besides its own."""

    @property
    def length(self) -> Array:
        return (self.end - self.start) * self.interval.length

    def at(self, s: ArrayLike) -> tuple[Array, Array]:
        return self.interval.at(self.start + s * (self.end - self.start))

    def diffusion(self, s: ArrayLike, x: State) -> Float[Array, "states noises"]:
        """The noise's factor over the whole step, at the rate of the point `s` in it."""
        time, inputs = self.at(s)
        length = self.length
        if self.padding:  # A draw that grows as the root of a length has no derivative at zero.
            length = jnp.where(length > 0, length, 0) if self.system.is_sampled else length
            length += self.padding * self.interval.length
        return jnp.sqrt(length) * self.system.process_noise(time, x, inputs)

    def forcing(self, s: Array, x: State, frozen: bool = False) -> Float[Array, "states _"]:
        """How each Legendre coefficient of the white noise, a standard normal, drives the state.

        With `frozen`, the diffusion is that at the step's starting time.
        """
        shapes = legendre(jnp.asarray(s, x.dtype), noise_terms(self.integrator))
        diffusion = self.diffusion(0.0 if frozen else s, x)
        return (diffusion[:, :, None] * shapes[None, None, :]).reshape(len(x), -1)

    def noise_covariance(self, s: Array, x: State) -> Float[Array, "states states"]:
        """Over the whole step, at the rate of the point `s` in it."""
        time, inputs = self.at(s)
        return self.length * self.system.covariance("process_noise", time, x, inputs)

    @property
    def noise_width(self) -> int:
        return self.system.structure.noise_widths[1] * noise_terms(self.integrator)

    def field(self, s: ArrayLike, x: State) -> State:
        time, inputs = self.at(jnp.asarray(s, x.dtype))
        return self.length * self.system.dynamics(time, x, inputs)

    def _solver(self, x: State) -> Any:
        from jaxest._integrate.adapter import complete

        return complete(self.integrator.solver, *tolerances(self.integrator), x)

    def _term(self, field: Callable[[Any, State], State]) -> Any:
        from jaxest._integrate.adapter import term_for

        return term_for(self.integrator.solver, field)

    def along_interval(self, fraction: Array, x: State) -> State:
        return self._replace(start=0.0, end=1.0).field(fraction, x)  # type: ignore[arg-type]

    def solver_state(self, x: State) -> Any:
        """What the solver remembers as it begins the interval with this step, as floats."""
        term = self._term(self.along_interval)
        state = self._solver(x).init(term, self.start, self.end, x, None)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(x.dtype), state)

    def onwards(self, x: State, memory: Any) -> tuple[Stepped, Any]:
        """Step the state by a solver that goes on from its last step, and return its new state."""
        solver, term = self._solver(x), self._term(self.along_interval)
        span = self.start, self.end
        like = jax.eval_shape(lambda x: solver.init(term, *span, x, None), x)
        state = jax.tree.map(lambda leaf, kind: leaf.astype(kind.dtype), memory, like)
        done, state = _stepped(solver.step(term, *span, x, None, state, False))
        return done, jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(x.dtype), state)

    def _afresh(self, term: Any, y: Any, x: State) -> Stepped:
        from jaxest._integrate.adapter import check_restarts

        check_restarts(self.integrator.solver)
        solver, span = self._solver(x), (jnp.zeros((), x.dtype), jnp.ones((), x.dtype))
        state = solver.init(term, *span, y, None)
        return _stepped(solver.step(term, *span, y, None, state, False))[0]

    def take(self, x: State, push: Callable[[Any, State], State] | None = None) -> Stepped:
        """Step the state from a fresh start, with `push(s, x)` added to the field."""
        field = self.field if push is None else lambda s, x: self.field(s, x) + push(s, x)
        return self._afresh(self._term(field), x, x)

    def _both_sides(self, x: State, spread: Array) -> tuple[Any, ...]:
        """A solver's term, its two times and its state."""
        from jaxest._integrate.solvers import Linearised

        term = Linearised(self._term(self.field), self.noise_covariance, spread, both_sides=True)
        return term, jnp.zeros((), x.dtype), jnp.ones((), x.dtype), (x, spread), None

    def state_for_covariance(self, x: State, spread: Array) -> Any:
        return self._solver(x).init(*self._both_sides(x, spread))

    def with_covariance(self, x: State, spread: Array, state: Any) -> tuple[Stepped, Any]:
        """`ImplicitEuler`'s step of the state and of `[P, v]`, and that solver's new state."""
        done, state = _stepped(self._solver(x).step(*self._both_sides(x, spread), state, False))
        return done._replace(end=done.end[0], error=done.error[0], columns=done.end[1]), state

    def linearised(self, x: State, seed: Float[Array, "states k"] | None) -> Stepped:
        """Step the state, with its responses to the columns of `seed` and to the noise.

        The covariance never meets the solver as an ODE. White noise is expanded in Legendre
        polynomials over the step, and the responses to them are a factor of its integral.
        """
        from jaxest._integrate.solvers import Linearised, StiffSolver

        if isinstance(self.integrator.solver, StiffSolver):
            term = Linearised(self._term(self.field), self.forcing, seed)

            def step() -> Stepped:
                done = self._afresh(term, term.start(0.0, x), x)
                (end, columns), (error, errors) = done.end, done.error
                return Stepped(end, error, done.solved, done.dense, columns, errors)

            return fused_if_large(len(x), step) if seed is None else step()
        # Other implicit solvers would factor a matrix with a row for each entry of the columns.
        k = len(x) if seed is None else seed.shape[1]

        def take(z: Array) -> tuple[tuple[Array, Array], Stepped]:
            start = x + (z[:k] if seed is None else matvec(seed, z[:k]))
            done = self.take(start, lambda s, x: matvec(self.forcing(s, _off_zero(x)), z[k:]))
            return (done.end, done.error), done

        (columns, errors), done = jax.jacfwd(take, has_aux=True)(jnp.zeros(k + self.noise_width))
        return done._replace(columns=columns, column_errors=errors)


def _stepped(returned: PyTree) -> tuple[Stepped, PyTree]:
    from jaxest._integrate.adapter import succeeded

    end, error, dense, state, result = returned
    error = jnp.zeros_like(end) if error is None else error
    return Stepped(end, error, succeeded(result), dense), state


def _off_zero(x: State) -> State:
    """Noise often grows as the root of a state, whose slope at zero would turn zero into NaN."""
    return jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** 0.5, x)
