"""Which entries of a Jacobian can be non-zero, read from the program and never from values."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxest._jax import MOVES, Atom, Equation, Tracer, eval_context, inner_programs, rebind, walk

# The program that is read is the function's tangent, in which only linear operations touch it.
_ELEMENTWISE = "add add_any sub neg mul div select_n convert_element_type copy".split()
_PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})


class _Kind(enum.IntEnum):
    CONSTANT = 0
    UNKNOWN = 1
    """It depends on parameters, inputs or the state, so it may take any value."""
    TANGENT = 2
    """Its value is positive wherever it depends on the seed."""


class _Value(NamedTuple):
    kind: _Kind
    value: Any = None


def pattern_of(function: Callable[[Any, Array], Array], x: Array) -> Bool[np.ndarray, "n n"]:
    """The pattern of the Jacobian of `function(time, x)` in `x`, at any point.

    An operation that is not understood is taken to couple all its inputs to all its outputs.
    """

    def tangent(time: Array, x: Array, seed: Array) -> Array:
        return jax.jvp(lambda x: function(time, x), (x,), (seed,))[1]

    closed = jax.make_jaxpr(tangent)(jnp.zeros((), x.dtype), x, x)
    unknown = _Value(_Kind.UNKNOWN)

    def reach(seed: Array) -> Array:
        (result,) = walk(closed, [unknown, unknown, _Value(_Kind.TANGENT, seed)], _apply, _constant)
        return result.value != 0 if result.kind is _Kind.TANGENT else jnp.zeros(len(seed), bool)

    with eval_context():
        return np.array(jax.jit(jax.vmap(reach))(np.eye(len(x), dtype=x.dtype))).T


def _constant(value: ArrayLike, _: Atom) -> _Value:
    return _Value(_Kind.UNKNOWN) if isinstance(value, Tracer) else _Value(_Kind.CONSTANT, value)


def _apply(equation: Equation, inputs: list[_Value]) -> list[_Value]:
    name, kind = equation.primitive.name, max((v.kind for v in inputs), default=_Kind.CONSTANT)
    avals, outputs = [v.aval for v in equation.invars], [v.aval for v in equation.outvars]

    def bind(values: Sequence[ArrayLike]) -> list[_Value]:
        return [_Value(kind, v) for v in rebind(equation, *values)]

    def everywhere(total: Any) -> list[_Value]:
        return [
            _Value(kind, jnp.broadcast_to(jnp.minimum(total, 1), aval.shape).astype(aval.dtype))
            if _is_float(aval)
            else _Value(_Kind.UNKNOWN)
            for aval in outputs
        ]

    if name == "jit":
        return walk(equation.params["jaxpr"], inputs, _apply, _constant)
    is_plain = name in MOVES or not inner_programs(equation)
    if kind is _Kind.CONSTANT and not equation.effects and is_plain:
        return bind([v.value for v in inputs])
    if kind is not _Kind.TANGENT:
        return [_Value(_Kind.UNKNOWN)] * len(outputs)

    tangents = [v.value.astype(float) for v in inputs if v.kind is _Kind.TANGENT]
    pairs = list(zip(inputs, avals, strict=True))
    if name in _ELEMENTWISE:
        total = sum(jnp.broadcast_to(t, outputs[0].shape) for t in tangents)
        for factor in inputs if name == "mul" else ():
            if factor.kind is _Kind.CONSTANT:
                total = jnp.where(factor.value != 0, total, 0)
        return everywhere(total)
    if name in _PRODUCTS:
        known = ((np.ones(a.shape) if v.value is None else v.value, a.dtype) for v, a in pairs)
        return bind([jnp.asarray(x != 0, dtype) for x, dtype in known])
    if name in MOVES and all(_is_float(a) or v.kind is _Kind.CONSTANT for v, a in pairs):
        kept = ((v.value, a, v.kind is _Kind.TANGENT or not _is_float(a)) for v, a in pairs)
        return bind([x if is_kept else jnp.zeros(a.shape, a.dtype) for x, a, is_kept in kept])
    return everywhere(sum(map(jnp.sum, tangents)))


def _is_float(aval: Any) -> bool:
    return bool(jnp.issubdtype(aval.dtype, jnp.inexact))


def colour_columns(pattern: Bool[np.ndarray, "n n"]) -> np.ndarray:
    """A colour per column, greedily, such that no two of one colour share a row."""
    colours, taken = np.zeros(pattern.shape[1], int), np.zeros(pattern.shape, bool)
    for column in np.argsort(-pattern.sum(axis=0), kind="stable"):
        rows = pattern[:, column]
        colours[column] = np.argmin(taken[rows].any(axis=0))
        taken[rows, colours[column]] = True
    return colours
