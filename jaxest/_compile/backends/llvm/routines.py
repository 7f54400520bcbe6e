"""A large function that a program calls in several places, and whose code is made only once."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._compile.backends.llvm.arrays import Array, Arrays, Block, boxed, is_long, step_by
from jaxest._compile.backends.llvm.effort import effort_of
from jaxest._compile.backends.llvm.graph import Kind, Node, kind_of
from jaxest._compile.backends.llvm.modules import laid_out, modules_of
from jaxest._compile.backends.llvm.rules.calls import evaluate
from jaxest._compile.backends.llvm.rules.operation import Operation, rule

_LEAST_SIZE = 15_000
"""Operations. For fewer, passing everything through memory would slow each call noticeably."""


class _Routine(NamedTuple):
    """It takes the address of a frame: its operands, its results and its working memory."""

    name: str
    words: int
    results: list[list[Any]]
    """The entries of each; None for those in the frame."""


def _cell(graph: Arrays, frame: Block, place: int, kind: Kind) -> Block:
    address = graph.pure(None, step_by(8), frame.address, graph.node(place))
    return Block(address, frame.writes, kind, ())


def _put(graph: Arrays, frame: Block, first: int, arrays: Sequence[Any]) -> int:
    """Store the entries that are not known, and give the next place."""
    unknown = [node for array in arrays for node in array.flat if node.value is None]
    for place, node in enumerate(unknown, first):
        cell = _cell(graph, frame, place, node.kind)
        graph.store(cell, cell.address, node)
    return first + len(unknown)


def _taken(graph: Arrays, frame: Block, first: int, known: Any, variables: Any) -> list[Array]:
    places, moment = itertools.count(first), graph.effect(None, frame.writes)

    def entry(kind: Kind, value: Any) -> Node:
        if value is not None:
            return graph.constant(kind, value)
        return graph.load(kind, _cell(graph, frame, next(places), kind).address, moment)

    return [
        boxed([entry(kind_of(v.aval.dtype), value) for value in values], v.aval.shape)
        for values, v in zip(known, variables, strict=True)
    ]


def _known(arrays: Sequence[Any]) -> list[list[Any]]:
    return [[node.value for node in array.flat] for array in arrays]


def _made(caller: Arrays, equation: Any, known: list[list[Any]], first: int) -> _Routine:
    graph, name = Arrays(caller.identify), f"{caller.prefix}routine{len(caller.routines)}"
    graph.prefix, graph.callees = f"{name}.", caller.callees
    frame = graph.block_at(graph.argument("%frame"), kind_of(np.int64), ())
    graph.scratch = graph.pure(None, step_by(8), frame.address, after := graph.named(""))
    operands = _taken(graph, frame, 0, known, equation.invars)
    results = list(map(graph.short, evaluate(graph, equation.params["jaxpr"], operands)))
    frame = graph.block_at(frame.address, frame.kind, ())
    after.name = str(words := _put(graph, frame, first, results))
    lines = graph.needed_for([frame.writes])
    words += laid_out(graph) // 8
    caller.modules += modules_of(graph, lines, name)
    return _Routine(name, words, _known(results))


@rule("shared")
def _call(op: Operation) -> list[Array]:
    """One routine serves all the calls in which the same entries are known."""
    graph, equation, program = op.graph, op.equation, op.params["jaxpr"]
    shapes = [v.aval.shape for v in (*equation.invars, *equation.outvars)]
    if any(map(is_long, shapes)) or effort_of(graph, program).size < _LEAST_SIZE:
        return evaluate(graph, program, op.operands)
    operands = list(map(graph.short, op.operands))
    known = _known(operands)
    first, key = sum(values.count(None) for values in known), (graph.identify(program), repr(known))
    if key not in graph.routines:
        graph.routines[key] = _made(graph, equation, known, first)
    routine = graph.routines[key]
    frame = graph.allocate(kind_of(np.int64), (routine.words,))
    _put(graph, frame, 0, operands)
    call = graph.effect(f"call void @{routine.name}(ptr {{}})", frame.address, frame.writes)
    frame.writes.operands.append(call)
    return _taken(graph, frame, first, routine.results, equation.outvars)
