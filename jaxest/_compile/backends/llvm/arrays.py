"""Arrays of nodes. A short one is a NumPy array of them, and a long one a rule for any entry."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._compile.backends.llvm.graph import (
    BOOL,
    INDEX,
    Kind,
    Node,
    Scope,
    UnsuitedError,
    kind_of,
)
from jaxest._compile.backends.llvm.vectors import Vectors

_LONGEST_SHORT = 48
_LOOPED = 16
"""The length from which an axis of a long array is gone through by a loop."""
_MOST_SELECTED, _MOST_ENTRIES, _LARGEST_TABLE = 8, 20_000, 200_000

Place = int | Node
"""An index, known or not. It is always within its axis."""
Shape = tuple[int, ...]


def is_long(shape: Shape) -> bool:
    return max(shape, default=0) > _LONGEST_SHORT and 0 not in shape


def boxed(nodes: Any, shape: Shape | None = None) -> np.ndarray:
    array = np.asarray(nodes, object)
    return array if shape is None else array.reshape(shape)


def only(array: Any) -> Node:
    """The entry of an array without axes."""
    return array[()]  # type: ignore[no-any-return]


class Block:
    """A part of the memory. Its writes are needed only if something that is needed reads it."""

    def __init__(self, address: Node, writes: Node, kind: Kind, shape: Shape) -> None:
        self.address, self.writes, self.kind, self.shape = address, writes, kind, shape
        self.bytes = kind.size * math.prod(shape)
        self.is_spent = False
        """Whether the one operation that takes it may overwrite it."""


class Long(NamedTuple):
    shape: Shape
    kind: Kind
    at: Callable[[Sequence[Place]], Node]
    block: Block | None = None
    """Where it lies, if it does so whole and in order."""


Array = np.ndarray | Long


class Arrays(Vectors):
    scratch: Node
    """The address of the working memory, which the assembly gives."""

    def __init__(self) -> None:
        super().__init__()
        self.blocks: list[Block] = []
        """Those in the scratch memory. Each gets its address when the code is written out."""
        self.records: list[Callable[[], tuple[Node, int]]] = []
        """For each scan's record there, what gives its address and its final size."""
        self.tables: list[tuple[Node, bytes]] = []
        """Constants in memory."""
        self.callees: dict[int, Any] = {}
        """By the identity of an equation: the program that it stands for, and itself."""

    def node(self, place: Place) -> Node:
        return self.constant(INDEX, place) if isinstance(place, int) else place

    def place(self, node: Node) -> Place:
        return self.convert(INDEX, node) if node.value is None else int(node.value)

    def moved(self, place: Place, times: int, plus: Place) -> Place:
        if isinstance(place, int) and isinstance(plus, int):
            return place * times + plus
        return self.place(self.add(self.mul(self.node(place), self.node(times)), self.node(plus)))

    def within(self, place: Place, last: int) -> Place:
        if isinstance(place, int):
            return min(max(place, 0), last)
        return self.place(self.clamp(self.node(0), place, self.node(last))) if last else 0

    def constants(self, values: Any, kind: Kind) -> Array:
        values = np.asarray(values, kind.dtype)
        if not is_long(values.shape):
            if values.size > _MOST_ENTRIES:
                raise UnsuitedError("a large constant")
            return boxed([self.constant(kind, x) for x in values.ravel().tolist()], values.shape)
        stored = self._table(values, kind)

        def at(index: Any) -> Node:
            known = all(isinstance(i, int) for i in index)
            return self.constant(kind, values[tuple(index)].item()) if known else stored.at(index)

        return Long(values.shape, kind, at)

    def _table(self, values: np.ndarray, kind: Kind) -> Long:
        if values.size > _LARGEST_TABLE:
            raise UnsuitedError("a large constant")
        address = self.named(f"@table{len(self.tables)}")
        self.tables.append((address, values.tobytes()))
        with self.back_in(self.root):
            return self.read(self.block_at(address, kind, values.shape))

    def block_at(self, address: Node, kind: Kind, shape: Shape) -> Block:
        return Block(address, Node(None, None, [], self.root, ""), kind, shape)

    def allocate(self, kind: Kind, shape: Shape) -> Block:
        self.blocks.append(block := self.block_at(self.scratch_address(), kind, shape))
        return block

    def scratch_address(self) -> Node:
        with self.back_in(self.root):
            return self.pure(None, step_by(1), self.scratch, self.named(""))

    def _address(self, block: Block, index: Sequence[Place]) -> Node:
        """An entry's address. The known part comes last, for the processor to add."""
        address, known, stride = block.address, 0, block.kind.size
        for place, length in zip(index[::-1], block.shape[::-1], strict=True):
            if isinstance(place, int):
                known += place * stride
            else:
                address = self.pure(None, step_by(stride), address, place)
            stride *= length
        return self.pure(None, step_by(1), address, self.node(known)) if known else address

    def load(self, kind: Kind, address: Node, moment: Node) -> Node:
        stored = kind_of(np.uint8) if kind is BOOL else kind
        value = self.pure(stored, f"load {kind.stored}, ptr {{}}", address, moment)
        return self.convert(kind, value)

    def store(self, block: Block, address: Node, value: Node) -> None:
        if value.kind is BOOL:
            value = self.convert(kind_of(np.uint8), value)
        text = f"store {block.kind.stored} {{}}, ptr {{}}"
        block.writes.operands.append(self.effect(text, value, address))

    def read(self, block: Block) -> Long:
        """What has been written so far. No load of it can move ahead of this point."""
        moment = self.effect(None, block.writes)

        def at(index: Sequence[Place]) -> Node:
            return self.load(block.kind, self._address(block, index), moment)

        return Long(block.shape, block.kind, at, block)

    def write(self, block: Block, array: Array, corner: Sequence[Place] | None = None) -> None:
        if isinstance(array, Long) and array.block is not None and corner is None:
            text = f"call void @llvm.memcpy.p0.p0.i64(ptr {{}}, ptr {{}}, i64 {block.bytes}, i1 0)"
            copy = self.effect(text, block.address, array.block.address, array.block.writes)
            block.writes.operands.append(copy)
            return
        source = self.long(array, block.kind)

        def put(index: Sequence[Place], nothing: list[Node]) -> list[Node]:
            value = source.at(index)
            if corner is not None:
                index = [self.moved(i, 1, c) for i, c in zip(index, corner, strict=True)]
            self.store(block, self._address(block, index), value)
            return nothing

        looped = None
        if not isinstance(array, Long):  # Only where its entries repeat.
            strides = zip(array.shape, array.strides, strict=True)
            looped = [length >= _LOOPED and not stride for length, stride in strides]
        self.each(array.shape, put, [], looped)

    def stored(self, array: Array, kind: Kind) -> Long:
        self.write(block := self.allocate(kind, array.shape), array)
        return self.read(block)

    def each(
        self,
        shape: Shape,
        body: Callable[[Any, list[Node]], list[Node]],
        carried: list[Node],
        looped: Sequence[bool] | None = None,
        outer: tuple[Place, ...] = (),
    ) -> list[Node]:
        """`carried = body(index, carried)` for every index."""
        if len(outer) == len(shape):
            return body(outer, carried)
        length = shape[len(outer)]

        def step(place: Place, carried: list[Node]) -> list[Node]:
            return self.each(shape, body, carried, looped, (*outer, place))

        if length >= _LOOPED if looped is None else looped[len(outer)]:
            return self.count(length, step, carried)
        for place in range(length):
            carried = step(place, carried)
        return carried

    def count(
        self,
        length: int,
        step: Callable[[Node, list[Node]], Sequence[Node]],
        carried: Sequence[Node],
    ) -> list[Node]:
        assert length > 0, "loads are moved out of the loop, so it must run"
        return self.loop(
            [self.node(0), *carried],
            lambda now: self.compare("lt", now[0], self.node(length)),
            lambda now: [self.add(now[0], self.node(1)), *step(now[0], now[1:])],
        )[1:]

    def short(self, array: Array) -> np.ndarray:
        if not isinstance(array, Long):
            return array
        if math.prod(array.shape) > _MOST_ENTRIES:
            raise UnsuitedError("a large array")
        indices = itertools.product(*map(range, array.shape))
        return boxed(list(map(array.at, indices)), array.shape)

    def fitting(self, array: Array) -> Array:
        """The array in the form that suits its shape."""
        return array if is_long(array.shape) else self.short(array)

    def computed(self, shape: Shape, kind: Kind, entry: Callable[[Any], Node]) -> Array:
        """An array whose entries are worked out where they are used, once in each place."""
        known: dict[tuple[Place, ...], Node] = {}

        def at(index: Sequence[Place]) -> Node:
            if (node := known.get(key := tuple(index))) is None or not node.scope.is_open:
                node = known[key] = entry(key)
            return node

        return self.fitting(Long(shape, kind, at))

    def long(self, array: Array, kind: Kind) -> Long:
        """The array as a rule. An entry at an unknown place is chosen among a few, or loaded."""
        if isinstance(array, Long):
            return array
        distinct = array[(*(slice(None) if step else slice(1) for step in array.strides), ...)]
        floor, spilled = self.scope.floor, list[Long]()

        def at(index: Sequence[Place]) -> Node:
            index = [i if n > 1 else 0 for i, n in zip(index, distinct.shape, strict=True)]
            unknown = (n for i, n in zip(index, distinct.shape, strict=True) if isinstance(i, Node))
            if math.prod(unknown) <= _MOST_SELECTED:
                return self.chosen(distinct, index, lambda node: node)
            if not spilled:
                spilled.append(self._spill(distinct, kind, floor))
            return spilled[0].at(index)

        return Long(array.shape, kind, at)

    def _spill(self, array: np.ndarray, kind: Kind, floor: Scope) -> Long:
        values = [node.value for node in array.flat]
        if None not in values:
            return self._table(np.array(values, kind.dtype).reshape(array.shape), kind)
        scopes = floor, *(node.scope for node in array.flat)
        with self.back_in(max(scopes, key=lambda scope: scope.depth)):
            return self.stored(array.copy(), kind)

    def chosen(self, cells: Any, index: Sequence[Place], fetch: Callable[[Any], Node]) -> Node:
        if not index:
            return fetch(cells[()] if isinstance(cells, np.ndarray) else cells)
        if isinstance(index[0], int):
            return self.chosen(cells[index[0]], index[1:], fetch)
        return self.select(index[0], *(self.chosen(part, index[1:], fetch) for part in cells))


def step_by(stride: int) -> str:
    """The template of an address, moved by an index times so many bytes."""
    return f"getelementptr [{stride} x i8], ptr {{}}, i64 {{}}"
