"""Questions about JAX's tracing, and closure conversion."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import partial_eval

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def under_transformation() -> bool:
    """Whether the caller is being traced by `jit`, `grad`, `vmap` or the like."""
    return bool(jax.extend.core.get_opaque_trace_state() != _TOP_LEVEL)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def hoist(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any], Any]:
    """Trace a function once, making the tracers that it closes over its first argument.

    Returns the new function, those tracers, and the shapes of the results.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, _ = partial_eval.dce_jaxpr(
        closed.jaxpr, [True] * len(closed.out_avals), instantiate=True
    )
    structure = jax.tree.structure(shapes)
    # Concrete constants stay in place, so that they remain known while tracing.
    constants = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
    moving = [c is None for c in constants]
    merge = split(constants, moving)[1]

    def pure(traced: Sequence[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, merge(traced), *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return pure, split(closed.consts, moving)[0], shapes


def split(
    values: Sequence[Any], chosen: Sequence[bool]
) -> tuple[list[Any], Callable[[Any], list[Any]]]:
    """The chosen values, and a function that puts others in their places."""

    def merge(new: Any) -> list[Any]:
        rest = iter(new)
        return [next(rest) if take else old for old, take in zip(values, chosen, strict=True)]

    return [value for value, take in zip(values, chosen, strict=True) if take], merge


def moving_jvp(function: Callable[..., Any], primals: Any, tangents: Any, still: type) -> Any:
    """`jax.jvp` of a function of arrays, in those whose tangent is not of the type `still`."""
    moving = [not isinstance(tangent, still) for tangent in tangents]
    chosen, merge = split(primals, moving)
    return jax.jvp(
        lambda chosen: function(*merge(chosen)), (chosen,), (split(tangents, moving)[0],)
    )


def differentiated_as(twin: Callable[..., Any], function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with the derivatives of an equal function. Neither may hold a tracer."""
    leaves, structure = jax.tree.flatten(args)

    def flat(f: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *leaves: f(*jax.tree.unflatten(structure, leaves))

    wrapped = jax.custom_jvp(flat(function))
    wrapped.defjvp(
        lambda primals, tangents: moving_jvp(flat(twin), primals, tangents, SymbolicZero),
        symbolic_zeros=True,
    )
    return wrapped(*leaves)
