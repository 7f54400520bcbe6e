"""Operations that only make or move entries."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxest._compile.backends.llvm.arrays import Array, Block, Long, Place, Shape, boxed, only
from jaxest._compile.backends.llvm.graph import Node, kind_of
from jaxest._compile.backends.llvm.rules.operation import Operation, rule

_MOST_CHOSEN = 3
"""Parts of a long array among which each entry is chosen. More are copied into place."""


@rule("stop_gradient", "copy", "optimization_barrier")
def _same(op: Operation) -> list[Array]:
    return list(op.operands)


@rule("iota")
def _iota(op: Operation) -> Array:
    graph, axis = op.graph, op.params["dimension"]
    return op.entries(lambda index: graph.convert(op.kind, graph.node(index[axis])))


@rule("empty", "empty2")
def _empty(op: Operation) -> Array:
    return op.entries(lambda _: op.graph.constant(op.kind, 0))


@rule("broadcast_in_dim")
def _broadcast(op: Operation) -> Array:
    (x,), axes = op.operands, op.params["broadcast_dimensions"]
    lengths = dict(zip(axes, x.shape, strict=True))
    if not op.is_short:
        return op.moved(lambda index: [index[a] if n > 1 else 0 for a, n in lengths.items()])
    ordered = boxed(x).transpose(np.argsort(axes)) if len(axes) > 1 else boxed(x)
    spread = ordered.reshape([lengths.get(axis, 1) for axis in range(len(op.shape))])
    return spread if spread.shape == op.shape else np.broadcast_to(spread, op.shape)


def _transposed(op: Operation, order: Sequence[int]) -> Array:
    x, back = op.operands[0], np.argsort(order)
    if not isinstance(x, Long):
        return x.transpose(order)
    return op.moved(lambda index: [index[k] for k in back], tuple(x.shape[k] for k in order))


@rule("transpose")
def _transpose(op: Operation) -> Array:
    return _transposed(op, op.params["permutation"])


@rule("rev")
def _reverse(op: Operation) -> Array:
    def source(index: Any) -> list[Place]:
        return [
            op.graph.moved(i, -1, op.shape[axis] - 1) if axis in op.params["dimensions"] else i
            for axis, i in enumerate(index)
        ]

    return op.moved(source)


@rule("reshape", "squeeze")
def _reshape(op: Operation) -> Array:
    graph, x = op.graph, op.operands[0]
    if op.equation.primitive.name == "reshape" and op.params["dimensions"] is not None:
        x = _transposed(op, op.params["dimensions"])
    if not isinstance(x, Long):
        return x.reshape(op.shape)
    old, new = ([axis for axis, n in enumerate(shape) if n != 1] for shape in (x.shape, op.shape))
    if [x.shape[axis] for axis in old] != [op.shape[axis] for axis in new]:
        block = x.block or graph.stored(x, op.kind).block
        assert block is not None
        return graph.fitting(graph.read(Block(block.address, block.writes, op.kind, op.shape)))
    places = dict(zip(old, new, strict=True))
    source = [places.get(axis) for axis in range(len(x.shape))]
    return op.entries(lambda index: x.at([0 if k is None else index[k] for k in source]))


def _window(op: Operation, corner: Sequence[Place], shape: Shape, steps: Any = None) -> Array:
    x: Any = op.operands[0]
    steps = steps or (1,) * len(shape)
    if not isinstance(x, Long) and all(isinstance(place, int) for place in corner):
        spans: Any = zip(corner, shape, steps, strict=True)
        return boxed(x[(*(slice(start, start + n * step, step) for start, n, step in spans), ...)])
    return op.moved(lambda index: list(map(op.graph.moved, index, steps, corner)), shape)


@rule("slice")
def _slice(op: Operation) -> Array:
    corner, steps = op.params["start_indices"], op.params["strides"]
    return _window(op, list(map(int, corner)), op.shape, steps and list(map(int, steps)))


@rule("split")
def _split(op: Operation) -> list[Array]:
    axis, starts = op.params["axis"], itertools.accumulate(op.params["sizes"], initial=0)
    return [
        _window(op, [int(start) * (a == axis) for a in range(len(op.shape))], part.aval.shape)
        for start, part in zip(starts, op.equation.outvars, strict=False)
    ]


@rule("unstack")
def _unstack(op: Operation) -> list[Array]:
    axis = op.params["axis"]
    return [
        op.moved(lambda index, k=k: (*index[:axis], k, *index[axis:]))  # type: ignore[misc]
        for k in range(len(op.equation.outvars))
    ]


def _corner(op: Operation, starts: Sequence[np.ndarray], shape: Shape) -> list[Place]:
    room = (whole - part for whole, part in zip(op.operands[0].shape, shape, strict=True))
    return list(map(op.graph.within, (op.graph.place(only(start)) for start in starts), room))


@rule("dynamic_slice")
def _dynamic_slice(op: Operation) -> Array:
    return _window(op, _corner(op, op.operands[1:], op.shape), op.shape)


@rule("dynamic_update_slice")
def _dynamic_update(op: Operation) -> Array:
    whole, part, *starts = op.operands
    corner: Any = _corner(op, starts, part.shape)
    if op.is_short and all(isinstance(place, int) for place in corner):
        result: Any = whole.copy()
        result[(*(slice(at, at + n) for at, n in zip(corner, part.shape, strict=True)), ...)] = part
        return result
    block = whole.block if isinstance(whole, Long) else None
    if block is not None and block.is_spent:
        block.is_spent = False
    else:
        op.graph.write(block := op.graph.allocate(op.kind, op.shape), whole)
    op.graph.write(block, part, corner)
    return op.graph.read(block)


def _inset(op: Operation, x: Long, index: Any, axis: int, start: int, other: Any) -> Node:
    """`x.at(index)` counted from `start` along an axis, or `other()` beyond its end."""
    graph, last = op.graph, x.shape[axis] - 1
    place = graph.moved(index[axis], 1, -start)
    inside = graph.compare("le", graph.node(place), graph.node(last))
    if inside.value is False:
        return other()  # type: ignore[no-any-return]
    own = x.at((*index[:axis], graph.within(place, last), *index[axis + 1 :]))
    return own if inside.value else graph.where(inside, own, other())


@rule("concatenate")
def _concatenate(op: Operation) -> Array:
    axis = op.params["dimension"]
    if Long not in map(type, op.operands):
        return np.concatenate(op.operands, axis)
    parts = [op.long(k) for k, part in enumerate(op.operands) if part.shape[axis]]
    if len(parts) == 1:
        return op.graph.fitting(parts[0])
    if len(parts) > _MOST_CHOSEN:
        block, corner = op.graph.allocate(op.kind, op.shape), [0] * len(op.shape)
        for part in (part for part in op.operands if part.shape[axis]):
            op.graph.write(block, part, corner)
            corner[axis] += part.shape[axis]
        return op.graph.fitting(op.graph.read(block))

    def entry(index: Any, k: int = 0, start: int = 0) -> Node:
        if k == len(parts) - 1:
            last = parts[k].shape[axis] - 1
            place = op.graph.within(op.graph.moved(index[axis], 1, -start), last)
            return parts[k].at((*index[:axis], place, *index[axis + 1 :]))
        rest = functools.partial(entry, index, k + 1, start + parts[k].shape[axis])
        return _inset(op, parts[k], index, axis, start, rest)

    return op.entries(entry)


@rule("stack")
def _stack(op: Operation) -> Array:
    axis = op.params["axis"]
    if Long not in map(type, op.operands):
        return np.stack(op.operands, axis)
    parts = np.empty(len(op.operands), object)
    parts[:] = [op.long(k).at for k in range(len(parts))]

    def entry(index: Any) -> Node:
        rest = *index[:axis], *index[axis + 1 :]
        return op.graph.chosen(parts, [index[axis]], lambda at: at(rest))

    return op.entries(entry)


@rule("tile")
def _tile(op: Operation) -> Array:
    return np.tile(op.graph.short(op.operands[0]), op.params["reps"])


@rule("pad")
def _pad(op: Operation) -> Array:
    graph, x, fill = op.graph, op.long(), only(op.operands[1])

    def entry(index: Any) -> Node:
        inside, source = graph.constant(kind_of(bool), 0 not in x.shape), []
        for i, n, (low, _, gap) in zip(index, x.shape, op.params["padding_config"], strict=True):
            place = graph.moved(i, 1, -int(low))
            near = graph.within(place, max(n - 1, 0) * int(gap + 1))
            if gap:
                near = graph.place(graph.div(graph.node(near), graph.node(int(gap + 1))))
            if (back := graph.moved(near, int(gap + 1), 0)) != place:
                is_entry = graph.compare("eq", graph.node(back), graph.node(place))
                inside = graph.both(inside, is_entry)
            source.append(near)
        return fill if inside.value is False else graph.where(inside, x.at(source), fill)

    config = op.params["padding_config"]
    if not op.is_short or any(min(low, high) < 0 for low, high, _ in config):
        return op.entries(entry)
    result: Any = np.full(op.shape, fill, object)
    spans = zip(config, x.shape, strict=True)
    places = (slice(a, a + n * (gap + 1), gap + 1) for (a, _, gap), n in spans)
    result[(*places, ...)] = op.operands[0]
    return result
