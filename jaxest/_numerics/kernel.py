"""The fast path on a CPU: loops compiled as one kernel.

XLA's CPU runtime dispatches each operation of a loop body by itself, which for small arrays
costs far more than the arithmetic. A call tagged `xla_cpu_small_call` is emitted as one
function instead, loops included. The tag is undocumented and not every operation survives it:

- `Compiled` owns its compilation, so it tries the tag and falls back to plain `jax.jit`.
- `region` may end up in the user's own `jit`, so it tags only operations known to be safe.
"""

import contextvars
import dataclasses
import functools
import math
import os
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import ad, batching, mlir

from jaxest._numerics.linear_map import linear_map
from jaxest._numerics.tracing import hoist, split, under_transformation

SWITCH = "JAXEST_FAST_PATH"
LARGEST_KERNEL = 24
"""States plus outputs, above which library matrix routines beat a single kernel."""

# LAPACK routines and callbacks are custom calls. The single-function emitter has no code for
# them, or for the other operations here, and writes to stderr before it gives up.
_UNSUPPORTED = re.compile(
    r"stablehlo\.(custom_call|sort|fft|triangular_solve|cholesky)\b"
    r"|\}\) : \(tensor<\w+>, tensor<(\d+x){2,}u?i\d+>"  # a scatter to several places
)
# Nor has it for the library fusions that XLA makes of larger reductions and matrix products.
_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
_LARGEST_REDUCTION, _LARGEST_PRODUCT = 4095, 7
_REDUCTIONS = frozenset(
    ["reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"]
)
_SAFE = frozenset(
    [
        "abs",
        "add",
        "add_any",
        "and",
        "atan",
        "broadcast_in_dim",
        "ceil",
        "clamp",
        "concatenate",
        "cond",
        "convert_element_type",
        "copy",
        "cos",
        "custom_jvp_call",
        "custom_linear_solve",
        "div",
        "dynamic_slice",
        "dynamic_update_slice",
        "eq",
        "exp",
        "expm1",
        "floor",
        "gather",
        "ge",
        "gt",
        "integer_pow",
        "iota",
        "is_finite",
        "jaxest_region",
        "jit",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "optimization_barrier",
        "or",
        "pad",
        "pow",
        "rem",
        "reshape",
        "rev",
        "round",
        "rsqrt",
        "scan",
        "select_n",
        "sign",
        "sin",
        "slice",
        "split",
        "sqrt",
        "square",
        "squeeze",
        "stack",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
        "tile",
        "transpose",
        "unstack",
        "while",
        "xor",
        "closed_call",
        "checkpoint",
        "remat2",
        "empty",
        "empty2",
        "le_to",
        "lt_to",
    ]
)
_within_kernel = contextvars.ContextVar("within_kernel", default=False)


def kernels_are_on() -> bool:
    wanted = os.environ.get(SWITCH) != "0" and not getattr(jax.config, "jax_disable_jit", False)
    return wanted and jax.default_backend() == "cpu"


def _tagged(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` as one kernel.

    XLA aborts the whole process if optimisation leaves a parameter of such a call unused. So
    empty arrays are made inside it, an extra result reads every other argument, and a barrier
    keeps constant arguments from being folded in.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    _, merge = split(shapes, [leaf.size > 0 for leaf in leaves])

    @jax.jit
    def kernel(*filled: jax.Array) -> Any:
        leaves = [x if x.size else jnp.zeros(x.shape, x.dtype) for x in merge(filled)]
        anchor = sum((x[(0,) * x.ndim].astype(float) for x in filled), jnp.zeros(()))
        return function(*jax.tree.unflatten(structure, leaves)), anchor

    results = kernel(*lax.optimization_barrier([leaf for leaf in leaves if leaf.size]))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]


def _as_kernel(lower: Callable[..., Any], *args: Any) -> Any:
    """Lower something, during which no region becomes a kernel of its own."""
    token = _within_kernel.set(True)
    try:
        return lower(*args)
    finally:
        _within_kernel.reset(token)


def type_of(leaf: Any) -> tuple[tuple[int, ...], Any]:
    # jnp.result_type alone would take longer than filtering a short run.
    if hasattr(leaf, "dtype"):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return (), jax.dtypes.canonicalize_dtype(type(leaf))


class Compiled:
    """`jax.jit` of a function of pytrees, as one kernel where that helps and works.

    Call it as `function(*args, size=states + outputs)`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._plain = jax.jit(function)
        self._nested = jax.jit(functools.partial(_whole, self._plain))
        self._kernel = functools.lru_cache(maxsize=64)(self._compile_kernel)

    def __call__(self, *args: Any, size: int) -> Any:
        return self.specialise(*args, size=size)(*args)

    def specialise(self, *args: Any, size: int) -> Callable[..., Any]:
        """The callable that serves arguments like these."""
        if size > LARGEST_KERNEL or not kernels_are_on():
            return self._plain
        if under_transformation():
            return self._nested
        leaves, structure = jax.tree.flatten(args)
        arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
        if jax.device_count() > 1 and any(x.devices() != {jax.devices()[0]} for x in arrays):
            return self._plain
        return self._kernel(structure, tuple(map(type_of, leaves)))

    def _compile_kernel(self, structure: Any, types: tuple[Any, ...]) -> Callable[..., Any]:
        args = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*entry) for entry in types])
        lowered = _as_kernel(jax.jit(lambda *args: _tagged(self._plain, *args)).lower, *args)
        if _UNSUPPORTED.search(lowered.as_text()):
            return self._plain
        try:
            return lowered.compile(_OPTIONS)
        except jax.errors.JaxRuntimeError:
            return self._plain


@dataclasses.dataclass(frozen=True, eq=False)
class _Body:
    """A traced function of flat arrays."""

    jaxpr: Any
    consts: Any
    serial: bool

    def __call__(self, *args: Any) -> list[Any]:
        return list(jax.core.eval_jaxpr(self.jaxpr, self.consts, *args))


def region(function: Callable[..., Any], *args: Any, serial: bool = False) -> Any:
    """`function(*args)`, which becomes a kernel within a larger program if that is safe.

    Differentiating it dissolves the region, so use it inside custom derivative rules. With
    `serial`, the members of a batch go through the kernel one by one.
    """
    pure, traced, shapes = hoist(function, *args)
    closed = jax.make_jaxpr(pure)(traced, *args)
    if closed.effects:
        return pure(traced, *args)
    outputs = _region.bind(
        *jax.tree.leaves((traced, args)), body=_Body(closed.jaxpr, closed.consts, serial)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _whole(function: Callable[..., Any], *args: Any) -> Any:
    """A whole verb as a region. If it returns one number, its derivatives are regions too."""
    pure, traced, shapes = hoist(function, *args)
    leaves, structure = jax.tree.flatten((traced, args))
    whole = functools.partial(region, serial=True)

    def flat(leaves: Any) -> Any:
        traced, args = jax.tree.unflatten(structure, leaves)
        return pure(traced, *args)

    if getattr(shapes, "shape", None) != () or not regions_are_on():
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
        slopes = [
            *split(tangents[0], moving)[0],
            jnp.zeros_like(value),
        ]  # The last gives the shape.
        return value, linear_map(forward, backward, primals[0], slopes, 1)[0]

    scalar = jax.custom_jvp(lambda leaves: whole(flat, leaves))
    scalar.defjvp(rule, symbolic_zeros=True)
    return scalar(leaves)


def _is_safe(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name, shapes = equation.primitive.name, [v.aval.shape for v in equation.invars]
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        if name == "jaxest_region":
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
    args = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    try:
        with jax.core.eval_context():
            jax.jit(lambda *args: _tagged(probe, *args)).lower(*args).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def regions_are_on() -> bool:
    # A program spread over several devices could need collectives inside the kernel.
    return kernels_are_on() and jax.device_count() == 1


def _lower(context: Any, *args: Any, body: _Body) -> Any:
    wanted = tuple(context.module_context.platforms) == ("cpu",) and not _within_kernel.get()
    if wanted and regions_are_on() and _is_safe(body.jaxpr) and _limits_hold():
        return _as_kernel(
            mlir.lower_fun(lambda *args: _tagged(body, *args), multiple_results=True),
            context,
            *args,
        )
    return mlir.lower_fun(body, multiple_results=True)(context, *args)


def _jvp(primals: Any, tangents: Any, *, body: _Body) -> Any:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    chosen, merge = split(primals, moving)
    return jax.jvp(lambda chosen: body(*merge(chosen)), (chosen,), (split(tangents, moving)[0],))


def _batch(args: Any, axes: Any, *, body: _Body) -> Any:
    if body.serial and regions_are_on() and _is_safe(body.jaxpr):
        mapped, merge = split(args, [axis is not None for axis in axes])
        known = (axis for axis in axes if axis is not None)
        members = [jnp.moveaxis(x, axis, 0) for x, axis in zip(mapped, known, strict=True)]
        outputs = region(lambda: lax.map(lambda member: body(*merge(member)), members), serial=True)
    else:
        outputs = region(jax.vmap(body, in_axes=tuple(axes)), *args)
    return outputs, [0] * len(outputs)


_region = jax.extend.core.Primitive("jaxest_region")
_region.multiple_results = True
_region.def_impl(lambda *args, body: body(*args))
_region.def_abstract_eval(lambda *_, body: [v.aval for v in body.jaxpr.outvars])
mlir.register_lowering(_region, _lower)
ad.primitive_jvps[_region] = _jvp
batching.primitive_batchers[_region] = _batch
