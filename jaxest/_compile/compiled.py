"""Functions whose compilation jaxest owns, so as to try the back ends and to keep the code."""

import dataclasses
import functools
import operator
import sys
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jaxest._compile import backends
from jaxest._compile.backends.llvm import machine
from jaxest._compile.executable import Executable
from jaxest._compile.fusion import can_fuse, fused_verb, within_kernel
from jaxest._jax import Fingerprint, fingerprint, jax_option, jaxpr_as_fun, under_transformation

_MOST_PER_MODEL, _MOST_RECENT, _LIGHT = 128, 48, 1e6
_NO_NUMBERS = (
    "jax.disable_jit shows a model's functions no numbers, since they are traced once when it is "
    "built: put jax.debug.print or jax.debug.breakpoint in them, or switch on jax_debug_nans."
)
_OPTIONS = "default_matmul_precision default_prng_impl threefry_partitionable".split()
_OPTIONS += ["disable_most_optimizations"]
"""Those of JAX that change what is compiled."""

Function = Callable[..., PyTree[Array]]
Types = tuple[tuple[tuple[int, ...], np.dtype], ...]


@dataclasses.dataclass(eq=False)
class CodeCache:
    """The code that one model has used, by the call's signature. It lives as the model does."""

    size: int = 0
    """States plus outputs."""
    programs: dict[Hashable, Function] = dataclasses.field(default_factory=dict)


_WITHOUT_MODEL = CodeCache()
_recent: dict[Fingerprint, Function] = {}
"""The latest programs with light constants, for loops that build a model anew in every round."""


def _type_of(leaf: Array) -> tuple[tuple[int, ...], Any]:
    # jnp.result_type alone would take longer than filtering a short run.
    if hasattr(leaf, "dtype"):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return (), jax.dtypes.canonicalize_dtype(type(leaf))


def _narrowed(leaf: Array) -> Array:
    """The leaf in the working precision, if it was made while float64 was on."""
    wide = isinstance(leaf, jax.Array) and leaf.dtype != (kind := _type_of(leaf)[1])
    return leaf.astype(kind) if wide else leaf


def signature(tree: PyTree[ArrayLike]) -> tuple[PyTreeDef, Types]:
    """What compiled code is specialised to: the treedef, and each leaf's shape and type."""
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, tuple(map(_type_of, leaves))


def cache_of(args: Sequence[object]) -> CodeCache:
    """The cache of the first argument that has one, as a model and a loss do."""
    for argument in args:
        if (cache := getattr(argument, "_code_cache", None)) is not None:
            return cache
    return _WITHOUT_MODEL


class Compiled:
    """`jax.jit` of a function of pytrees, through a back end where that helps and works.

    The function may depend on nothing but its arguments, since their fingerprint stands for it.

    Args:
        function: The function.
        around: `around(function, *args)`, to call in its place, such as a loop over a batch.
        sharding: With one, each device does so for its own part of every argument.
    """

    def __init__(
        self,
        function: Function,
        around: Function | None = None,
        sharding: NamedSharding | None = None,
    ) -> None:
        self._function, self._around, self._sharding = function, around, sharding

    def __call__(self, *args: PyTree) -> PyTree[Array]:
        leaves, treedef = jax.tree.flatten(args)
        if not jax_option("enable_x64"):
            leaves = list(map(_narrowed, leaves))
        return self._find(leaves, treedef, cache_of(args))(*leaves)

    def specialise(self, *args: PyTree, cache: CodeCache | None = None) -> Function:
        """The function of the leaves of arguments like these. It compiles in the background."""
        return self._find(*jax.tree.flatten(args), cache or cache_of(args))

    def once(self, *args: PyTree) -> PyTree[Array]:
        """A call that will hardly be repeated, and so is left to XLA as it is."""
        return self.specialise(*args, cache=CodeCache(sys.maxsize))(*jax.tree.leaves(args))

    def _find(self, leaves: list[Array], treedef: PyTreeDef, cache: CodeCache) -> Function:
        if jax_option("disable_jit"):
            warnings.warn(_NO_NUMBERS, RuntimeWarning, stacklevel=1)
            with jax.disable_jit(False):
                return self._find(leaves, treedef, cache)
        is_small = cache.size <= backends.LARGEST_MODEL and backends.are_on()
        nested = under_transformation() or (self._around is None and _elsewhere(leaves))
        types, options = tuple(map(_type_of, leaves)), tuple(map(jax_option, _OPTIONS))
        tries = is_small or (cache.size < sys.maxsize and can_fuse())
        how = self._function, self._around, self._sharding, is_small, tries, nested, can_fuse()
        key = how, machine.obstacle(), options, treedef, types
        if (program := cache.programs.get(key)) is None:
            found = fingerprint(key)
            if (program := _recent.pop(found, None)) is None:
                shapes = [jax.ShapeDtypeStruct(*entry) for entry in types]
                if nested:
                    program = self._nested(treedef, shapes, is_small)
                else:
                    lower = functools.partial(self._lower, treedef, shapes, is_small)
                    digest = None if found.opaque else found.digest
                    program = Executable(lower, tries, digest, portable=self._sharding is None)
            if found.can_recur and found.bytes < _LIGHT:
                _keep(_recent, found, program, _MOST_RECENT)
            _keep(cache.programs, key, program, _MOST_PER_MODEL)
        return program

    def _flat(self, treedef: PyTreeDef, through: Function | None = None) -> Function:
        around = self._around or operator.call

        def flat(*leaves: Array) -> PyTree[Array]:
            args = jax.tree.unflatten(treedef, leaves)
            if through is None:
                return around(self._function, *args)
            return through(self._function, around, *args)

        flat.__name__ = getattr(self._function, "__name__", "program")
        return flat

    def _lower(
        self, treedef: PyTreeDef, shapes: list[jax.ShapeDtypeStruct], is_small: bool, tries: bool
    ) -> tuple[jax.stages.Lowered, bool]:
        """The lowered program, and whether a back end has taken the whole of it."""
        large = backends.WholeIfMatrixFree()
        through = backends.translate_whole if is_small else large
        function = self._flat(treedef, through if tries else None)
        options: dict[str, Any] = {}
        if (sharding := self._sharding) is not None:
            spec, options = sharding.spec, {"in_shardings": sharding}
            specs: dict[str, Any] = {"mesh": sharding.mesh, "in_specs": spec, "out_specs": spec}
            function = jax.shard_map(function, **specs, check_vma=False)
        with within_kernel(tries and is_small):
            traced = jax.jit(function, keep_unused=True, **options).trace(*shapes)
        with within_kernel(is_whole := tries and (is_small or large.is_taken)):
            return traced.lower(), is_whole

    def _nested(
        self, treedef: PyTreeDef, shapes: list[jax.ShapeDtypeStruct], is_small: bool
    ) -> Function:
        """A call within the user's program. Once traced, it holds nothing of the model."""
        function = self._flat(treedef)
        function = functools.partial(fused_verb, function) if is_small else function
        with within_kernel(False):
            closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
        call, tree = jax.jit(jaxpr_as_fun(closed)), jax.tree.structure(results)
        return lambda *leaves: jax.tree.unflatten(tree, call(*leaves))


def _keep(programs: dict[Any, Function], key: Hashable, program: Function, most: int) -> None:
    if len(programs) >= most:
        programs.pop(next(iter(programs)), None)
    programs[key] = program


def _elsewhere(leaves: list[Array]) -> bool:
    """Whether the user has chosen another device than the first."""
    if jax_option("default_device") is not None:
        return True
    if jax.device_count() == 1 and jax.default_backend() == "cpu":
        return False
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return any(array.devices() != {jax.devices()[0]} for array in arrays)
