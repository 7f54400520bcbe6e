"""A JAX primitive for a linear map whose transpose is written by hand."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxest._compile.backends.llvm.rules.calls import CALLS, traced

_Function = Callable[[Sequence[Any], Sequence[Any]], list[Array]]


class _Map(NamedTuple):
    forward: _Function
    backward: _Function
    residuals: int
    outputs: int


def linear_map(
    forward: _Function,
    backward: _Function,
    residuals: Sequence[Any],
    linear: Sequence[Any],
    outputs: int,
) -> list[Array]:
    """`forward(residuals, linear)`, which transposes to `backward(residuals, cotangents)`.

    The results are shaped like the last `outputs` linear arguments. Neither function may
    close over a tracer.
    """
    spec = _Map(forward, backward, len(residuals), outputs)
    return list(_primitive.bind(*residuals, *linear, spec=spec))


def _evaluate(*args: Any, spec: _Map) -> list[Array]:
    return spec.forward(args[: spec.residuals], args[spec.residuals :])


def _shapes(*args: Any, spec: _Map) -> list[Any]:
    return [x.update(weak_type=False) for x in args[len(args) - spec.outputs :]]


def _jvp(primals: Any, tangents: Any, *, spec: _Map) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(lambda *args: _evaluate(*args, spec=spec), tuple(primals), tangents)


def _transpose(cotangents: Any, *args: Any, spec: _Map) -> Any:
    pulled = spec.backward(args[: spec.residuals], list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(args[spec.residuals :], pulled, strict=True)
    return [None] * spec.residuals + [c if ad.is_undefined_primal(x) else None for x, c in pairs]


def _batch(batch: Any, args: Any, axes: Any, *, spec: _Map) -> Any:
    if all(axis is None for axis in axes):
        return _primitive.bind(*args, spec=spec), [None] * spec.outputs
    pairs, size = list(zip(args, axes, strict=True)), batch.size
    linear = [batching.bdim_at_front(x, axis, size) for x, axis in pairs[spec.residuals :]]

    def batched(function: _Function) -> _Function:
        mapped = jax.vmap(function, in_axes=(tuple(axes[: spec.residuals]), 0))
        return lambda residuals, linear: mapped(tuple(residuals), linear)

    outputs = linear_map(
        batched(spec.forward), batched(spec.backward), args[: spec.residuals], linear, spec.outputs
    )
    return outputs, [0] * len(outputs)


_primitive = jax.extend.core.Primitive("jaxest_linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
CALLS[_primitive.name] = lambda e: traced(functools.partial(_evaluate, **e.params), e)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
