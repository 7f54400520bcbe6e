"""Parts of a larger program, such as the user's own `jit`, that a back end may take."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxest._compile import backends
from jaxest._compile.backends.xla_kernels import is_safe
from jaxest._jax import (
    AnyArray,
    Lowering,
    SymbolicZero,
    define_primitive,
    eval_context,
    eval_jaxpr,
    hoist,
    linear_map,
    make_user_context,
    split,
)

within_kernel = make_user_context(False)
"""Set while a program is traced and lowered for a back end, so that no part goes to one again.

JAX calls the rule that lowers a part, so this cannot be an argument.
"""
_T = TypeVar("_T")


@dataclasses.dataclass(frozen=True, eq=False)
class _Body:
    """A traced function of flat arrays."""

    jaxpr: Any
    consts: Any
    serial: bool

    def __call__(self, *args: Any) -> list[Any]:
        return list(eval_jaxpr(self.jaxpr, self.consts, *args))


def fused(function: Callable[..., Any], *args: Any, serial: bool = False) -> Any:
    """`function(*args)`, a stretch of small operations, as one kernel where that helps.

    Differentiating it dissolves the kernel, so use it inside custom derivative rules. With
    `serial`, the members of a batch go through the kernel one by one.
    """
    if within_kernel.value:
        return function(*args)
    pure, traced, shapes = hoist(function, *args)
    closed = jax.make_jaxpr(pure)(traced, *args)
    if closed.effects:
        return pure(traced, *args)
    body = _Body(closed.jaxpr, closed.consts, serial)
    outputs = _bind(*jax.tree.leaves((traced, args)), body=body)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def fused_verb(function: Callable[..., Any], *args: Any) -> Any:
    """A whole verb as one kernel, and its derivatives too if it returns one number."""
    pure, traced, shapes = hoist(function, *args)
    leaves, treedef = jax.tree.flatten((traced, args))
    whole = functools.partial(fused, serial=True)

    def flat(leaves: Sequence[Array]) -> PyTree:
        traced, args = jax.tree.unflatten(treedef, leaves)
        return pure(traced, *args)

    if getattr(shapes, "shape", None) != () or not can_fuse():
        return whole(flat, leaves)

    def rule(primals: Any, tangents: Any) -> Any:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]

        def forward(leaves: Any, slopes: Any) -> list[jax.Array]:
            chosen, merge = split(leaves, moving)
            point = (chosen,), (list(slopes[:-1]),)
            return [whole(lambda: jax.jvp(lambda c: flat(merge(c)), *point)[1])]

        def backward(leaves: Any, weights: Any) -> list[jax.Array]:
            chosen, merge = split(leaves, moving)
            gradients = whole(jax.grad(lambda c: flat(merge(c))), chosen)
            return [weights[0] * gradient for gradient in gradients] + [jnp.zeros_like(weights[0])]

        value = scalar(*primals)
        # The last slope only gives the result its shape.
        slopes = [*split(tangents[0], moving)[0], jnp.zeros_like(value)]
        return value, linear_map(forward, backward, primals[0], slopes, 1)[0]

    scalar = jax.custom_jvp(lambda leaves: whole(flat, leaves))
    scalar.defjvp(rule, symbolic_zeros=True)
    return scalar(leaves)


def fused_if_large(size: int, function: Callable[[], _T]) -> _T:
    """Small operations between the matrix products of a model with so many states and outputs."""
    return fused(function) if size > backends.LARGEST_MODEL else function()


def map_states(size: float, function: Callable[[PyTree[Array]], _T], batch: PyTree[Array]) -> _T:
    """`vmap` over states of this size. On a CPU, large ones take turns, and so stay fused.

    An infinite size stands for states whose loops and branches all go their own ways.
    """
    in_turn = size > backends.LARGEST_MODEL and jax.default_backend() == "cpu"
    return lax.map(function, batch) if in_turn else jax.vmap(function)(batch)


def can_fuse() -> bool:
    """Whether `fused` makes a long loop of scalar operations cheap."""
    # A program spread over several devices could need collectives inside the kernel.
    return backends.are_on() and jax.device_count() == 1


def _lower(lowering: Lowering, *, body: _Body) -> object:
    if lowering.is_for_cpu and not within_kernel.value and can_fuse():
        with within_kernel(True):
            with eval_context():
                code = backends.translate_part(body.jaxpr, body.consts, lowering.is_exported)
            if code is not None:
                return lowering.emit(code)
    return lowering.emit(body)


def _batch(_: int, args: tuple[AnyArray, ...], axes: tuple[int | None, ...], *, body: _Body) -> Any:
    if all(axis is None for axis in axes):
        return _bind(*args, body=body), [None] * len(body.jaxpr.outvars)
    if body.serial and can_fuse() and is_safe(body.jaxpr):
        mapped, merge = split(args, [axis is not None for axis in axes])
        known = (axis for axis in axes if axis is not None)
        members = [jnp.moveaxis(x, axis, 0) for x, axis in zip(mapped, known, strict=True)]
        outputs = fused(lambda: lax.map(lambda member: body(*merge(member)), members), serial=True)
    else:
        outputs = fused(jax.vmap(body, in_axes=tuple(axes)), *args)
    return outputs, [0] * len(outputs)


_bind = define_primitive(
    "jaxest_kernel",
    lambda *args, body: body(*args),
    lambda *_, body: [v.aval for v in body.jaxpr.outvars],
    _batch,
    _lower,
)
