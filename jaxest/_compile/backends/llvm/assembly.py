"""A traced program as the text of LLVM modules, with one handler for XLA's foreign calls."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._compile.backends.llvm.arrays import Array, Arrays
from jaxest._compile.backends.llvm.graph import Node, UnsuitedError, kind_of
from jaxest._compile.backends.llvm.modules import laid_out, modules_of
from jaxest._compile.backends.llvm.rules.calls import constant_array, evaluate
from jaxest._compile.backends.llvm.rules.loops import uses_of
from jaxest._jax import Jaxpr, Var


class Assembly(NamedTuple):
    modules: list[str]
    """They can be compiled side by side. The first defines `handler`."""
    scratch: int
    """The bytes of working memory, which it takes as a last result."""


def _buffer(graph: Arrays, listed: str, place: int) -> Node:
    """The data of an XLA_FFI_Buffer."""
    address = graph.argument(listed)
    for offset in 8 * place, 24:
        address = graph.pure(None, f"getelementptr i8, ptr {{}}, i64 {offset}", address)
        address = graph.pure(None, "load ptr, ptr {}", address)
    return address


def _is_only_indexed(jaxpr: Jaxpr, variable: Var) -> bool:
    """Whether an array is only indexed, so that loading all its entries would be in vain."""
    uses = set(uses_of(jaxpr, variable)) if variable.aval.size > 1 else set()
    return "dynamic_slice" in uses and uses <= {"dynamic_slice", "slice", "while"}


def assemble(
    graph: Arrays, jaxpr: Jaxpr, constants: Mapping[Any, Any], operands: Sequence[Var]
) -> Assembly:
    """Each of the program's variables that no equation makes is a constant or an operand."""
    in_avals, out_avals = ([v.aval for v in side] for side in (operands, jaxpr.outvars))
    if any(not isinstance(x.dtype, np.dtype) or not x.dtype.itemsize for x in in_avals + out_avals):
        raise UnsuitedError("a type that XLA passes in another form")
    count = len(out_avals)
    graph.scratch = _buffer(graph, "%results", count)

    def block(listed: str, place: int, aval: Any) -> Any:
        return graph.block_at(_buffer(graph, listed, place), kind_of(aval.dtype), aval.shape)

    known: dict[Any, Array] = {}
    for place, variable in enumerate(operands):
        stored = graph.read(block("%operands", place, variable.aval))
        known[variable] = stored if _is_only_indexed(jaxpr, variable) else graph.fitting(stored)
    known |= {v: constant_array(graph, value, v) for v, value in constants.items()}
    results = evaluate(graph, jaxpr, known)
    blocks = [block("%results", *entry) for entry in enumerate(out_avals)]
    for target, result in zip(blocks, results, strict=True):
        graph.write(target, result)
    lines = graph.needed_for([target.writes for target in blocks])
    scratch = laid_out(graph)
    return Assembly(modules_of(graph, lines), scratch)
