"""Functions whose compilation the library owns, so that it can try a kernel and fall back."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding

from jaxest._numerics.xla.kernel import LARGEST_KERNEL, kernels_are_on, lower_as_kernel, tagged
from jaxest._numerics.xla.region import whole_region
from jaxest._numerics.xla.tracing import under_transformation

# LAPACK routines and callbacks are custom calls. The single-function emitter has no code for
# them, or for the other operations here, and writes to stderr before it gives up.
_UNSUPPORTED = re.compile(
    r"stablehlo\.(custom_call|sort|fft|triangular_solve|cholesky)\b"
    r"|\}\) : \(tensor<\w+>, tensor<(\d+x){2,}u?i\d+>"  # a scatter to several places
)
# Nor has it for the library fusions that XLA makes of larger reductions and matrix products.
_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any]:
    # jnp.result_type alone would take longer than filtering a short run.
    if hasattr(leaf, "dtype"):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return (), jax.dtypes.canonicalize_dtype(type(leaf))


def signature(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    """What compiled code is specialised to: the structure, and each leaf's shape and type."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_type_of, leaves))


class Compiled:
    """`jax.jit` of a function of pytrees, as one kernel where that helps and works.

    Call it as `function(*args, size=states + outputs)`. With a `sharding`, each device applies
    the function to its own part of every argument.
    """

    def __init__(self, function: Callable[..., Any], sharding: NamedSharding | None = None) -> None:
        self._sharding, self._local = sharding, jax.jit(function)
        self._plain = self._local if sharding is None else self._spread(self._local)
        self._nested = jax.jit(functools.partial(whole_region, self._plain))
        self._kernel = functools.lru_cache(maxsize=64)(self._compile_kernel)

    def __call__(self, *args: Any, size: int) -> Any:
        return self.specialise(*args, size=size)(*args)

    def specialise(self, *args: Any, size: int) -> Callable[..., Any]:
        """The callable that serves arguments like these."""
        if size > LARGEST_KERNEL or not kernels_are_on():
            return self._plain
        if under_transformation():
            return self._nested
        if self._sharding is None and jax.device_count() > 1:
            arrays = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array))
            if any(array.devices() != {jax.devices()[0]} for array in arrays):
                return self._plain
        return self._kernel(*signature(args))

    def _spread(self, function: Callable[..., Any]) -> Any:
        if (sharding := self._sharding) is None:
            return jax.jit(function)
        spec = sharding.spec
        parts = jax.shard_map(
            function, mesh=sharding.mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
        return jax.jit(parts, in_shardings=sharding)

    def _compile_kernel(self, structure: Any, types: tuple[Any, ...]) -> Callable[..., Any]:
        args = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*entry) for entry in types])
        kernel = self._spread(lambda *args: tagged(self._local, *args))
        lowered = lower_as_kernel(kernel.lower, *args)
        if _UNSUPPORTED.search(lowered.as_text()):
            return self._plain
        try:
            return lowered.compile(_OPTIONS)
        except jax.errors.JaxRuntimeError:
            return self._plain
