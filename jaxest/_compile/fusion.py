"""Parts of a larger program, such as the user's own `jit`, that a back end may take."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxest._compile import backends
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
    moving_jvp,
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
    """A whole verb as one kernel, and its derivative in either mode as another."""
    pure, traced, shapes = hoist(function, *args)
    leaves, treedef = jax.tree.flatten((traced, args))
    whole = functools.partial(fused, serial=True)
    is_real = [jnp.issubdtype(x.dtype, jnp.inexact) for x in jax.tree.leaves(shapes)]

    def flat(*leaves: Array) -> list[Array]:
        traced, args = jax.tree.unflatten(treedef, leaves)
        return jax.tree.leaves(pure(traced, *args))

    def rule(primals: Any, tangents: Any) -> Any:
        if within_kernel.value:  # One pass then gives the values too.
            return moving_jvp(flat, primals, tangents)
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]

        def real(leaves: Any) -> tuple[list[Array], Callable[[Any], list[Array]]]:
            chosen, merge = split(leaves, moving)
            return chosen, lambda chosen: split(flat(*merge(chosen)), is_real)[0]

        def forward(leaves: Any, slopes: Any) -> list[Array]:
            chosen, results = real(leaves)
            return whole(lambda: jax.jvp(results, (chosen,), (list(slopes[: len(chosen)]),))[1])  # type: ignore[no-any-return]

        def backward(leaves: Any, weights: Any) -> list[Any]:
            (chosen, results), used = real(leaves), [weight is not None for weight in weights]

            def pulled() -> list[Array]:
                pull = jax.vjp(lambda chosen: split(results(chosen), used)[0], chosen)[1]
                return pull(split(weights, used)[0])[0]  # type: ignore[no-any-return]

            return [*whole(pulled), *[None] * len(weights)]

        values = verb(*primals)
        # The last slopes only give the results their shapes.
        blanks = [jnp.zeros_like(value) for value in split(values, is_real)[0]]
        slopes = *split(tangents, moving)[0], *blanks
        pushed = linear_map(forward, backward, primals, slopes, len(blanks), is_sparse=True)
        none: list[Any] = [np.zeros(value.shape, jax.dtypes.float0) for value in values]
        return values, split(none, is_real)[1](pushed)

    verb: Any = functools.partial(whole, flat)
    if can_fuse() and any(is_real):
        verb = jax.custom_jvp(lambda *leaves: whole(flat, *leaves))
        verb.defjvp(rule, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), verb(*leaves))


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
    if body.serial and can_fuse() and backends.takes_part(body.jaxpr):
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
