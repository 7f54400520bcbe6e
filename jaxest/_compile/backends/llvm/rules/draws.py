"""JAX's random draws: Threefry (Salmon et al., 2011), with each key as one 64-bit word."""

import math
from typing import Any

import numpy as np

from jaxest._compile.backends.llvm.arrays import Array, Arrays, Place
from jaxest._compile.backends.llvm.graph import Node, UnsuitedError, kind_of
from jaxest._compile.backends.llvm.rules.operation import Operation, rule
from jaxest._jax import jax_option

_HALF, _WORD, _DOUBLE = kind_of(np.uint32), kind_of(np.uint64), kind_of(np.float64)
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def _halves(graph: Arrays, word: Node) -> tuple[Node, Node]:
    word = graph.convert(_WORD, word)
    high = graph.shift("lshr", word, graph.like(word, 32))
    return graph.convert(_HALF, high), graph.convert(_HALF, word)


def _joined(graph: Arrays, high: Node, low: Node) -> Node:
    shifted = graph.shift("shl", graph.convert(_WORD, high), graph.constant(_WORD, 32))
    return graph.either(shifted, graph.convert(_WORD, low))


def _threefry(graph: Arrays, key: Node, counter: Node) -> tuple[Node, Node]:
    first, second = _halves(graph, key)
    keys = first, second, graph.xor(graph.xor(first, second), graph.like(first, _PARITY))
    a, b = map(graph.add, _halves(graph, counter), keys)
    for lap in range(1, 6):
        for bits in _ROTATIONS[(lap - 1) % 2]:
            a = graph.add(a, b)
            b = graph.xor(a, graph.intrinsic("fshl", b, b, graph.like(b, bits)))
        a = graph.add(a, keys[lap % 3])
        b = graph.add(graph.add(b, keys[(lap + 1) % 3]), graph.like(b, lap))
    return a, b


@rule("random_wrap")
def _wrap(op: Operation) -> Array:
    data = op.long()
    return op.entries(lambda index: _joined(op.graph, *(data.at((*index, k)) for k in (0, 1))))


@rule("random_unwrap")
def _unwrap(op: Operation) -> Array:
    graph, keys = op.graph, op.long()
    return op.entries(lambda i: graph.select(graph.node(i[-1]), *_halves(graph, keys.at(i[:-1]))))


@rule("random_fold_in")
def _fold_in(op: Operation) -> Array:
    return op.entrywise(lambda key, data: _joined(op.graph, *_threefry(op.graph, key, data)))


@rule("random_split", "random_bits")
def _bits(op: Operation) -> Array:
    """Random bits, each entry from its place in the array, as JAX's default setting has it."""
    graph, keys, is_default = op.graph, op.long(), jax_option("threefry_partitionable")
    if not is_default or len(op.equation.outvars) > 1 or op.kind not in (_HALF, _WORD):
        raise UnsuitedError("another kind of draw")

    def entry(index: Any) -> Node:
        counter: Place = 0
        for place, length in list(zip(index, op.shape, strict=True))[len(keys.shape) :]:
            counter = graph.moved(counter, length, place)
        halves = _threefry(graph, keys.at(index[: len(keys.shape)]), graph.node(counter))
        return _joined(graph, *halves) if op.kind is _WORD else graph.xor(*halves)

    return op.entries(entry)


def _inverse_erf(graph: Arrays, x: Node) -> Node:
    """Winitzki's approximation, and two steps of a series that is right to the fourth order."""
    add, sub, mul = graph.add, graph.sub, graph.mul

    def number(value: float) -> Node:
        return graph.constant(_DOUBLE, value)

    size = graph.abs(graph.convert(_DOUBLE, x))
    rest = sub(number(1), size)
    logarithm = graph.library("log", mul(rest, add(number(1), size)))
    middle = add(number(2 / (math.pi * 0.147)), mul(logarithm, number(0.5)))
    square = graph.intrinsic("sqrt", sub(mul(middle, middle), mul(logarithm, number(1 / 0.147))))
    root = graph.intrinsic("sqrt", graph.abs(sub(square, middle)))
    is_small = graph.compare("lt", size, number(1e-4))
    for _ in range(2):
        near = [lambda root=root: [sub(size, graph.library("erf", root))]]
        far = [lambda root=root: [sub(graph.library("erfc", root), rest)]]
        miss = graph.branch(graph.compare("lt", size, number(0.5)), far + near)[0]
        square = mul(root, root)
        step = mul(mul(miss, number(math.sqrt(math.pi) / 2)), graph.library("exp", square))
        third = mul(step, add(number(1 / 3), mul(square, number(4 / 3))))
        root = add(root, mul(step, add(number(1), mul(step, add(root, third)))))
    linear = mul(size, number(math.sqrt(math.pi) / 2))
    root = graph.where(is_small, add(linear, mul(graph.power(linear, 3), number(1 / 3))), root)
    root = graph.where(graph.compare("eq", rest, number(0)), number(math.inf), root)
    return mul(graph.sign(x), graph.convert(x.kind, root))


@rule("erf_inv")
def _erf_inv(op: Operation) -> Array:
    return op.entrywise(lambda x: _inverse_erf(op.graph, x))
