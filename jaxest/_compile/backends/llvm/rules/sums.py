"""Reductions and matrix products."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxest._compile.backends.llvm.arrays import Array, Long, Shape, boxed, is_long
from jaxest._compile.backends.llvm.graph import Kind, Node, UnsuitedError, kind_of
from jaxest._compile.backends.llvm.rules.operation import Operation, rule

_MOST_TOGETHER = 48
_METHODS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "both", "or": "either"}


def _neutral(name: str, kind: Kind) -> float:
    if name in ("max", "min") and not kind.is_bool:
        if kind.is_float:
            return -math.inf if name == "max" else math.inf
        return np.iinfo(kind.dtype).min if name == "max" else np.iinfo(kind.dtype).max
    return {"prod": 1, "and": -1, "min": 1}.get(name, 0)


def _reduced(op: Operation, name: str, along: Shape, term: Callable[[Any, Any], Node]) -> Array:
    """Each entry combines `term(index, inner)` over all the inner indices."""
    graph, combine = op.graph, getattr(op.graph, _METHODS[name])
    # A long sum in single precision would lose its small terms.
    kind = kind_of(np.float64) if op.kind.is_float and is_long(along) else op.kind

    def entries(indices: Sequence[Any]) -> list[Node]:
        def add(inner: Any, totals: list[Node]) -> list[Node]:
            terms = (graph.convert(kind, term(index, inner)) for index in indices)
            return list(map(combine, totals, terms))

        looped = [is_long((length,)) for length in along]
        start = [graph.constant(kind, _neutral(name, kind))] * len(indices)
        return [graph.convert(op.kind, total) for total in graph.each(along, add, start, looped)]

    if not is_long(along):
        return op.entries(lambda index: entries([index])[0])
    if _in_one_loop(op):
        return boxed(entries(list(np.ndindex(op.shape))), op.shape)
    whole = Long(op.shape, op.kind, lambda index: entries([index])[0])
    return graph.fitting(graph.stored(whole, op.kind))


def _in_one_loop(op: Operation) -> bool:
    """Whether the sums are so few that one pass adds up all of them, side by side."""
    return math.prod(op.shape) <= _MOST_TOGETHER


def _merged(axes: Any, inner: Any, outer: Any) -> list[Any]:
    given, rest = dict(zip(axes, inner, strict=True)), iter(outer)
    return [given[a] if a in given else next(rest) for a in range(len(inner) + len(outer))]


@rule(*(f"reduce_{name}" for name in _METHODS))
def _reduce(op: Operation) -> Array:
    name, axes = op.equation.primitive.name.removeprefix("reduce_"), op.params["axes"]
    x: Any = op.operands[0]
    along = tuple(x.shape[axis] for axis in axes)
    if op.is_short and x.size:
        terms = np.moveaxis(x, axes, range(len(axes))).reshape(math.prod(along), *op.shape)
        if name == "sum":
            return op.graph.total(terms)
        return boxed(np.frompyfunc(getattr(op.graph, _METHODS[name]), 2, 1).reduce(terms))
    x = op.long()
    return _reduced(op, name, along, lambda index, inner: x.at(_merged(axes, inner, index)))


@rule("cumsum", "cumprod", "cummax", "cummin")
def _running(op: Operation) -> Array:
    combine = getattr(op.graph, _METHODS[op.equation.primitive.name.removeprefix("cum")])
    axis = op.params["axis"]
    turned = axis if op.params["reverse"] else ()
    x = np.flip(op.graph.short(op.operands[0]), turned)
    return np.flip(np.frompyfunc(combine, 2, 1).accumulate(x, axis), turned)


@rule("argmax", "argmin")
def _place_of_extreme(op: Operation) -> Array:
    graph, x, (axis,) = op.graph, op.long(), op.params["axes"]
    order = "gt" if op.equation.primitive.name == "argmax" else "lt"

    def entry(index: Any) -> Node:
        def better(inner: Any, best: list[Node]) -> list[Node]:
            """The first wins, and NaN beats every number."""
            value = x.at(_merged([axis], inner, index))
            is_nan = graph.compare("ne", value, value)
            wins = graph.either(graph.compare(order, value, best[0]), is_nan)
            wins = graph.both(wins, graph.compare("eq", best[0], best[0]))
            new = value, graph.convert(op.kind, graph.node(inner[0]))
            return [graph.where(wins, *pair) for pair in zip(new, best, strict=True)]

        start = [x.at(_merged([axis], [0], index)), graph.constant(op.kind, 0)]
        return graph.each((x.shape[axis],), better, start, [is_long((x.shape[axis],))])[1]

    return op.entries(entry)


@rule("dot_general")
def _dot(op: Operation) -> Array:
    graph, (summed, shared) = op.graph, op.params["dimension_numbers"]
    if any(x.aval.dtype != op.kind.dtype for x in op.equation.invars):
        raise UnsuitedError("a product in another type")
    shape = op.operands[0].shape
    along, count = tuple(shape[axis] for axis in summed[0]), len(shared[0])
    middle = len(shape) - len(along)
    if op.is_short and math.prod(along) and math.prod(op.shape):
        front = range(len(along) + count)
        left, right = (
            np.moveaxis(boxed(x), (*s, *c), front)
            for x, s, c in zip(op.operands, summed, shared, strict=True)
        )
        spare = (1,) * (len(op.shape) - middle)
        left = left.reshape(math.prod(along), *op.shape[:middle], *spare)
        spare = (1,) * (middle - count)
        right = right.reshape(math.prod(along), *op.shape[:count], *spare, *op.shape[middle:])
        return graph.total(graph.combined("mul", left, right))

    a, b = op.long(0), op.long(1)
    if is_long(along) and not _in_one_loop(op):  # Each entry is read several times.
        a, b = (x if x.block else graph.stored(x, op.kind) for x in (a, b))

    def term(index: Any, inner: Any) -> Node:
        fixed = *inner, *index[:count]
        left = a.at(_merged((*summed[0], *shared[0]), fixed, index[count:middle]))
        return graph.mul(left, b.at(_merged((*summed[1], *shared[1]), fixed, index[middle:])))

    return _reduced(op, "sum", along, term)
