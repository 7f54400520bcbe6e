"""SymPy's expressions, worked out in JAX by walking them. No code is made from their text."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import sympy as sp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, ArrayLike

from jaxest._errors import InputError
from jaxest._linalg.dense import epsilon
from jaxest._model.algebraic import root_from

TIME = sp.Symbol("t:", real=True)


def symbol(name: str) -> sp.Symbol:
    """A name with a definition; or after `x:`, `u:` or `p:`, a state, an input or a parameter.

    After `z:`, it is the solution of the algebraic rules at the start.
    """
    return sp.Symbol(name, real=True)


class Floor(sp.Function):  # type: ignore[misc]
    """The floor of a number that rounding may leave just below a whole one, as in 49 * (1 / 49)."""

    is_real = True


def _floor(x: ArrayLike) -> Array:
    return jnp.floor(x * (1 + 8 * epsilon() * jnp.tanh(x)))


def _folded(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *terms: functools.reduce(function, terms)


def _over(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: 1 / function(x)


def _of_reciprocal(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(1 / x)


_EVERYWHERE_SMOOTH: dict[Any, Callable[..., Any]] = {
    sp.Add: _folded(operator.add),
    sp.Mul: _folded(operator.mul),
    sp.Max: _folded(jnp.maximum),
    sp.Min: _folded(jnp.minimum),
    sp.And: _folded(jnp.logical_and),
    sp.Or: _folded(jnp.logical_or),
    sp.Xor: _folded(jnp.logical_xor),
    sp.Not: jnp.logical_not,
    sp.Implies: lambda a, b: jnp.logical_or(jnp.logical_not(a), b),
    sp.ITE: jnp.where,
    sp.Eq: jnp.equal,
    sp.Ne: jnp.not_equal,
    sp.Lt: jnp.less,
    sp.Le: jnp.less_equal,
    sp.Gt: jnp.greater,
    sp.Ge: jnp.greater_equal,
    sp.Abs: jnp.abs,
    Floor: _floor,
    sp.re: lambda x: x,
    sp.im: lambda x: 0.0,
    **{getattr(sp, n): getattr(jnp, n) for n in ("sign", "sin", "cos", "tanh", "atan")},
}
_FUNCTIONS = _EVERYWHERE_SMOOTH | {
    sp.log: lambda x, *base: jnp.log(x) / jnp.log(*base) if base else jnp.log(x),
    sp.factorial: lambda x: jnp.exp(special.gammaln(x + 1)),
    **{
        getattr(sp, name): getattr(jnp, name)
        for name in ("exp", "tan", "sinh", "cosh", "asin", "acos", "asinh", "acosh", "atanh")
    },
    **{
        getattr(sp, prefix + name + suffix): kind(getattr(jnp, prefix + twin + suffix))
        for prefix, kind in (("", _over), ("a", _of_reciprocal))
        for name, twin in (("sec", "cos"), ("csc", "sin"), ("cot", "tan"))
        for suffix in ("", "h")
    },
}


class Formulas:
    """Definitions by name, through which every expression leads to the model's arguments."""

    def __init__(
        self, definitions: Mapping[str, sp.Basic], roots: Mapping[str, tuple[sp.Basic, float]]
    ) -> None:
        """`roots` has the residual and the guess of each name after `z:`."""
        self.definitions, self._roots = definitions, roots
        self._open: set[sp.Basic] = set()
        self._leaves: dict[Any, frozenset[str]] = {}
        self._risks: dict[Any, bool] = {}

    def _parts(self, expression: sp.Basic) -> tuple[sp.Basic, ...]:
        if not expression.is_Symbol:
            return tuple(expression.args)
        if ":" in expression.name:
            return ()
        if expression.name not in self.definitions:
            name = expression.name.removeprefix("initial.")
            if name.startswith("rateOf."):
                raise InputError(f"rateOf({name[7:]}) is not supported: a rule gives that value.")
            raise InputError(f"A formula uses {name!r}, which has no value or definition.")
        return (self.definitions[expression.name],)

    def leaves(self, expression: sp.Basic) -> frozenset[str]:
        """The names of the arguments that it depends on."""
        if expression not in self._leaves:
            if expression in self._open:
                name = str(expression).replace("initial.", "")
                raise InputError(f"The value of {name!r} depends on itself.")
            self._open.add(expression)
            own = [expression.name] if expression.is_Symbol and ":" in expression.name else []
            parts = map(self.leaves, self._parts(expression))
            self._leaves[expression] = frozenset(own).union(*parts)
        return self._leaves[expression]

    def is_risky(self, expression: sp.Basic) -> bool:
        """Whether it or its derivative may be undefined in some rows or conditions."""
        if expression not in self._risks:
            is_plain = (
                expression.is_Atom
                or expression.func in (*_EVERYWHERE_SMOOTH, sp.Piecewise)
                or isinstance(expression, sp.Tuple)
                or (expression.is_Pow and (_whole(expression.exp) or 0) > 0)
                or all(name.startswith("p:") for name in self.leaves(expression))
            )
            parts = map(self.is_risky, self._parts(expression))
            self._risks[expression] = not is_plain or any(parts)
        return self._risks[expression]

    def at(self, t: ArrayLike, x: Any, u: Any, p: Any) -> "Scope":
        arguments = {"t": {"": t}, "x": x, "u": u, "p": p}

        def argument(name: str) -> Any:
            if name[0] not in arguments:
                arguments["z"] = self._solved(arguments)
            return arguments[name[0]][name[2:]]

        return Scope(self, argument)

    def _solved(self, arguments: Mapping[str, Any]) -> dict[str, Array]:
        expressions, guesses = zip(*self._roots.values(), strict=True)

        def residuals(z: Array, _: Array) -> Array:
            known = {**arguments, "z": dict(zip(self._roots, z, strict=True))}
            scope = Scope(self, lambda name: known[name[0]][name[2:]])
            return jnp.stack([jnp.asarray(scope(own), float) for own in expressions])

        return dict(zip(self._roots, root_from(residuals, jnp.array(guesses)), strict=True))


def _whole(expression: sp.Basic) -> int | None:
    is_whole = expression.is_Number and abs(expression) < 1e3 and float(expression).is_integer()
    return int(expression) if is_whole else None


class Scope:
    """The values of expressions at one point."""

    def __init__(self, formulas: Formulas, argument: Callable[[str], Any]) -> None:
        self._formulas, self._argument = formulas, argument
        self._known: dict[Any, Any] = {}

    def __call__(self, expression: sp.Basic) -> Any:
        if expression not in self._known:
            self._known[expression] = self._value(expression)
        return self._known[expression]

    def needed_if(self, is_needed: Array, expression: sp.Basic) -> ArrayLike:
        """A formula's value. Where it is not needed, its undefined derivative spoils no other."""
        if not self._formulas.is_risky(expression):
            return self(expression)

        def argument(name: str) -> Array:
            value = self._argument(name)
            return jnp.where(is_needed, value, lax.stop_gradient(value))

        return Scope(self._formulas, argument)(expression)

    def _value(self, expression: sp.Basic) -> ArrayLike:
        if expression is sp.true or expression is sp.false:
            return bool(expression)
        if expression.is_Symbol:
            parts = self._formulas._parts(expression)
            return self(*parts) if parts else self._argument(expression.name)
        if expression.is_Atom:
            return float(expression) if expression.is_extended_real else math.nan
        if expression.is_Pow:
            base, power = jnp.asarray(self(expression.base), float), expression.exp
            if (whole := _whole(2 * power)) in (-1, 1):
                return jnp.sqrt(base) ** whole
            return base ** (self(power) if (whole := _whole(power)) is None else whole)
        if expression.is_Piecewise:
            return self._piecewise(expression.args)
        if expression.func not in _FUNCTIONS:
            raise InputError(f"The function {expression.func.__name__} is not supported.")
        return _FUNCTIONS[expression.func](*map(self, expression.args))

    def _piecewise(self, pieces: tuple[sp.Basic, ...]) -> Array:
        value: Any = math.nan
        is_open: Any = True
        for piece, condition in pieces:
            holds = self(condition)
            is_chosen = jnp.logical_and(is_open, holds)
            value = jnp.where(is_chosen, self.needed_if(is_chosen, piece), value)
            is_open = jnp.logical_and(is_open, jnp.logical_not(holds))
        return value
