"""Tracers and pytrees: closure conversion, and changes to immutable objects."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxest._jax.unstable import Tracer, eval_jaxpr, jax_option, pruned

AnyArray: TypeAlias = Array | np.ndarray
"""On the device or on the host."""
_T = TypeVar("_T")


class Static(eqx.Module):
    """A value that passes into compiled code as a part of the program."""

    value: Any = eqx.field(static=True)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def stops_at_nan() -> bool:
    """Whether JAX's own debugging of NaN or infinity is on."""
    return bool(jax_option("debug_nans") or jax_option("debug_infs"))


def hoist(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any], Any]:
    """Trace a function once, making the tracers that it closes over its first argument.

    Returns the new function, those tracers, and the shapes of the results.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, treedef = pruned(closed), jax.tree.structure(shapes)
    # Concrete constants stay in place, so that they remain known while tracing.
    constants = [None if isinstance(c, Tracer) else c for c in closed.consts]
    moving = [c is None for c in constants]
    merge = split(constants, moving)[1]

    def pure(traced: Sequence[Any], *args: Any) -> PyTree:
        outputs = eval_jaxpr(jaxpr, merge(traced), *jax.tree.leaves(args))
        return jax.tree.unflatten(treedef, outputs)

    return pure, split(closed.consts, moving)[0], shapes


def split(
    values: Sequence[_T], chosen: Sequence[bool]
) -> tuple[list[_T], Callable[[Sequence[_T]], list[_T]]]:
    """The chosen values, and a function that puts others in their places."""

    def merge(new: Sequence[_T]) -> list[_T]:
        rest = iter(new)
        return [next(rest) if take else old for old, take in zip(values, chosen, strict=True)]

    return [value for value, take in zip(values, chosen, strict=True) if take], merge


def select(condition: Bool[Array, ""], if_true: _T, if_false: _T) -> _T:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def with_fields(module: _T, **fields: object) -> _T:
    """A copy of an immutable object, with other values in some fields."""
    if all(getattr(module, name) is value for name, value in fields.items()):
        return module
    changed = object.__new__(type(module))  # equinox would hold on to what `copy.copy` makes.
    vars(changed).update(vars(module), **fields)
    return changed
