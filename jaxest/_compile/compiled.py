"""Functions whose compilation the library owns: to try kernels, and to share and store the code."""

import collections
import functools
import operator
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.extend.core
from jax.sharding import NamedSharding

from jaxest._compile.backends.llvm import machine
from jaxest._compile.backends.xla_kernels import (
    LARGEST_KERNEL,
    as_small_program,
    kernels_are_on,
    within_kernel,
)
from jaxest._compile.executable import Program
from jaxest._compile.fusion import inner_kernels_are_on, verb_as_kernel
from jaxest._jax.fingerprint import fingerprint
from jaxest._jax.tracing import forwards_only, under_transformation

_MOST_PER_OWNER, _RECENT, _LIGHT = 128, 24, 1e6

# Code lives as long as a model that has used it. The latest few programs with light constants
# outlive their models, for loops that build one anew in every round.
_shared: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()
_recent: collections.deque[Any] = collections.deque(maxlen=_RECENT)


class Owner(Protocol):
    """A model, to the compiler."""

    @property
    def size(self) -> int:
        """States plus outputs."""

    @property
    def programs(self) -> dict[Any, Any]: ...


class Standalone(NamedTuple):
    """The owner of code that belongs to no model."""

    programs: dict[Any, Any]
    size: int = 0


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any]:
    # jnp.result_type alone would take longer than filtering a short run.
    if hasattr(leaf, "dtype"):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return (), jax.dtypes.canonicalize_dtype(type(leaf))


def _settings() -> tuple[Any, ...]:
    """Those of JAX that change what is compiled."""
    config: Any = jax.config
    random = config.jax_default_prng_impl, config.jax_threefry_partitionable
    return (
        config.jax_default_matmul_precision,
        random,
        config.read("jax_disable_most_optimizations"),
    )


def _narrowed(leaf: Any) -> Any:
    """An array that was made while float64 was on."""
    wide = isinstance(leaf, jax.Array) and leaf.dtype != (kind := _type_of(leaf)[1])
    return leaf.astype(kind) if wide else leaf


def signature(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    """What compiled code is specialised to: the structure, and each leaf's shape and type."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_type_of, leaves))


class Compiled:
    """`jax.jit` of a function of pytrees, as kernels where that helps and works.

    Call it as `function(*args, owner=blueprint)`. The function may depend on nothing but its
    arguments, since their fingerprint stands for the program.

    Args:
        function: The function, which must leave `forwards_only` before any reverse mode.
        around: `around(function, *args)`, to call in its place; that part is no kernel.
        sharding: With one, each device does so for its own part of every argument.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        around: Callable[..., Any] | None = None,
        sharding: NamedSharding | None = None,
    ) -> None:
        self._function, self._around, self._sharding = function, around, sharding

    def __call__(self, *args: Any, owner: Owner) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            leaves = list(map(_narrowed, leaves))
        return self._find(leaves, structure, owner)(*leaves)

    def specialise(self, *args: Any, owner: Owner) -> Any:
        """The function of the leaves of arguments like these. It compiles in the background."""
        return self._find(*jax.tree.flatten(args), owner)

    def _find(self, leaves: list[Any], structure: Any, owner: Owner) -> Any:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._flat(structure, False)
        kernel = owner.size <= LARGEST_KERNEL and kernels_are_on()
        nested = under_transformation() or (self._around is None and _elsewhere(leaves))
        types = tuple(map(_type_of, leaves))
        how = self._function, self._around, self._sharding, kernel, nested, inner_kernels_are_on()
        key = how, machine.obstacle(), _settings(), structure, types
        programs = owner.programs
        if (program := programs.get(key)) is None:
            found = fingerprint(key)
            if (program := _shared.get(found)) is None:
                shapes = [jax.ShapeDtypeStruct(*entry) for entry in types]
                if nested:
                    program = self._nested(structure, shapes, kernel)
                else:
                    lower = functools.partial(self._lower, structure, shapes)
                    digest = None if found.opaque else found.digest
                    program = Program(lower, kernel, digest, portable=self._sharding is None)
                _shared[found] = program
                if found.can_recur and found.bytes < _LIGHT:
                    _recent.append(program)
            if len(programs) >= _MOST_PER_OWNER:
                programs.pop(next(iter(programs)), None)
            programs[key] = program
        return program

    def _flat(self, structure: Any, kernel: bool) -> Callable[..., Any]:
        around = self._around or operator.call
        function = functools.partial(around, self._function)
        if kernel:
            function = functools.partial(as_small_program, self._function, around)

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = getattr(self._function, "__name__", "program")
        return flat

    def _lower(self, structure: Any, shapes: list[Any], kernel: bool) -> Any:
        function = self._flat(structure, kernel)
        options: dict[str, Any] = {}
        if (sharding := self._sharding) is not None:
            spec, options = sharding.spec, {"in_shardings": sharding}
            function = jax.shard_map(
                function, mesh=sharding.mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        with within_kernel(kernel), forwards_only(True):
            return jax.jit(function, keep_unused=True, **options).lower(*shapes)

    def _nested(self, structure: Any, shapes: list[Any], kernel: bool) -> Callable[..., Any]:
        """For a program that is not the library's. Once traced, it holds nothing of the model."""
        function = self._flat(structure, False)
        function = functools.partial(verb_as_kernel, function) if kernel else function
        with within_kernel(False), forwards_only(False):
            closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
        call, tree = jax.jit(jax.extend.core.jaxpr_as_fun(closed)), jax.tree.structure(results)
        return lambda *leaves: jax.tree.unflatten(tree, call(*leaves))


def _elsewhere(leaves: list[Any]) -> bool:
    """Whether the user has chosen another device than the first."""
    if jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return True
    if jax.device_count() == 1 and jax.default_backend() == "cpu":
        return False
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return any(array.devices() != {jax.devices()[0]} for array in arrays)
