"""Every name of JAX that is private or experimental, or that may change between its releases."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import make_user_context
from jax.api_util import debug_info
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Primitive,
    Var,
    get_opaque_trace_state,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.extend.core import JaxprEqn as Equation
from jax.ffi import ffi_call, pycapsule, register_ffi_target
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

with eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def under_transformation() -> bool:
    """Whether the caller is being traced by `jit`, `grad`, `vmap` or the like."""
    return bool(get_opaque_trace_state() != _TOP_LEVEL)


def jax_option(name: str) -> Any:
    """The present value of one of JAX's settings, named without `jax_`."""
    if (value := getattr(jax.config, f"jax_{name}", NotImplemented)) is NotImplemented:
        return jax.config.read(f"jax_{name}")
    return value


def jax_options() -> dict[str, object]:
    return dict(jax.config.values)


def pruned(closed: ClosedJaxpr) -> Jaxpr:
    """A traced program without the equations that its results do not need."""
    wanted = [True] * len(closed.out_avals)
    return partial_eval.dce_jaxpr(closed.jaxpr, wanted, instantiate=True)[0]


def with_xla_attributes(results: PyTree[Array], **attributes: str) -> PyTree[Array]:
    """The same results, whose call carries these attributes. It may raise `ImportError`."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(results, **attributes)


class Lowering(NamedTuple):
    """A primitive's equation on its way to XLA."""

    is_for_cpu: bool
    is_exported: bool
    emit: Callable[[Callable[..., list[Array]]], object]
    """Lowers a function of the operands in its place."""


def define_primitive(
    name: str,
    evaluate: Callable[..., list[Array]],
    shapes: Callable[..., list[ShapedArray]],
    batch: Callable[..., tuple[list[Array], list[int | None]]],
    lower: Callable[..., object] | None = None,
    transpose: Callable[..., list[Array | None]] | None = None,
) -> Callable[..., list[Array]]:
    """A primitive with several results, whose forward derivatives are those of `evaluate`.

    Each rule takes the primitive's parameters by keyword, after these:

    Args:
        name: In a traced program.
        evaluate: The operands.
        shapes: Their abstract values.
        batch: The size of the batch, the operands and their mapped axes.
        lower: A `Lowering`. By default `evaluate` is emitted.
        transpose: The cotangents, which may be `SymbolicZero`s; then the operands, with None
            for the linear ones.
    """

    def lowered(context: mlir.LoweringRuleContext, *args: object, **params: object) -> object:
        def emit(function: Callable[..., list[Array]]) -> object:
            return mlir.lower_fun(function, multiple_results=True)(context, *args)

        if lower is None:
            return emit(functools.partial(evaluate, **params))
        module = context.module_context
        is_for_cpu = tuple(module.platforms) == ("cpu",)
        return lower(Lowering(is_for_cpu, module.lowering_parameters.for_export, emit), **params)

    def jvp(primals: Sequence[Array], tangents: Sequence[Array], **params: object) -> PyTree[Array]:
        return moving_jvp(functools.partial(evaluate, **params), primals, tangents)

    def transposed(cotangents: Sequence[Array], *args: Array, **params: object) -> PyTree[Array]:
        known = (None if ad.is_undefined_primal(x) else x for x in args)
        weights = [SymbolicZero(x.aval) if isinstance(x, ad.Zero) else x for x in cotangents]
        return transpose and transpose(weights, *known, **params)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, lowered)  # type: ignore[arg-type]
    ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = jvp, transposed
    batching.fancy_primitive_batchers[primitive] = lambda axis, *a, **p: batch(axis.size, *a, **p)
    return primitive.bind


def batch_first(x: Array, axis: int | None, size: int) -> Array:
    return batching.bdim_at_front(x, axis, size)


def moving_jvp(
    function: Callable[..., PyTree[Array]], primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[PyTree[Array], PyTree[Array]]:
    """`jax.jvp` of a function of arrays, in those whose tangent is not a symbolic zero."""
    moving = [k for k, x in enumerate(tangents) if not isinstance(x, ad.Zero | SymbolicZero)]

    def moved(*chosen: Array) -> PyTree[Array]:
        changed = dict(zip(moving, chosen, strict=True))
        return function(*(changed.get(k, x) for k, x in enumerate(primals)))

    return jax.jvp(moved, [primals[k] for k in moving], [tangents[k] for k in moving])


def serialised(compiled: jax.stages.Compiled) -> bytes:
    return compiled.runtime_executable().serialize()  # type: ignore[union-attr]


_placed = jax.jit(lambda x: x)
"""Several times quicker than `jax.device_put`."""


def deserialised(code: bytes, types: Sequence[str]) -> Callable[..., list[Array]]:
    """Machine code for the first device, as a function of arrays of these types."""
    device, kinds = jax.devices()[0], list(map(np.dtype, types))
    executable = device.client.deserialize_executable(code, [device])

    def call(*arrays: Array) -> list[Array]:
        placed = [
            x if isinstance(x, jax.Array) and x.dtype == kind else _placed(np.asarray(x, kind))
            for x, kind in zip(arrays, kinds, strict=True)
        ]
        outputs = executable.execute_sharded(placed).disassemble_into_single_device_arrays()
        return [shards[0] for shards in outputs]

    return call
