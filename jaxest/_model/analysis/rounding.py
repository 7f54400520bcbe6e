"""Rates that cancel by construction, as `(1 + x) - 1` and `1 - exp(-x)` do, and their rounding.

Near zero such a rate is a staircase, whose steps owe nothing to the size of the state.
"""

import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxest._jax import (
    MOVES,
    Captured,
    Equation,
    Program,
    evaluate_equation,
    is_real,
    is_traced,
    walk,
)

_ROUNDED = frozenset({"add", "sub", "exp", "cos", "cosh", "logistic"})
_BY_NUMPY: dict[str, Callable[..., Any]] = {
    **{n: getattr(np, n) for n in "exp expm1 log log1p sqrt sin cos sinh cosh tanh abs".split()},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"pow": np.power, "square": np.square, "max": np.maximum, "min": np.minimum},
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}


class _Sample(NamedTuple):
    """An array's typical entry where time and state are zero, at arbitrary parameters."""

    value: float
    varies: bool = False


def _arbitrary(*seed: object) -> float:
    return 0.5 + zlib.crc32(repr(seed).encode()) / 2**32


def cancels(code: Captured) -> bool:
    """Whether a function of `(values, t, x, u)` takes away what it has added to a variable."""
    found = []

    def apply(equation: Equation, inputs: list[_Sample]) -> list[_Sample]:
        name, values = equation.primitive.name, [own.value for own in inputs]
        if name == "jit":
            return walk(equation.params["jaxpr"], inputs, apply, constant)
        if name in _BY_NUMPY:
            value = _BY_NUMPY[name](*values)
        elif name == "integer_pow":
            value = np.power(values[0], equation.params["y"])
        elif name in MOVES or name in ("convert_element_type", "copy", "select_n"):
            sizes = [atom.aval.size * is_real(atom) for atom in equation.invars]
            value = values[int(np.argmax(sizes))]
        else:
            value = _arbitrary(name, values)
        varies = any(own.varies for own in inputs)
        if varies and name in ("add", "sub", "log"):
            found.append(abs(value) < 1e-12 * abs(values[0]) < np.inf)
        return [_Sample(float(value), varies)] * len(equation.outvars)

    def constant(value: Any, _: object) -> _Sample:
        is_number = np.shape(value) == () and not is_traced(value)
        return _Sample(float(np.real(value)) if is_number else _arbitrary(np.shape(value)))

    fixed = [_Sample(_arbitrary(index)) for index in range(len(code.program.in_avals) - 2)]
    with np.errstate(all="ignore"):
        walk(code.program, [*fixed[1:], *[_Sample(0.0, True)] * 2, fixed[0]], apply, constant)
    return any(found)


def with_rounding(function: Callable[[Array], Array], x: Array) -> Callable[[Array, Array], Array]:
    """The function with a second argument: a share by which its sums and exponentials are off."""
    program = jax.make_jaxpr(function)(x)

    def run(program: Program, inputs: list[Array], share: Array, count: Iterator[int]) -> Any:
        def apply(equation: Equation, inputs: list[Array]) -> list[Array]:
            if (name := equation.primitive.name) == "jit":
                return run(equation.params["jaxpr"], inputs, share, count)
            results = evaluate_equation(equation, inputs)
            if name not in _ROUNDED or not is_real(equation.outvars[0]):
                return results
            error = (1 + next(count) * 0.618 % 1) * share.astype(results[0].dtype)
            return [results[0] + error * lax.stop_gradient(results[0])]

        return walk(program, inputs, apply, lambda value, _: value)

    return lambda x, share: run(program, [x], share, itertools.count())[0]
