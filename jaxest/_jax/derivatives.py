"""Derivative rules: values with the derivatives of another function, and a hand-made transpose."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxest._jax.tracing import hoist
from jaxest._jax.unstable import SymbolicZero, batch_first, define_primitive, moving_jvp

_Function = Callable[[Sequence[Any], Sequence[Any]], list[Array]]


class _Map(NamedTuple):
    forward: _Function
    backward: _Function
    residuals: int
    outputs: int
    is_sparse: bool


def linear_map(
    forward: _Function,
    backward: _Function,
    residuals: Sequence[Any],
    linear: Sequence[Any],
    outputs: int,
    is_sparse: bool = False,
) -> list[Array]:
    """`forward(residuals, linear)`, which transposes to `backward(residuals, cotangents)`.

    The results are shaped like the last `outputs` linear arguments. Neither function may
    close over a tracer. If it `is_sparse`, a cotangent that is known to be zero is None.
    """
    spec = _Map(forward, backward, len(residuals), outputs, is_sparse)
    return list(_bind(*residuals, *linear, spec=spec))


def _evaluate(*args: Any, spec: _Map) -> list[Array]:
    return spec.forward(args[: spec.residuals], args[spec.residuals :])


def _shapes(*args: Any, spec: _Map) -> list[Any]:
    return [x.update(weak_type=False) for x in args[len(args) - spec.outputs :]]


def _transpose(cotangents: list[Array], *args: Array | None, spec: _Map) -> list[Array | None]:
    def given(x: Any) -> Any:
        if not isinstance(x, SymbolicZero):
            return x
        return None if spec.is_sparse else jnp.zeros(x.shape, x.dtype)

    if all(isinstance(x, SymbolicZero) for x in cotangents):
        return [None] * len(args)
    pulled_back = spec.backward(args[: spec.residuals], list(map(given, cotangents)))
    pairs = zip(args[spec.residuals :], pulled_back, strict=True)
    return [None] * spec.residuals + [pulled if x is None else None for x, pulled in pairs]


def _batch(size: int, args: Any, axes: tuple[int | None, ...], *, spec: _Map) -> Any:
    if all(axis is None for axis in axes):
        return _bind(*args, spec=spec), [None] * spec.outputs
    pairs = list(zip(args, axes, strict=True))
    linear = [batch_first(x, axis, size) for x, axis in pairs[spec.residuals :]]

    def batched(function: _Function) -> _Function:
        mapped = jax.vmap(function, in_axes=(tuple(axes[: spec.residuals]), 0))
        return lambda residuals, linear: mapped(tuple(residuals), linear)

    both = batched(spec.forward), batched(spec.backward)
    outputs = linear_map(*both, args[: spec.residuals], linear, spec.outputs, spec.is_sparse)
    return outputs, [0] * len(outputs)


_bind = define_primitive("jaxest_linear_map", _evaluate, _shapes, _batch, transpose=_transpose)


def differentiated_as(twin: Callable[..., Any], function: Callable[..., Any], *args: Any) -> PyTree:
    """`function(*args)`, with the derivatives of an equal function. Neither may hold a tracer."""
    leaves, treedef = jax.tree.flatten(args)

    def flat(f: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *leaves: f(*jax.tree.unflatten(treedef, leaves))

    wrapped = jax.custom_jvp(flat(function))
    wrapped.defjvp(functools.partial(moving_jvp, flat(twin)), symbolic_zeros=True)
    return wrapped(*leaves)


@jax.custom_jvp
def tied(values: PyTree, sources: Sequence[PyTree]) -> PyTree:
    """The same values and derivatives, which to JAX now depend on the sources' derivatives.

    JAX traces a loop anew whenever it finds that more of its state has derivatives. Tying the start
    to what it will come to depend on saves those rounds.
    """
    return values


@tied.defjvp
def _tied_jvp(primals: Any, tangents: Any) -> Any:
    total = sum(x.sum() for x in jax.tree.leaves(tangents[1]) if x.dtype != jax.dtypes.float0)
    return primals[0], jax.tree.map(lambda x: jnp.where(False, total, x), tangents[0])


def without_derivatives(function: Callable[[], Any]) -> Any:
    """`function()`, through which nothing is differentiated, not even what it closes over."""
    pure, traced, _ = hoist(function)
    return pure(lax.stop_gradient(traced))


def nan_unless(is_known: Array, tangent: Array) -> Array:
    """The tangent, or NaN. In reverse mode the NaN reaches only what depends on it."""

    def forward(flag: Sequence[Array], given: Sequence[Array]) -> list[Array]:
        return [jnp.where(flag[0], given[0], jnp.nan)]

    def backward(flag: Sequence[Array], given: Sequence[Array]) -> list[Array]:
        return [jnp.where(flag[0] | (given[0] == 0), given[0], jnp.nan)]

    return linear_map(forward, backward, [is_known], [tangent], 1)[0]


def zero_with_derivatives(function: Callable[[], Any]) -> Any:
    """`function()`, which is known to be zero, and so is compiled only for its derivatives."""
    pure, traced, shapes = hoist(function)

    def zeros(_: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    return differentiated_as(pure, zeros, traced)
