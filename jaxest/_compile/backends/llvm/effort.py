"""Whether a program suits scalar code, judged from its shapes before any of it is built."""

import math
from typing import Any, NamedTuple

from jaxest._compile.backends.llvm import libmvec
from jaxest._compile.backends.llvm.arrays import Arrays, is_long
from jaxest._compile.backends.llvm.graph import UnsuitedError
from jaxest._compile.backends.llvm.rules.calls import programs_in
from jaxest._compile.backends.llvm.rules.loops import is_unrolled, uses_of
from jaxest._compile.backends.llvm.rules.operation import RULES
from jaxest._compile.backends.llvm.scalars import LIBRARY
from jaxest._jax import Equation, Jaxpr, opened

_FREE = """
    broadcast_in_dim concatenate convert_element_type copy dynamic_slice iota optimization_barrier
    pad reshape rev slice split squeeze stack stop_gradient transpose unstack
""".split()
_FREE_SIZE, _SIZE_PER_EQUATION = 20_000, 80
"""Beyond this, XLA compiles sooner."""
_FREE_BULK, _MANY_EQUATIONS = 100_000, 1500
_MANY_CALLS, _CALL_COST = 8, 30
"""XLA has vector forms of functions such as tanh, where scalar code may have none."""
_USUAL_REPEATS = 2
"""Of a loop whose length is not known."""


class Effort(NamedTuple):
    equations: int
    """By which XLA's time to compile goes."""
    size: float
    """Scalar operations to compile, before any are shared or found to be zero."""
    work: float
    """How many of those are executed."""
    bulk: float
    """The operations on long arrays that are executed, for which XLA has vector instructions."""
    spared: float
    """The bulk that updates in place do without."""


def _operations(equation: Equation) -> int:
    size = max(v.aval.size for v in equation.outvars)
    if equation.primitive.name == "dot_general":
        axes = equation.params["dimension_numbers"][0][0]
        return 2 * size * math.prod(equation.invars[0].aval.shape[axis] for axis in axes)  # type: ignore[no-any-return]
    reads = equation.primitive.name.startswith(("reduce", "arg"))
    return equation.invars[0].aval.size if reads else size  # type: ignore[no-any-return]


def _in_lanes(equation: Equation) -> bool:
    aval = equation.outvars[0].aval
    is_served = libmvec.serves(equation.primitive.name, aval.dtype, aval.size)
    return is_served and not is_long(aval.shape)


def effort_of(graph: Arrays, program: Any) -> Effort:
    equations, size, work, bulk, spared = 0, 0.0, 0.0, 0.0, 0.0
    for equation in opened(program).eqns:
        name, parts = equation.primitive.name, programs_in(graph, equation)
        equations += 1
        for inner in (effort_of(graph, part) for part in parts):
            repeats = equation.params["length"] if name == "scan" else 1
            repeats = _USUAL_REPEATS if name == "while" else repeats
            equations += inner.equations
            size += inner.size * (repeats if name == "scan" and is_unrolled(graph, equation) else 1)
            work, bulk = work + repeats * inner.work, bulk + repeats * inner.bulk
            spared += repeats * inner.spared
        if parts or name in _FREE:
            continue
        if name not in RULES or not equation.outvars:
            raise UnsuitedError(name)
        count, read_whole = _operations(equation), [] if name == "gather" else equation.invars
        if name == "dynamic_update_slice":  # Unless in place, it copies the whole array.
            array, update = equation.invars[:2]
            in_place = list(uses_of(opened(program), array)) == ["update"]
            written = update.aval.size if in_place else count
            bulk, spared = bulk + written / 8, spared + (count - written) / 8
        elif name in LIBRARY and count >= _MANY_CALLS and not _in_lanes(equation):
            bulk += _CALL_COST * count
        elif any(is_long(v.aval.shape) for v in (*equation.outvars, *read_whole)):
            bulk += count
        else:
            size, work = size + count, work + count
    return Effort(equations, size, work, bulk, spared)


def check_effort(graph: Arrays, program: Jaxpr, is_whole: bool) -> Effort:
    """A program's effort, if it suits.

    A small part may lie in a loop, and gets less bulk. One that mostly updates a long array, as a
    sparse solve does, is several times faster as XLA's kernel.
    """
    effort = effort_of(graph, program)
    if effort.size > _FREE_SIZE + _SIZE_PER_EQUATION * effort.equations:
        raise UnsuitedError("too many operations")
    is_whole |= effort.equations > _MANY_EQUATIONS
    if effort.bulk > effort.work + (_FREE_BULK if is_whole else -effort.spared):
        raise UnsuitedError("long arrays")
    return effort
