"""Stiff solvers. Within a step they count time from 0 to 1, so its unit cannot matter."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxest._dynamics.newton import newton
from jaxest._errors import positive_number, whole_number
from jaxest._numerics.linalg.dense import join
from jaxest._numerics.linalg.jacobians import Structure, Vector, finite, structure_of

Field = Callable[[Any, Vector], Vector]


class Variation(NamedTuple):
    """The linear equations `S' = J S` and `B' = J B + forcing`, to be solved along a step."""

    seed: Float[Array, "n k"] | None
    """S at the start, or None for the identity. B starts at zero."""
    forcing: Callable[[Any, Vector], Float[Array, "n w"]]


class Stepped(NamedTuple):
    end: Vector
    error: Vector
    solved: Bool[Array, ""]
    columns: Float[Array, "n k+w"] | None = None
    """`[S, B]` at the end of the step."""
    column_errors: Float[Array, "n k+w"] | None = None


class StiffSolver(diffrax.AbstractAdaptiveSolver):  # type: ignore[type-arg]
    """A diffrax solver that can also carry sensitivities on the factorisation of its step."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    @abc.abstractmethod
    def _unit_step(
        self, structure: Structure, field: Field, y: Vector, variation: Variation | None
    ) -> Stepped: ...

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        start, unravel = ravel_pytree(y0)
        control = terms.contr(t0, t1)

        def field(s: Any, y: Vector) -> Vector:
            return ravel_pytree(terms.vf_prod(t0 + s * (t1 - t0), unravel(y), args, control))[0]

        done = self._unit_step(structure_of(field, start), field, start, None)
        y1, results = unravel(done.end), diffrax.RESULTS
        result = results.where(done.solved, results.successful, results.nonlinear_divergence)
        return y1, unravel(done.error), {"y0": y0, "y1": y1}, None, result


# RODAS, from Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4.
_GAMMA = 0.25
_NODES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
_TRENDS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_A: tuple[list[float], ...] = (
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950],
    [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1.0],
)
_C: tuple[list[float], ...] = (
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.3193054312314,
        -6.058818238834054,
    ],
)


def _rodas_stages(
    solve: Callable[[Array], Array], rate: Callable[[int, Array], Array], start: Array
) -> tuple[list[Array], list[Array]]:
    """The point and the increment of every stage."""
    points: list[Array] = []
    ks: list[Array] = []
    for stage, (a, c) in enumerate(zip(_A, _C, strict=True)):
        points.append(start + sum(w * k for w, k in zip(a, ks, strict=True)))
        earlier = sum(w * k for w, k in zip(c, ks, strict=True))
        ks.append(_GAMMA * solve(rate(stage, points[-1]) + earlier))
    return points, ks


class Rodas4(StiffSolver):
    """Hairer and Wanner's Rosenbrock method of order 4, with an embedded one of order 3.

    It is L-stable and stiffly accurate, and needs one factorisation per step and no iteration.
    """

    def order(self, terms: Any) -> int:
        return 4

    def _unit_step(
        self, structure: Structure, field: Field, y: Vector, variation: Variation | None
    ) -> Stepped:
        zero, nodes, trends = (jnp.asarray(x, y.dtype) for x in (0, _NODES, _TRENDS))

        def jacobian(s: Array, y: Vector) -> Array:
            return structure.jacobian(lambda y: field(s, y), y)

        factors = structure.factorise(finite(jacobian(zero, y)), _GAMMA)

        def solve(b: Array) -> Array:
            return structure.solve(factors, b)

        traced = jax.jit(field)  # so that the stages share one trace
        trend = finite(jax.jvp(lambda s: field(s, y), (zero,), (zero + 1,))[1])
        points, ks = _rodas_stages(
            solve, lambda i, point: traced(nodes[i], point) + trends[i] * trend, y
        )
        done = Stepped(points[-1] + ks[-1], ks[-1], jnp.array(True))
        if variation is None:
            return done

        # The same method on the state and its sensitivities together. Their joint Jacobian is
        # block triangular, and its lower block gives the bends: the changes of J and of the
        # forcing along each increment.
        seed, forcing = variation

        def coefficients(node: Array, point: Vector, trend: Array, increment: Vector) -> Any:
            _, bends = jax.jvp(
                lambda s, y: (jacobian(s, y), forcing(s, y)), (zero, y), (trend, increment)
            )
            bend, push = map(finite, bends)
            return jacobian(node, point), bend, push + forcing(node, point)

        jacobians, bends, pushes = jax.vmap(coefficients)(
            nodes, jnp.stack(points), trends, jnp.stack(ks)
        )

        def rate(i: int, point: Array) -> Array:
            bend = structure.dense(bends[i]) if seed is None else structure.times(bends[i], seed)
            return structure.times(jacobians[i], point) + join(bend, pushes[i])

        start = join(jnp.eye(len(y)) if seed is None else seed, jnp.zeros_like(pushes[0]))
        points, ks = _rodas_stages(solve, rate, start)
        return done._replace(columns=points[-1] + ks[-1], column_errors=ks[-1])


class ImplicitEuler(StiffSolver):
    """The backward Euler method, solved by a damped Newton iteration.

    In a filter it gives the covariance recursion `P <- M (P + h G G') M'`, where
    `M = (I - h J)^-1` at the end of the step.

    Args:
        tol: Newton stops when no state changes by more than this, relative to its size.
        max_iterations: The step fails if Newton needs more.
    """

    tol: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def __init__(self, *, tol: float = 1e-8, max_iterations: int = 100) -> None:
        self.tol = positive_number("tol", tol)
        self.max_iterations = whole_number("max_iterations", max_iterations)

    def order(self, terms: Any) -> int:
        return 1

    def error_order(self, terms: Any) -> int:
        return 2

    def _unit_step(
        self, structure: Structure, field: Field, y: Vector, variation: Variation | None
    ) -> Stepped:
        zero, one = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
        end, solved = newton(structure, lambda y: field(one, y), y, self.tol, self.max_iterations)
        jacobian = structure.jacobian(lambda y: field(one, y), end)
        factors = structure.factorise(finite(jacobian) if variation is None else jacobian, 1.0)
        # Half the gap to the explicit step, with its stiff part filtered out.
        done = Stepped(end, structure.solve(factors, end - y - field(zero, y)) / 2, solved)
        if variation is None:
            return done
        seed = jnp.eye(len(y)) if variation.seed is None else variation.seed
        columns = structure.solve(factors, join(seed, variation.forcing(one, end)))
        first = structure.times(structure.jacobian(lambda y: field(zero, y), y), seed)
        explicit = join(seed + first, variation.forcing(zero, y))
        errors = structure.solve(factors, columns - explicit) / 2
        return done._replace(columns=columns, column_errors=errors)
