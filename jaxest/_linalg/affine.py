"""Whether a function of `(..., t, x, u)` is `A x + g(t, u)`, read from its program."""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from jaxest._linalg.sparsity import MOVES

_SUMS = MOVES | {"add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy"}
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})


class _Degree(enum.IntEnum):
    CONSTANT = 0
    VARYING = 1
    """With the time or the inputs."""
    AFFINE = 2
    OTHER = 3


def is_affine(jaxpr: Any) -> bool:
    """`A` may depend on the leading arguments, and on nothing else."""
    point = [_Degree.VARYING, _Degree.AFFINE, _Degree.VARYING]
    leading = [_Degree.CONSTANT] * (len(jaxpr.invars) - len(point))
    return not jaxpr.effects and _Degree.OTHER not in _follow(jaxpr, leading + point)


def _follow(jaxpr: Any, arguments: Sequence[_Degree]) -> list[_Degree]:
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Degree]:
        literal, constant = jax.extend.core.Literal, _Degree.CONSTANT
        return [constant if isinstance(a, literal) else known.get(a, constant) for a in atoms]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        if equation.primitive.name == "jit":
            outputs = _follow(equation.params["jaxpr"].jaxpr, inputs)
        else:
            outputs = [_result(equation, inputs)] * len(equation.outvars)
        known |= zip(equation.outvars, outputs, strict=True)
    return read(jaxpr.outvars)


def _result(equation: Any, inputs: list[_Degree]) -> _Degree:
    name, highest = equation.primitive.name, max(inputs, default=_Degree.CONSTANT)
    if highest is not _Degree.AFFINE:
        return highest

    def is_real(atom: Any) -> bool:
        return bool(jnp.issubdtype(atom.aval.dtype, jnp.floating))

    if name in _SUMS:  # Indices and conditions have to be constant.
        pairs = zip(equation.invars, inputs, strict=True)
        linear = all(is_real(atom) or degree is _Degree.CONSTANT for atom, degree in pairs)
    elif name in _PRODUCTS:
        linear = min(inputs) is _Degree.CONSTANT
    else:
        linear = name == "div" and inputs[1] is _Degree.CONSTANT
    return highest if linear and all(map(is_real, equation.outvars)) else _Degree.OTHER
