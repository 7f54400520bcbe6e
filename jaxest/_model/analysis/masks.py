"""Masks: factors whose zeros hide whatever they multiply, NaN and infinity included.

A mask is a condition taken as a number, as in `(x > 0) * sqrt(x)`, or an array with constant zeros,
as in `orders @ log(c)`. Each back end would drop some such products and compute the others. Here
they become explicit choices, so that a model means the same on every platform.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxest._jax import (
    MOVES,
    AnyArray,
    Atom,
    ClosedJaxpr,
    Equation,
    Literal,
    Tracer,
    evaluate_equation,
    is_real,
    unrolled,
    walk,
)

_FINITE = MOVES.union(
    """
    abs add add_any and atan clamp convert_element_type copy cos dot_general eq erf ge gt iota le
    logistic lt max min mul ne neg not or select_n sign sin square stop_gradient sub tanh
""".split()
)
"""Operations that keep numbers of any usual size finite."""
_ZERO_WHERE_ALL_ARE = MOVES | {"add", "convert_element_type", "copy", "stop_gradient"}
_MOST_ROUNDS = 16
_LARGEST_MATRIX = 48 * 48
"""Entries. A larger one is left to the matrix routines, which pass NaN on."""


class _Value(NamedTuple):
    array: Any
    """None in a survey, which only looks for products to rewrite."""
    support: Callable[[], Any] | None = None
    """For a mask: makes an array like it that is positive except at its zeros."""
    is_finite: bool = True
    is_constant: bool = False


def _constant(value: ArrayLike, _: Atom) -> _Value:
    if isinstance(value, Tracer) or not jnp.issubdtype(jnp.result_type(value), jnp.number):
        return _Value(value, is_constant=not isinstance(value, Tracer))
    numbers = np.asarray(value)
    support = None if numbers.all() else lambda: (numbers != 0).astype(numbers.dtype)
    return _Value(value, support, bool(np.isfinite(numbers).all()), True)


def _support(value: _Value, atom: Any) -> Any:
    return value.support() if value.support else jnp.ones(atom.aval.shape, atom.aval.dtype)


class _Walk:
    def __init__(self, is_survey: bool) -> None:
        self.is_survey, self.has_masks = is_survey, False

    def run(self, closed: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        return walk(closed, arguments, self._apply, _constant)

    def _apply(self, equation: Equation, inputs: list[_Value]) -> list[_Value]:
        name, arrays = equation.primitive.name, [value.array for value in inputs]
        is_finite = all(value.is_finite for value in inputs) and _stays_finite(equation)
        if (inner := _inner_program(equation, inputs)) is not None:
            survey = _Walk(is_survey=True)
            results = survey.run(inner, inputs)
            self.has_masks |= survey.has_masks
            if self.is_survey:
                return results
            if survey.has_masks or any(result.support for result in results):
                return self.run(inner, inputs)
            is_finite = all(result.is_finite for result in results)
        if name == "mul" and any(_is_written_zero(atom) for atom in equation.invars):
            inputs = [value._replace(support=None) for value in inputs]
        hides = _hides(equation, inputs)
        self.has_masks |= hides
        if self.is_survey:
            outputs: Sequence[Any] = [None] * len(equation.outvars)
        else:
            outputs = [_masked(equation, inputs)] if hides else evaluate_equation(equation, arrays)
        supports = _supports(equation, inputs)
        is_constant = all(value.is_constant for value in inputs)
        return [
            _Value(x, supports and functools.partial(_part, supports, k), is_finite, is_constant)
            for k, x in enumerate(outputs)
        ]


def _inner_program(equation: Equation, inputs: list[_Value]) -> ClosedJaxpr | None:
    """That of a call, or of a short loop into which a mask goes, as in `polyval`."""
    if equation.primitive.name == "jit":
        return equation.params["jaxpr"]
    is_short = equation.primitive.name == "scan" and 0 < equation.params["length"] <= _MOST_ROUNDS
    meet = any(value.support for value in inputs) and not all(value.is_finite for value in inputs)
    return unrolled(equation) if is_short and meet else None


def _part(supports: Callable[[], Sequence[Any]], index: int) -> Array:
    return jnp.abs(supports()[index])


def _is_written_zero(atom: Atom) -> bool:
    """Whether it is the zero of `0 * x`, which is there to pass NaN on."""
    return isinstance(atom, Literal) and np.array_equal(atom.val, 0)


def _stays_finite(equation: Equation) -> bool:
    name = equation.primitive.name
    if name == "div":
        return isinstance(equation.invars[1], Literal)
    return bool(equation.params["y"] >= 0) if name == "integer_pow" else name in _FINITE


def _supports(equation: Equation, inputs: list[_Value]) -> Callable[[], Sequence[Any]] | None:
    """The supports of the results, if they are masks."""
    name, pairs = equation.primitive.name, list(zip(inputs, equation.invars, strict=True))
    if name == "convert_element_type" and equation.invars[0].aval.dtype == bool:
        return lambda: evaluate_equation(equation, [inputs[0].array])
    masks = [value.support is not None for value in inputs]
    if masks[:1] == [True] and name in ("neg", "abs", "div") and _stays_finite(equation):
        return lambda: [_support(*pairs[0])]
    if name == "mul" and any(masks):
        return functools.cache(lambda: [lax.mul(*(_support(*pair) for pair in pairs))])
    is_fixed_choice = name == "select_n" and inputs[0].is_constant
    is_conversion = name == "convert_element_type"
    if is_conversion and not is_real(equation.outvars[0]):
        return None
    if (is_fixed_choice or name in _ZERO_WHERE_ALL_ARE) and (all if name == "add" else any)(masks):
        moved = [is_conversion or is_real(atom) for atom in equation.invars]
        if any(mask and own for mask, own in zip(masks, moved, strict=True)):

            def operands() -> list[Array]:
                marked = zip(pairs, moved, strict=True)
                return [_support(*pair) if own else pair[0].array for pair, own in marked]

            return functools.cache(lambda: evaluate_equation(equation, operands()))
    return None


def _hides(equation: Equation, inputs: list[_Value]) -> bool:
    """Whether it is a product of a mask and something that may not be finite."""
    name = equation.primitive.name
    if name not in ("mul", "dot_general") or not all(map(is_real, equation.invars)):
        return False
    if name == "dot_general" and max(x.aval.size for x in equation.invars) > _LARGEST_MATRIX:
        return False
    return any(mask.support and not other.is_finite for mask, other in (inputs, inputs[::-1]))


def _masked(equation: Equation, inputs: list[_Value]) -> Array:
    """The product, in which a mask's zero meets a zero in place of the other factor."""
    spread = _terms(equation)

    def factor(side: int) -> Any:
        x, hidden = spread(side, inputs[side].array), inputs[1 - side].support
        return x if hidden is None else jnp.where(spread(1 - side, hidden()) != 0, x, 0)

    terms = lax.mul(factor(0), factor(1))
    return jnp.sum(terms, axis=tuple(range(equation.outvars[0].aval.ndim, terms.ndim)))


def _terms(equation: Equation) -> Callable[[int, Any], Any]:
    """Spreads either factor over the result's axes, followed by those that are summed."""
    result, shapes = equation.outvars[0].aval, [atom.aval.shape for atom in equation.invars]
    if equation.primitive.name == "mul":
        return lambda _, x: jnp.broadcast_to(jnp.asarray(x, result.dtype), result.shape)
    summed, shared = equation.params["dimension_numbers"]
    whole = (*result.shape, *(shapes[0][axis] for axis in summed[0]))

    def spread(side: int, x: AnyArray) -> Any:
        free = [a for a in range(len(shapes[side])) if a not in (*summed[side], *shared[side])]
        first = len(result.shape) - len(free) if side else len(shared[side])
        places = *range(len(shared[side])), *range(first, first + len(free))
        x = jnp.transpose(jnp.asarray(x, result.dtype), (*shared[side], *free, *summed[side]))
        return lax.broadcast_in_dim(x, whole, (*places, *range(len(result.shape), len(whole))))

    return spread


def has_masks(closed: ClosedJaxpr) -> bool:
    """Whether a program has a product that `masked` would rewrite."""
    survey = _Walk(is_survey=True)
    survey.run(closed, [_Value(None)] * len(closed.in_avals))
    return survey.has_masks


def masked(function: Callable[..., Any], *args: Any) -> PyTree:
    """`function(*args)`, with its masks made explicit."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = _Walk(is_survey=False).run(closed, list(map(_Value, jax.tree.leaves(args))))
    return jax.tree.unflatten(jax.tree.structure(shapes), [value.array for value in results])
