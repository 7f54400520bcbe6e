"""Loops and branches."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxest._compile.backends.llvm.arrays import Array, Arrays, Block, Long, boxed, is_long, only
from jaxest._compile.backends.llvm.graph import Node, kind_of
from jaxest._compile.backends.llvm.records import Record
from jaxest._compile.backends.llvm.rules.calls import evaluate, programs_in
from jaxest._compile.backends.llvm.rules.operation import Operation, rule
from jaxest._jax import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Program,
    Var,
    jaxpr_as_fun,
    opened,
    program_of,
    scan_counts,
)

ROLLED = "jaxest_rolled"
"""The name of a scope whose scans gain nothing by known indices."""
_MOST_UNROLLED = 16


class _Carrier:
    """Takes arrays round a loop or out of a branch: short ones as nodes, the rest in memory."""

    def __init__(self, graph: Arrays, variables: Sequence[Var], body: Any = None) -> None:
        self._graph, self._shapes = graph, [v.aval.shape for v in variables]
        uses = [[] if body is None else list(uses_of(body.jaxpr, v)) for v in variables]
        self._in_place = [found == ["update"] for found in uses]
        self._blocks = [
            graph.allocate(kind_of(v.aval.dtype), v.aval.shape)
            if is_long(v.aval.shape) or (v.aval.size and "update" in found)
            else None
            for v, found in zip(variables, uses, strict=True)
        ]

    def pack(self, arrays: Sequence[Array]) -> list[Node]:
        """Everything is read before the first block is overwritten."""
        graph, nodes, copies = self._graph, [], []
        for array, block in zip(arrays, self._blocks, strict=True):
            source = array.block if isinstance(array, Long) else None
            if block is None:
                nodes += list(graph.short(array).flat)
            elif source is not block:
                is_own = source and any(b and b.address is source.address for b in self._blocks)
                is_safe = not isinstance(array, Long) or (source and not is_own)
                copies.append((block, array if is_safe else graph.stored(array, block.kind)))
        for block, array in copies:
            graph.write(block, array)
        return nodes

    def unpack(self, nodes: Sequence[Node], for_body: bool = False) -> list[Array]:
        for block, in_place in zip(self._blocks, self._in_place, strict=True):
            if block is not None:
                block.is_spent = in_place and for_body
        rest = iter(nodes)
        return [
            self._graph.read(block)
            if block
            else boxed(list(itertools.islice(rest, int(np.prod(shape)))), shape)
            for shape, block in zip(self._shapes, self._blocks, strict=True)
        ]


def uses_of(jaxpr: Jaxpr, variable: Var) -> Iterator[str]:
    """What is done with an array, in loops too. One that is used by index belongs in memory."""
    yield from ("result" for atom in jaxpr.outvars if atom is variable)
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        for place in (k for k, atom in enumerate(equation.invars) if atom is variable):
            if name == "jit":
                inner = equation.params["jaxpr"].jaxpr
                yield from uses_of(inner, inner.invars[place])
            elif name == "while" and place >= equation.params["cond_nconsts"]:
                inner = equation.params["body_jaxpr"].jaxpr
                yield name
                yield from uses_of(inner, inner.invars[place - equation.params["cond_nconsts"]])
            else:
                yield "update" if (name, place) == ("dynamic_update_slice", 0) else name


@rule("while")
def _while(op: Operation) -> list[Array]:
    graph, test, body = op.graph, op.params["cond_jaxpr"], op.params["body_jaxpr"]
    first = op.params["cond_nconsts"]
    second = first + op.params["body_nconsts"]
    if test.out_avals[0].shape:
        as_one = program_of(functools.partial(_in_step, op.params), op.equation)
        return evaluate(graph, as_one, op.operands)
    carrier = _Carrier(graph, body.jaxpr.invars[second - first :], body)

    def going(nodes: list[Node]) -> Node:
        return only(evaluate(graph, test, [*op.operands[:first], *carrier.unpack(nodes)])[0])

    def step(nodes: list[Node]) -> list[Node]:
        given = [*op.operands[first:second], *carrier.unpack(nodes, True)]
        return carrier.pack(evaluate(graph, body, given))

    return carrier.unpack(graph.loop(carrier.pack(op.operands[second:]), going, step))


def _in_step(params: Any, *operands: Any) -> Any:
    """A batch of loops as one, in which those that have ended stand still."""
    test, body = (jaxpr_as_fun(params[k]) for k in ("cond_jaxpr", "body_jaxpr"))
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]

    def step(carry: Any) -> Any:
        (going,), moved = test(*operands[:first], *carry), body(*operands[first:second], *carry)
        return [
            lax.select(lax.broadcast_in_dim(going, new.shape, range(going.ndim)), new, old)
            for new, old in zip(moved, carry, strict=True)
        ]

    start = list(operands[second:])
    return lax.while_loop(lambda carry: jnp.any(test(*operands[:first], *carry)[0]), step, start)


@rule("cond")
def _cond(op: Operation) -> list[Array]:
    graph, branches, index = op.graph, op.params["branches"], only(op.operands[0])
    if index.value is not None:
        return evaluate(graph, branches[int(index.value)], op.operands[1:])
    carrier = _Carrier(graph, op.equation.outvars)

    def case(branch: ClosedJaxpr) -> list[Node]:
        return carrier.pack(evaluate(graph, branch, op.operands[1:]))

    return carrier.unpack(graph.branch(index, [functools.partial(case, b) for b in branches]))


def _has_loops(graph: Arrays, program: Program) -> bool:
    for equation in opened(program).eqns:
        if (name := equation.primitive.name) == "scan":
            found = not is_unrolled(graph, equation)
        else:
            inner = programs_in(graph, equation)
            found = name == "while" or any(_has_loops(graph, part) for part in inner)
        if found:
            return True
    return False


def is_unrolled(graph: Arrays, scan: Equation) -> bool:
    """Whether to write a scan out. Known indices make stages and pivots far cheaper."""
    length, body = scan.params["length"], scan.params["jaxpr"]
    is_short = not any(is_long(variable.aval.shape) for variable in scan.outvars)
    gains = length <= _MOST_UNROLLED and ROLLED not in str(scan.source_info.name_stack)
    return not length or (gains and is_short and not _has_loops(graph, body))


def _row(graph: Arrays, rows: Long, place: Any) -> Array:
    return graph.fitting(Long(rows.shape[1:], rows.kind, lambda index: rows.at((place, *index))))


@rule("scan")
def _scan(op: Operation) -> list[Array]:
    graph, body, length = op.graph, op.params["jaxpr"], op.params["length"]
    first, count = scan_counts(op.equation)
    fixed, carry = op.operands[:first], list(op.operands[first : first + count])
    rows = [op.long(k) for k in range(first + count, len(op.operands))]
    wanted = [(v.aval.shape, kind_of(v.aval.dtype)) for v in op.equation.outvars[count:]]

    def step(place: Any, carry: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        results = evaluate(graph, body, [*fixed, *carry, *(_row(graph, x, place) for x in rows)])
        return results[:count], results[count:]

    if is_unrolled(graph, op.equation):
        stacks = [np.empty(shape, object) for shape, _ in wanted]
        for place in range(length)[:: -1 if op.params["reverse"] else 1]:
            carry, results = step(place, carry)
            for stack, result in zip(stacks, results, strict=True):
                stack[place, ...] = graph.short(result)
        return [*carry, *stacks]

    carrier = _Carrier(graph, body.jaxpr.invars[first : first + count], body)
    record, kept = Record(graph, length), list[Block | np.ndarray]()

    def repeated(counter: Node, nodes: list[Node]) -> list[Node]:
        place: Any = graph.moved(counter, -1, length - 1) if op.params["reverse"] else counter
        carry, results = step(place, carrier.unpack(nodes, True))
        for (shape, kind), result in zip(wanted, results, strict=True):
            if is_long(result.shape):
                kept.append(block := graph.allocate(kind, shape))
                x = graph.long(result, kind)
                single = Long((1, *x.shape), kind, lambda index, x=x: x.at(index[1:]))  # type: ignore[misc]
                graph.write(block, single, [place, *[0] * len(x.shape)])
            else:
                kept.append(record.keep(place, graph.short(result)))
        return carrier.pack(carry)

    carry = carrier.unpack(graph.count(length, repeated, carrier.pack(carry)))
    record.close()
    return carry + [
        graph.fitting(graph.read(x) if isinstance(x, Block) else record.column(x, kind))
        for x, (_, kind) in zip(kept, wanted, strict=True)
    ]
