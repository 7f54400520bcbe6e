"""Kernels within a larger program, such as the user's own `jit`.

A failure to compile cannot be caught there, so only operations known to be safe are tagged.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir

from jaxest._compile.backends.llvm.rules.calls import CALLS
from jaxest._compile.backends.llvm.scalar_call import scalar_code
from jaxest._compile.backends.xla_kernels import (
    as_kernels,
    kernels_are_on,
    probe_compiles,
    within_kernel,
)
from jaxest._jax.forwards import for_reverse_mode
from jaxest._jax.linear_map import linear_map
from jaxest._jax.tracing import hoist, moving_jvp, split

# Beyond these sizes XLA makes library fusions, for which a kernel has no code.
_LARGEST_REDUCTION, _LARGEST_PRODUCT = 4095, 7
_REDUCTIONS = frozenset(
    ["reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"]
)
_SAFE_NAMES = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil checkpoint clamp closed_call concatenate cond
    convert_element_type copy cos cosh custom_jvp_call custom_linear_solve div dynamic_slice
    dynamic_update_slice empty empty2 eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow
    iota is_finite jaxest_kernel jit le le_to lgamma log log1p logistic lt lt_to max min mul ne
    neg nextafter not one_minus_square optimization_barrier or pad platform_index polynomial pow
    rem remat2 reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
"""
_SAFE = frozenset(_SAFE_NAMES.split())


@dataclasses.dataclass(frozen=True, eq=False)
class _Body:
    """A traced function of flat arrays."""

    jaxpr: Any
    consts: Any
    serial: bool

    def __call__(self, *args: Any) -> list[Any]:
        return list(jax.core.eval_jaxpr(self.jaxpr, self.consts, *args))


def inner_kernel(function: Callable[..., Any], *args: Any, serial: bool = False) -> Any:
    """`function(*args)`, which becomes a kernel within a larger program if that is safe.

    Differentiating it dissolves the kernel, so use it inside custom derivative rules. With
    `serial`, the members of a batch go through the kernel one by one.
    """
    if within_kernel.value:
        return function(*args)
    pure, traced, shapes = hoist(function, *args)
    closed = jax.make_jaxpr(pure)(traced, *args)
    if closed.effects:
        return pure(traced, *args)
    outputs = _primitive.bind(
        *jax.tree.leaves((traced, args)), body=_Body(closed.jaxpr, closed.consts, serial)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def verb_as_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """A whole verb as an inner kernel, and its derivatives too if it returns one number."""
    pure, traced, shapes = hoist(function, *args)
    leaves, structure = jax.tree.flatten((traced, args))
    whole = functools.partial(inner_kernel, serial=True)

    def flat(leaves: Any) -> Any:
        traced, args = jax.tree.unflatten(structure, leaves)
        return pure(traced, *args)

    if getattr(shapes, "shape", None) != () or not inner_kernels_are_on():
        return whole(flat, leaves)

    def rule(primals: Any, tangents: Any) -> Any:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]

        def forward(leaves: Any, slopes: Any) -> list[jax.Array]:
            chosen, merge = split(leaves, moving)
            return [
                whole(lambda: jax.jvp(lambda c: flat(merge(c)), (chosen,), (list(slopes[:-1]),))[1])
            ]

        def backward(leaves: Any, weights: Any) -> list[jax.Array]:
            chosen, merge = split(leaves, moving)
            gradients = whole(jax.grad(lambda c: flat(merge(c))), chosen)
            return [weights[0] * gradient for gradient in gradients] + [jnp.zeros_like(weights[0])]

        value = scalar(*primals)
        # The last slope only gives the result its shape.
        slopes = [*split(tangents[0], moving)[0], jnp.zeros_like(value)]
        return value, linear_map(forward, backward, primals[0], slopes, 1)[0]

    scalar = for_reverse_mode(lambda leaves: whole(flat, leaves))
    scalar.defjvp(rule, symbolic_zeros=True)
    return scalar(leaves)


def _is_safe(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name, shapes = equation.primitive.name, [v.aval.shape for v in equation.invars]
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        if name == "jaxest_kernel":
            inner = [equation.params["body"].jaxpr]
        elif name == "custom_linear_solve":
            inner = [equation.params["jaxprs"].solve.jaxpr]
        if name == "dot_general":
            safe = min(map(len, shapes)) <= 1 or max(shapes[0] + shapes[1]) <= _LARGEST_PRODUCT
            safe &= max(map(math.prod, shapes)) <= _LARGEST_REDUCTION
        else:
            safe = (
                math.prod(shapes[0]) <= _LARGEST_REDUCTION if name in _REDUCTIONS else name in _SAFE
            )
        plain = all(
            jnp.issubdtype(v.aval.dtype, jnp.number) or v.aval.dtype == bool
            for v in equation.invars
        )
        if not (safe and plain and all(map(_is_safe, inner))):
            return False
    return True


@functools.cache
def _limits_hold() -> bool:
    """Whether this release of XLA compiles a kernel at the limits that `_is_safe` sets."""

    def probe(long: jax.Array, square: jax.Array, wide: jax.Array) -> Any:
        return jnp.sum(long * long), square @ square, wide @ wide[0]

    side = math.isqrt(_LARGEST_REDUCTION)
    shapes = (_LARGEST_REDUCTION,), (_LARGEST_PRODUCT,) * 2, (side, side)
    return probe_compiles(probe, shapes)


def inner_kernels_are_on() -> bool:
    # A program spread over several devices could need collectives inside the kernel.
    return kernels_are_on() and jax.device_count() == 1


def _lower(context: Any, *args: Any, body: _Body) -> Any:
    wanted = tuple(context.module_context.platforms) == ("cpu",) and not within_kernel.value
    if wanted and inner_kernels_are_on():
        # An exported program has to run where jaxest is not.
        is_exported = context.module_context.lowering_parameters.for_export
        with within_kernel(True), jax.core.eval_context():
            code = None if is_exported else scalar_code(body.jaxpr, body.consts, is_owned=False)
        if code is None and _is_safe(body.jaxpr) and _limits_hold():
            code = functools.partial(as_kernels, body)
        if code is not None:
            with within_kernel(True):
                return mlir.lower_fun(code)(context, *args)
    return mlir.lower_fun(body, multiple_results=True)(context, *args)


def _jvp(primals: Any, tangents: Any, *, body: _Body) -> Any:
    return moving_jvp(body, primals, tangents, ad.Zero)


def _batch(_: Any, args: Any, axes: Any, *, body: _Body) -> Any:
    if all(axis is None for axis in axes):
        return _primitive.bind(*args, body=body), [None] * len(body.jaxpr.outvars)
    if body.serial and inner_kernels_are_on() and _is_safe(body.jaxpr):
        mapped, merge = split(args, [axis is not None for axis in axes])
        known = (axis for axis in axes if axis is not None)
        members = [jnp.moveaxis(x, axis, 0) for x, axis in zip(mapped, known, strict=True)]
        outputs = inner_kernel(
            lambda: lax.map(lambda member: body(*merge(member)), members), serial=True
        )
    else:
        outputs = inner_kernel(jax.vmap(body, in_axes=tuple(axes)), *args)
    return outputs, [0] * len(outputs)


_primitive = jax.extend.core.Primitive("jaxest_kernel")
_primitive.multiple_results = True
_primitive.def_impl(lambda *args, body: body(*args))
_primitive.def_abstract_eval(lambda *_, body: [v.aval for v in body.jaxpr.outvars])
mlir.register_lowering(_primitive, _lower)
CALLS[_primitive.name] = lambda equation: equation.params["body"]
ad.primitive_jvps[_primitive] = _jvp
batching.fancy_primitive_batchers[_primitive] = _batch
