"""Whether a function of `(..., t, x, u)` is `A x + g(t, u)`, read from its program."""

import enum

from jaxest._jax import MOVES, ClosedJaxpr, Equation, Program, is_real, walk

_SUMS = MOVES | {"add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy"}
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})


class _Degree(enum.IntEnum):
    CONSTANT = 0
    VARYING = 1
    """With the time or the inputs."""
    AFFINE = 2
    OTHER = 3


def is_affine(program: ClosedJaxpr) -> bool:
    """Whether it is. `A` may depend on the leading arguments, and on nothing else."""
    point = [_Degree.VARYING, _Degree.AFFINE, _Degree.VARYING]
    leading = [_Degree.CONSTANT] * (len(program.in_avals) - len(point))
    return not program.effects and _Degree.OTHER not in _follow(program, leading + point)


def _follow(program: Program, arguments: list[_Degree]) -> list[_Degree]:
    def apply(equation: Equation, inputs: list[_Degree]) -> list[_Degree]:
        if equation.primitive.name == "jit":
            return _follow(equation.params["jaxpr"], inputs)
        return [_result(equation, inputs)] * len(equation.outvars)

    return walk(program, arguments, apply, lambda *_: _Degree.CONSTANT)


def _result(equation: Equation, inputs: list[_Degree]) -> _Degree:
    name, highest = equation.primitive.name, max(inputs, default=_Degree.CONSTANT)
    if highest is not _Degree.AFFINE:
        return highest
    if name in _SUMS:  # Indices and conditions have to be constant.
        pairs = zip(equation.invars, inputs, strict=True)
        linear = all(is_real(atom) or degree is _Degree.CONSTANT for atom, degree in pairs)
    elif name in _PRODUCTS:
        linear = min(inputs) is _Degree.CONSTANT
    else:
        linear = name == "div" and inputs[1] is _Degree.CONSTANT
    return highest if linear and all(map(is_real, equation.outvars)) else _Degree.OTHER
