"""Compilation, and the fast path for small models on a CPU.

XLA's CPU runtime dispatches each operation of a loop body by itself, which for a small model
costs far more than the arithmetic. A call tagged `xla_cpu_small_call` is emitted as one
function instead, loops included. The tag is undocumented and not every operation survives it,
so it is only tried where jaxest owns the compilation and can fall back to plain `jax.jit`.
"""

import dataclasses
import functools
import os
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

SWITCH = "JAXEST_FAST_PATH"
LARGEST_KERNEL = 24
"""States plus outputs, above which library matrix routines beat a single kernel."""

# LAPACK routines and callbacks are custom calls. The single-function emitter has no code for
# them, or for the other operations here, and writes to stderr before it gives up.
_UNSUPPORTED = re.compile(
    r"stablehlo\.(custom_call|sort|fft|triangular_solve|cholesky)\b"
    r"|\}\) : \(tensor<\w+>, tensor<(\d+x){2,}u?i\d+>"  # a scatter to several places
)
# Library fusions cannot be emitted inside the kernel either.
_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def under_transformation() -> bool:
    """Whether the caller is being traced by `jit`, `grad`, `vmap` or the like."""
    return bool(jax.extend.core.get_opaque_trace_state() != _TOP_LEVEL)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _jit_is_disabled() -> bool:
    return bool(getattr(jax.config, "jax_disable_jit", False))


def _on_one_cpu(leaves: list[Any]) -> bool:
    if jax.default_backend() != "cpu":
        return False
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return jax.device_count() == 1 or all(x.devices() == {jax.devices()[0]} for x in arrays)


class Compiled:
    """`jax.jit` of a function of pytrees, as one kernel where that helps and works.

    Call it as `function(*args, size=states + outputs)`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._plain = jax.jit(function)
        self._kernel = functools.lru_cache(maxsize=64)(self._compile_kernel)

    def __call__(self, *args: Any, size: int) -> Any:
        return self.specialise(*args, size=size)(*args)

    def specialise(self, *args: Any, size: int) -> Callable[..., Any]:
        """The callable that serves arguments like these."""
        leaves, structure = jax.tree.flatten(args)
        wanted = size <= LARGEST_KERNEL and os.environ.get(SWITCH) != "0"
        if not wanted or _jit_is_disabled() or under_transformation():
            return self._plain
        if not _on_one_cpu(leaves):
            return self._plain
        types = tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        return self._kernel(structure, types)

    def _compile_kernel(self, structure: Any, types: tuple[Any, ...]) -> Callable[..., Any]:
        args = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*entry) for entry in types])
        lowered = jax.jit(lambda *args: _tagged(self._plain, *args)).lower(*args)
        if _UNSUPPORTED.search(lowered.as_text()):
            return self._plain
        try:
            return _Kernel(lowered.compile(_OPTIONS))
        except jax.errors.JaxRuntimeError:
            return self._plain


@dataclasses.dataclass(frozen=True)
class _Kernel:
    executable: Any

    def __call__(self, *args: Any) -> Any:
        return self.executable(*args)[0]


def _tagged(function: Callable[..., Any], *args: Any) -> tuple[Any, jax.Array]:
    """`function(*args)` as one kernel, and a number that the caller must keep alive.

    XLA aborts the whole process if optimisation leaves a parameter of such a call unused. So
    empty arrays are made inside it, and that number reads every other argument.
    """
    leaves, structure = jax.tree.flatten(args)
    empty = [None if leaf.size else (leaf.shape, leaf.dtype) for leaf in leaves]

    @jax.jit
    def kernel(*filled: jax.Array) -> Any:
        rest = iter(filled)
        leaves = [next(rest) if like is None else jnp.zeros(*like) for like in empty]
        anchor = sum((x[(0,) * x.ndim].astype(float) for x in filled), jnp.zeros(()))
        return function(*jax.tree.unflatten(structure, leaves)), anchor

    results = kernel(*(leaf for leaf in leaves if leaf.size))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
