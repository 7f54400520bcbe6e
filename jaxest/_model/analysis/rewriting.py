"""Running a captured function again, equation by equation, so as to change some of them."""

import enum
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxest._jax import (
    Captured,
    Equation,
    Program,
    Var,
    equations_in,
    evaluate_equation,
    is_real,
    rebind,
    walk,
)

_ROOTS = frozenset({"sqrt", "cbrt", "pow"})
_GUARDS = frozenset({"max", "min", "clamp", "abs", "select_n", "cond"})


class Varies(enum.Flag):
    """What a value changes with, between two rows."""

    NEVER = 0
    TIME = 1
    STATE = 2


class Value(NamedTuple):
    array: Any
    varies: Varies = Varies.NEVER


def varying(values: Sequence[Value]) -> Varies:
    return functools.reduce(operator.or_, (value.varies for value in values), Varies.NEVER)


def holds(jaxpr: Program, names: frozenset[str]) -> bool:
    """Whether any of these operations is applied to a real number."""
    named = (equation for equation in equations_in(jaxpr) if equation.primitive.name in names)
    return any(any(map(is_real, equation.invars)) for equation in named)


class Rewriter:
    """An interpreter that gives roots a slope of zero at zero, in place of NaN."""

    def of_point(self, code: Captured, args: Sequence[Any], inputs: Varies) -> Any:
        """`code(values, t, x, u)`, rewritten."""

        def evaluate(*leaves: Array) -> list[Array]:
            kinds = [Varies.NEVER] * (len(leaves) - 3) + [Varies.TIME, Varies.STATE, inputs]
            return [x.array for x in self.call(code.program, list(map(Value, leaves, kinds)))]

        return code.through(evaluate, *args)

    def call(self, program: Program, args: Sequence[Value]) -> list[Value]:
        return walk(program, args, self._results, lambda value, _: Value(value))

    def _results(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        varies = varying(inputs)
        if varies and (own := self.apply(equation, inputs, varies)) is not None:
            return own
        arrays = evaluate_equation(equation, [value.array for value in inputs])
        pairs = zip(arrays, equation.outvars, strict=True)
        return [Value(x, varies if _is_inexact(v) else Varies.NEVER) for x, v in pairs]

    def apply(self, equation: Equation, inputs: list[Value], varies: Varies) -> list[Value] | None:
        """The results of an equation whose inputs vary, or None to leave it as it is."""
        name = equation.primitive.name
        # Other calls stay whole, since a switch such as `searchsorted` is known by its name.
        if name == "jit" and holds(equation.params["jaxpr"].jaxpr, _ROOTS):
            return self.call(equation.params["jaxpr"], inputs)
        if name in _ROOTS and is_real(equation.invars[0]) and inputs[0].varies:
            base, *power = (value.array for value in inputs)
            flat = base == 0
            for exponent in power:
                flat = jnp.logical_and(flat, (exponent > 0) & (exponent != 1))
            return [Value(zero_where(flat, bound(equation), base, *power), varies)]
        return None


def _is_inexact(atom: Var) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def bound(equation: Equation) -> Callable[..., Array]:
    return lambda *arrays: rebind(equation, *arrays)[0]


def zero_where(outside: Array, function: Callable[..., Array], x: Array, *rest: Any) -> Array:
    """`function(x, *rest)`, or zero. Neither it nor its derivatives are taken at such an `x`."""
    return jnp.where(outside, 0, function(jnp.where(outside, 1, x), *rest))


def guarded(code: Captured, bounded: bool, *args: Any) -> Captured:
    """A function of `(values, t, x, u)` in which roots may rest at zero, as `sqrt(maximum(h, 0))`.

    Without a guard or a bound, an infinite slope there is the model's own, and is reported.
    """
    has_roots = any(code.arguments_read[-3:]) and holds(code.program, _ROOTS)
    if has_roots and (bounded or holds(code.program, _GUARDS)):
        return Captured(functools.partial(_with_flat_roots, code), *args)
    return code


def _with_flat_roots(code: Captured, *args: Any) -> Any:
    return Rewriter().of_point(code, args, Varies.TIME)
