"""How a drift model is integrated, and one step of it."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._dynamics.solvers import Rodas4, Stepped, StiffSolver, Variation
from jaxest._dynamics.timeline import Interval
from jaxest._errors import InputError, check_type, positive_number, suggestion, whole_number
from jaxest._model.system import State, System
from jaxest._names import Layout
from jaxest._numerics.linalg.dense import epsilon, matvec
from jaxest._numerics.linalg.jacobians import structure_of
from jaxest._numerics.xla.kernel import LARGEST_KERNEL
from jaxest._numerics.xla.region import region

_PROBE = diffrax.ODETerm(lambda t, y, args: y)


class Integrator(eqx.Module):
    """How to integrate a `drift` model. The default is adaptive and safe on stiff models.

    Args:
        solver: Any diffrax ODE solver; by default `jaxest.solvers.Rodas4()`.
        rtol: The error allowed per step, relative to each state. In a filter, an sd and an
            uncertain mean may err by up to a hundred times this share of the sd.
        atol: The error allowed per step, relative to each state's scale.
        steps: A fixed number of equal steps between two rows, with no error control.
        scale: Scales by state, in the state's unit. A state's scale is otherwise the largest
            magnitude that it has had so far.
        max_steps: The most steps to attempt between two rows.
    """

    solver: Any = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    scale: tuple[tuple[str, float], ...] = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        solver: Any = None,
        *,
        rtol: float = 1e-6,
        atol: float = 1e-9,
        steps: int | None = None,
        scale: Mapping[str, float] | None = None,
        max_steps: int = 100_000,
    ) -> None:
        self.solver = Rodas4() if solver is None else solver
        check_type("The solver", self.solver, diffrax.AbstractSolver, "a solver such as Tsit5()")
        if steps is None and not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            name = type(self.solver).__name__
            raise InputError(f"{name} has no error estimate, so the Integrator needs steps=.")
        check_type("scale", scale or {}, Mapping, "a dict by state")
        self.rtol, self.atol = positive_number("rtol", rtol), positive_number("atol", atol)
        self.steps = None if steps is None else whole_number("steps", steps)
        self.max_steps = whole_number("max_steps", max_steps)
        self.scale = tuple(
            (name, positive_number(f"The scale of {name!r}", value))
            for name, value in (scale or {}).items()
        )


def check_integrator(integrator: Any) -> Integrator:
    if integrator is None:
        return Integrator()
    check_type("integrator", integrator, Integrator, "an Integrator, such as Integrator(solver)")
    return integrator


def set_scales(integrator: Integrator, states: Layout) -> np.ndarray:
    """The scales that the user has set, and zero for the other states."""
    scales = np.zeros(states.size)
    for name, value in integrator.scale:
        if name not in states.places:
            hint = suggestion(name, states.names)
            raise InputError(f"The Integrator's scale names {name!r}, which is not a state; {hint}")
        scales[states.indices(name)] = value
    return scales


def tolerances(integrator: Integrator) -> tuple[float, float]:
    """`rtol` and `atol`, no tighter than the working precision allows."""
    return max(integrator.rtol, 50 * epsilon()), max(integrator.atol, epsilon())


def order_of(integrator: Integrator) -> int:
    return int(integrator.solver.order(_PROBE) or 1)


def noise_terms(integrator: Integrator) -> int:
    """How many Legendre polynomials describe the noise in a step to the solver's order."""
    return math.ceil(order_of(integrator) / 2)


def legendre(s: Any, count: int) -> Float[Array, " count"]:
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

    @property
    def length(self) -> Array:
        return (self.end - self.start) * self.interval.length

    def at(self, s: Any) -> tuple[Array, Array]:
        return self.interval.at(self.start + s * (self.end - self.start))

    def diffusion(self, s: Any, x: State) -> Float[Array, "states noises"]:
        """The noise's factor over the whole step, at the rate of the point `s` in it."""
        time, inputs = self.at(s)
        return jnp.sqrt(self.length) * self.system.process_noise(time, x, inputs)

    def forcing(self, s: Any, x: State, frozen: bool = False) -> Float[Array, "states _"]:
        """How each Legendre coefficient of the white noise, a standard normal, drives the state.

        With `frozen`, the diffusion is that at the step's starting time.
        """
        shapes = legendre(jnp.asarray(s, x.dtype), noise_terms(self.integrator))
        diffusion = self.diffusion(0.0 if frozen else s, x)
        return (diffusion[:, :, None] * shapes[None, None, :]).reshape(len(x), -1)

    def field(self, s: Any, x: State) -> State:
        time, inputs = self.at(jnp.asarray(s, x.dtype))
        return self.length * self.system.dynamics(time, x, inputs)

    def take(self, x: State, push: Callable[[Any, State], State] | None = None) -> Stepped:
        """Step the state, with `push(s, x)` added to the field."""
        field = self.field if push is None else lambda s, x: self.field(s, x) + push(s, x)
        solver = self.integrator.solver
        if isinstance(solver, StiffSolver):
            return solver._unit_step(structure_of(field, x), field, x, None)
        term, solver = diffrax.ODETerm(lambda s, x, _: field(s, x)), _complete(self.integrator, x)
        span = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
        state = solver.init(term, *span, x, None)
        end, error, _, _, result = solver.step(term, *span, x, None, state, False)
        solved = jnp.asarray(result == diffrax.RESULTS.successful)
        return Stepped(end, jnp.zeros_like(end) if error is None else error, solved)

    def linearised(self, x: State, seed: Float[Array, "states k"] | None) -> Stepped:
        """Step the state, with its responses to the columns of `seed` and to the noise.

        The covariance never meets the solver as an ODE. White noise is expanded in Legendre
        polynomials over the step, and the responses to them are a factor of its integral.
        """
        solver = self.integrator.solver
        if isinstance(solver, StiffSolver):
            structure, variation = structure_of(self.field, x), Variation(seed, self.forcing)
            step = functools.partial(solver._unit_step, structure, self.field, x, variation)
            # The loop around a large adaptive step holds library calls, but the step has none.
            return region(step) if len(x) > LARGEST_KERNEL and seed is None else step()
        k = len(x) if seed is None else seed.shape[1]

        def take(z: Array) -> Any:
            start = x + (z[:k] if seed is None else matvec(seed, z[:k]))
            done = self.take(start, lambda s, x: matvec(self.forcing(s, _off_zero(x)), z[k:]))
            return (done.end, done.error), done

        width = jax.eval_shape(self.forcing, 0.0, x).shape[1]
        (columns, errors), done = jax.jacfwd(take, has_aux=True)(jnp.zeros(k + width))
        return done._replace(columns=columns, column_errors=errors)


def _off_zero(x: State) -> State:
    """Noise often grows as the root of a state, whose slope at zero would turn zero into NaN."""
    return jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** 0.5, x)


def _complete(integrator: Integrator, x: State) -> Any:
    """Fill in the settings that `diffeqsolve` would give a stock solver."""
    rtol, atol = tolerances(integrator)

    def complete(solver: Any) -> Any:
        if isinstance(solver, diffrax.AbstractWrappedSolver):
            return eqx.tree_at(lambda s: s.solver, solver, complete(solver.solver))
        if isinstance(solver, diffrax.AbstractRungeKutta):
            # The only kind of loop over stages that has both modes of differentiation.
            solver = eqx.tree_at(
                lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda s: s is None
            )
        finder = getattr(solver, "root_finder", None)
        if finder is not None and not isinstance(finder.rtol, float | int):
            size = jax.lax.stop_gradient(jnp.abs(x))
            largest = jnp.where(jnp.max(size) > 0, jnp.max(size), 1)
            floor = jnp.where(size > 0, rtol * size, atol * largest)
            settings = rtol, floor, lambda v: jnp.max(jnp.abs(v))
            finder = eqx.tree_at(lambda f: (f.rtol, f.atol, f.norm), finder, settings)
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        return solver

    return complete(integrator.solver)
