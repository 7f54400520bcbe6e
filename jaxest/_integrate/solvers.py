"""Stiff solvers. Within a step they count time from 0 to 1, so its unit cannot matter."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxest._errors import positive_number, whole_number
from jaxest._integrate.newton import Slope, newton
from jaxest._jax import AnyArray
from jaxest._linalg.dense import SMALL, join, matmul, pick
from jaxest._linalg.jacobians import JacobianStorage, Vector, finite, storage_for

Field = Callable[[Any, Vector], Vector]


class Linearised(diffrax.AbstractTerm):  # type: ignore[type-arg]
    """`y' = f(t, y)` with `S' = J S` and `B' = J B + forcing`, for the state `(y, [S, B])`.

    Any solver can take it. The stiff ones here carry `[S, B]` on the factorisation for `y`, and
    their dense output is that of `y` alone.
    """

    term: diffrax.AbstractTerm  # type: ignore[type-arg]
    forcing: Callable[[Any, Vector], Float[Array, "n w"]]
    seed: Float[Array, "n k"] | None
    """S at the start, or None for the identity. B starts at zero."""
    both_sides: bool = eqx.field(static=True, default=False)
    """For `ImplicitEuler` alone: the seed is `[P, v]`, and the forcing the noise's covariance Q.

    The result is `[S (P + Q) S', S v]`.
    """

    def start(self, t: Any, y: Vector) -> tuple[Vector, Float[Array, "n k+w"]]:
        seed = jnp.eye(len(y)) if self.seed is None else self.seed
        return y, join(seed, jnp.zeros(jax.eval_shape(self.forcing, t, y).shape))

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        (x, columns), forcing = y, self.forcing(t, y[0])
        jacobian = jax.jacfwd(lambda x: self.term.vf(t, x, args))(x)
        pushes = jnp.pad(forcing, ((0, 0), (columns.shape[1] - forcing.shape[1], 0)))
        return self.term.vf(t, x, args), matmul(jacobian, columns) + pushes

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Any, control: Any) -> Any:
        return jax.tree.map(lambda part: part * control, vf)


class _Variation(NamedTuple):
    start: Float[Array, "n k+w"]
    seed: Float[Array, "n k"] | None
    forcing: Callable[[Any, Vector], Float[Array, "n w"]]
    both_sides: bool
    state: Any


class _Result(NamedTuple):
    """The outcome of a step. Each part is of `y`, or of `(y, [S, B])`."""

    end: Any
    error: Any
    dense: dict[str, Any]
    """What the interpolation needs besides the two ends."""
    solved: Bool[Array, ""] | None = None
    state: Any = None


class StiffSolver(diffrax.AbstractAdaptiveSolver):  # type: ignore[type-arg]
    """A diffrax solver that knows the structure of a `Linearised` term."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm

    @abc.abstractmethod
    def _unit_step(
        self, storage: JacobianStorage, field: Field, y: Vector, variation: _Variation | None
    ) -> _Result: ...

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        control, variation = terms.contr(t0, t1), None
        if isinstance(terms, Linearised):
            forcing, (start, columns) = terms.forcing, y0
            variation = _Variation(
                columns,
                terms.seed,
                lambda s, y: control * forcing(t0 + s * (t1 - t0), y),
                terms.both_sides,
                solver_state,
            )
            terms, unravel = terms.term, lambda y: y
        else:
            start, unravel = ravel_pytree(y0)

        def field(s: Any, y: Vector) -> Vector:
            return ravel_pytree(terms.vf_prod(t0 + s * (t1 - t0), unravel(y), args, control))[0]

        done = self._unit_step(storage_for(field, start), field, start, variation)
        y1, results = unravel(done.end), diffrax.RESULTS
        dense = {"y0": y0, "y1": y1} if variation is None else {"y0": start, "y1": y1[0]}
        dense |= {name: unravel(part) for name, part in done.dense.items()}
        result = results.successful
        if done.solved is not None:
            result = results.where(done.solved, result, results.nonlinear_divergence)
        return y1, unravel(done.error), dense, done.state, result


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
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.3193054312314,
     -6.058818238834054],
)  # fmt: skip
_DENSE = {
    "bend": [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
             1.025137723295662],
    "twist": [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
              -6.594389125716872],
}  # fmt: skip


def _weights() -> Float[np.ndarray, "6 2 6"]:
    """What each stage's increment adds to every stage's point, and to its sum of earlier ones.

    The first stage needs neither, so its two places gather the step's end and its error.
    """
    weights = np.zeros((6, 2, 6))
    for stage, (a, c) in enumerate(zip(_A, _C, strict=True)):
        weights[:stage, :, stage] = np.transpose([a, c])
    weights[:, 0, 0], weights[5, 1, 0] = [*_A[5], 1], 1
    return weights


def _stages(
    increment: Callable[..., Any], start: PyTree, rows: Any, first: Array | None = None
) -> tuple[Any, Any, Any]:
    """The end, the error and all increments, which `increment(row, point, earlier)` gives.

    The stages are a loop, so that the model's code stands in the program once and not six times.
    If the first increment is given, only the other stages are taken and recorded.
    """

    def added(sums: PyTree, weights: AnyArray, increments: PyTree) -> PyTree:
        def add(total: Array, k: Array) -> Array:
            return total + weights.reshape(2, 6, *(1,) * k.ndim) * k[None, None]

        return jax.tree.map(add, sums, increments)

    def stage(sums: Any, inputs: Any) -> tuple[PyTree, tuple[PyTree, Array | None]]:
        index, weights, row = inputs
        point, earlier = (jax.tree.map(lambda x, i=i: pick(x[i], index), sums) for i in (0, 1))
        k, noted = increment(row, point, earlier)
        return added(sums, weights, k), (k, noted)

    def begin(x: Array) -> Array:
        is_point = np.arange(2).reshape(2, 1, *(1,) * x.ndim) == 0
        return jnp.broadcast_to(jnp.where(is_point, x[None, None], 0), (2, 6, *x.shape))

    inputs = np.arange(6, dtype=np.int32), _weights().astype(jax.tree.leaves(start)[0].dtype), rows
    sums = jax.tree.map(begin, start)
    if first is not None:
        sums, inputs = added(sums, inputs[1][0], first), jax.tree.map(lambda x: x[1:], inputs)
    sums, records = lax.scan(stage, sums, inputs)
    return jax.tree.map(lambda x: x[0, 0], sums), jax.tree.map(lambda x: x[1, 0], sums), records


def _combination(weights: list[float], ks: Any) -> Any:
    return sum(w * ks[index] for index, w in enumerate(weights))


def _dense(increments: Float[Array, "6 n"]) -> dict[str, Vector]:
    weights = {name: np.array([*w, 0], increments.dtype)[:, None] for name, w in _DENSE.items()}
    return {name: jnp.sum(increments * w, axis=0) for name, w in weights.items()}


class _Cubic(diffrax.AbstractLocalInterpolation):
    """The dense output of RODAS, which is of order 3."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: Any
    y1: Any
    bend: Any
    twist: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        length = self.t1 - self.t0
        share = (t0 - self.t0) / jnp.where(length == 0, 1, length)

        def at(y0: Array, y1: Array, bend: Array, twist: Array) -> Array:
            s = jnp.asarray(share).astype(jnp.result_type(y0))
            return y0 + s * (y1 - y0 + (1 - s) * (bend + s * twist))

        return jax.tree.map(at, self.y0, self.y1, self.bend, self.twist)


class Rodas4(StiffSolver):
    """Hairer and Wanner's Rosenbrock method of order 4, with an embedded one of order 3.

    It is L-stable and stiffly accurate, and needs one factorisation per step and no iteration.
    Between steps it interpolates to order 3.
    """

    interpolation_cls: ClassVar[Any] = _Cubic

    def order(self, terms: Any) -> int:
        return 4

    def _unit_step(
        self, storage: JacobianStorage, field: Field, y: Vector, variation: _Variation | None
    ) -> _Result:
        zero, rows = jnp.zeros((), y.dtype), (_NODES.astype(y.dtype), _TRENDS.astype(y.dtype))

        def jacobian(s: Array, y: Vector) -> Array:
            return storage.jacobian(lambda y: field(s, y), y)

        factors = storage.factorise(finite(jacobian(zero, y)), _GAMMA)
        opening, slope = jax.jvp(lambda s: field(s, y), (zero,), (zero + 1,))
        slope = finite(slope)

        def solve(rate: Array, earlier: Array) -> Array:
            return _GAMMA * storage.solve(factors, rate + earlier)

        def of_state(row: Any, point: Vector, earlier: Vector) -> tuple[Vector, Vector]:
            return solve(field(row[0], point) + row[1] * slope, earlier), point

        if variation is None:
            # Outside the loop, the first rate shares its work with the Jacobian.
            first = solve(opening, rows[1][0] * slope)
            end, error, (increments, _) = _stages(of_state, y, rows, first)
            return _Result(end, error, _dense(jnp.concatenate([first[None], increments])))

        # The same method on the state and its sensitivities together. Their joint Jacobian is
        # block triangular, and its lower block gives the bends: the changes of J and of the
        # forcing along each increment.
        start, seed, forcing, *_ = variation

        def coefficients(row: Any, point: Vector, increment: Vector) -> tuple[Array, Array, Array]:
            along = (zero, y), (row[1], increment)
            _, bends = jax.jvp(lambda s, y: (jacobian(s, y), forcing(s, y)), *along)
            bend, push = map(finite, bends)
            return jacobian(row[0], point), bend, push + forcing(row[0], point)

        def of_columns(coefficients: Any, point: Array, earlier: Array) -> Array:
            matrix, bend, push = coefficients
            bend = storage.dense(bend) if seed is None else storage.times(bend, seed)
            return solve(storage.times(matrix, point) + join(bend, push), earlier)

        def of_both(row: tuple[Array, Array], point: tuple[Array, Array], earlier: Any) -> Any:
            # XLA fails to compile some large batches if it fuses the row's slicing into the stage.
            k, _ = of_state(row := lax.optimization_barrier(row), point[0], earlier[0])
            return (k, of_columns(coefficients(row, point[0], k), point[1], earlier[1])), None

        if len(y) <= SMALL:
            end, error, ((increments, _), _) = _stages(of_both, (y, start), rows)
            return _Result(end, error, _dense(increments))
        # Large columns would be slow to move through the loop's sums.
        end, error, (increments, points) = _stages(of_state, y, rows)
        known = jax.vmap(coefficients)(rows, points, increments)
        ks: list[Array] = []
        for stage, (a, c) in enumerate(zip(_A, _C, strict=True)):
            point, own = start + _combination(a, ks), [part[stage] for part in known]
            ks.append(of_columns(own, point, _combination(c, ks)))
        return _Result((end, point + ks[-1]), (error, ks[-1]), _dense(increments))


class ImplicitEuler(StiffSolver):
    """The backward Euler method, solved by a damped Newton iteration.

    In a filter it gives the covariance recursion `P <- M (P + h G G') M'`, where
    `M = (I - h J)^-1` at the end of the step.

    Args:
        tol: Newton stops when no state changes by more than this, relative to its size.
        max_iterations: The step fails if Newton needs more.
    """

    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation
    tol: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def __init__(self, *, tol: float = 1e-8, max_iterations: int = 100) -> None:
        self.tol = positive_number("tol", tol)
        self.max_iterations = whole_number("max_iterations", max_iterations)

    def order(self, terms: Any) -> int:
        return 1

    def error_order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        """Room for the factors that move a covariance, with which the next step's Newton begins.

        Pass it on only between equal steps of an unchanging field: with the factors of a far
        stiffer one, Newton would seem to have converged.
        """
        if not (isinstance(terms, Linearised) and terms.both_sides):
            return None

        def slope(y: Vector) -> Slope:
            storage = storage_for(lambda t, y: terms.term.vf(t, y, args), y)
            return Slope.at(storage, lambda y: y, y)

        return jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), jax.eval_shape(slope, y0[0]))

    def _unit_step(
        self, storage: JacobianStorage, field: Field, y: Vector, variation: _Variation | None
    ) -> _Result:
        zero, one = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
        limits, known = (self.tol, self.max_iterations), variation and variation.state
        end, solved = newton(storage, lambda y: field(one, y), y, *limits, known)
        jacobian = storage.jacobian(lambda y: field(one, y), end)
        factors = storage.factorise(finite(jacobian) if variation is None else jacobian, 1.0)
        # Half the gap to the explicit step, with its stiff part filtered out.
        error = storage.solve(factors, end - y - field(zero, y)) / 2
        if variation is None:
            return _Result(end, error, {}, solved)
        seed = jnp.eye(len(y)) if variation.seed is None else variation.seed
        noise = variation.forcing(one, end)
        if variation.both_sides:
            half = storage.solve(factors, seed + jnp.pad(noise, ((0, 0), (0, 1))))
            columns = storage.solve(factors, join(half[:, :-1].T, seed[:, -1:]))
            state = known and lax.stop_gradient(Slope(jacobian, factors))
            return _Result((end, columns), (error, jnp.zeros_like(columns)), {}, solved, state)
        columns = storage.solve(factors, join(seed, noise))
        first = storage.times(storage.jacobian(lambda y: field(zero, y), y), seed)
        explicit = join(seed + first, variation.forcing(zero, y))
        errors = storage.solve(factors, columns - explicit) / 2
        return _Result((end, columns), (error, errors), {}, solved)
