"""A function in LLVM's language, as a graph of single operations.

An operation is made once, however often it is asked for, and stands in the outermost loop that
has its operands. Those that no result needs are never written out.
"""

import contextlib
import functools
import itertools
import math
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

_MOST_NODES = 400_000
_STAND_INS = {"key<fry>": np.uint64, "void": bool}
"""For random keys, and for the tangents of integers."""
ALIAS = "alias"
"""In the place of a template: the node is its operand."""


class UnsuitedError(Exception):
    """The finding that a program is better left to XLA."""


class Kind:
    """A type of number. `kind_of` gives the one instance of each."""

    def __init__(self, dtype: np.dtype) -> None:
        if dtype.kind not in "biuf" or dtype.name in ("float16", "float128"):
            raise UnsuitedError(dtype.name)
        self.dtype, self.size = dtype, dtype.itemsize
        self.is_float, self.is_signed, self.is_bool = (dtype.kind == k for k in "fib")
        self.stored = {4: "float", 8: "double"}[self.size] if self.is_float else f"i{8 * self.size}"
        self.name = "i1" if self.is_bool else self.stored

    def spelled(self, value: float) -> str:
        if self.is_float:
            return "0x" + struct.pack(">d", value).hex()
        return str(int(value))


_kind = functools.cache(Kind)


@functools.cache
def kind_of(dtype: Any) -> Kind:
    try:
        return _kind(np.dtype(_STAND_INS.get(getattr(dtype, "name", ""), dtype)))
    except TypeError as error:
        raise UnsuitedError(str(dtype)) from error


BOOL, INDEX = kind_of(bool), kind_of(np.int64)


class Scope:
    """The whole function, the body of a loop, or a branch."""

    def __init__(self, parent: "Scope | None", is_branch: bool = False) -> None:
        self.parent, self.is_open = parent, True
        self.depth: int = 0 if parent is None else parent.depth + 1
        self.floor: Scope = self if is_branch or parent is None else parent.floor
        """Work moves out of loops as far as this, but never out of a branch."""
        self.lines: list[Node] = []
        self.frame: list[Node] = []
        """The labels and jumps, which are needed if anything within is."""


class Node:
    """An instruction, as a template for the names of its operands, or a constant.

    Operands beyond those in the template are only needed before it. A node without a kind has no
    value, or is an address.
    """

    __slots__ = ("is_live", "kind", "lane", "name", "operands", "scope", "text", "value")

    def __init__(self, kind: Any, text: Any, operands: Any, scope: Scope, name: Any) -> None:
        self.kind, self.text, self.operands = kind, text, operands
        self.scope, self.name = scope, name
        self.value: Any = None
        self.lane: int | None = None
        """If it is taken from a vector."""
        self.is_live = False


class Graph:
    def __init__(self) -> None:
        self.root = self.scope = Scope(None)
        self._known: dict[Any, Node] = {}
        self._constants: dict[Any, Node] = {}
        self._numbers = itertools.count()

    def number(self) -> int:
        if (number := next(self._numbers)) > _MOST_NODES:
            raise UnsuitedError("too many operations")
        return number

    def constant(self, kind: Kind, value: float) -> Node:
        key = kind, value, value == 0 and math.copysign(1, value)
        if (node := self._constants.get(key)) is None:
            value = np.asarray(value).astype(kind.dtype).item()
            new = self.named(kind.spelled(value), kind)
            node = self._constants[key] = self._constants.setdefault((kind, new.name), new)
            node.value = value
        return node

    def named(self, name: str, kind: Kind | None = None) -> Node:
        """Something that needs no instruction."""
        return Node(kind, None, (), self.root, name)

    def argument(self, name: str) -> Node:
        """An address that the function is given, as a node that can be passed to its pieces."""
        return self.pure(None, f"bitcast ptr {name} to ptr")

    def pure(self, kind: Kind | None, text: str, *operands: Node) -> Node:
        """An operation that may be shared, and done early. So it must be unable to trap."""
        key = text, *operands
        if (node := self._known.get(key)) is not None and node.scope.is_open:
            return node
        scope = self.scope.floor
        for operand in operands:
            if operand.scope.depth > scope.depth:
                scope = operand.scope
        node = self._known[key] = Node(kind, text, operands, scope, self.number())
        scope.lines.append(node)
        return node

    def effect(self, text: str | None, *operands: Node) -> Node:
        """An instruction without a value, just here. Without a text, it only marks the place."""
        node = Node(None, text, list(operands), self.scope, "")
        self.number()
        self.scope.lines.append(node)
        return node

    @contextlib.contextmanager
    def back_in(self, scope: Scope) -> Iterator[None]:
        """Add to an enclosing scope, ahead of the loop or branch that is under way."""
        current, self.scope = self.scope, scope
        yield
        self.scope = current

    def _frame(self, text: str, *operands: Node) -> Node:
        self.scope.frame.append(node := self.effect(text, *operands))
        return node

    def _handed_on(self, nodes: Sequence[Node]) -> list[Node]:
        """Marks of the place at which values are taken to another block."""
        marks = [Node(node.kind, ALIAS, (node,), self.scope, "") for node in nodes]
        self.scope.lines += marks
        return marks

    def _leave(self) -> None:
        inner = self.scope
        assert inner.parent is not None
        inner.is_open, self.scope = False, inner.parent
        self.scope.lines += inner.lines

    def loop(
        self,
        start: Sequence[Node],
        going: Callable[[list[Node]], Node],
        body: Callable[[list[Node]], Sequence[Node]],
    ) -> list[Node]:
        """The values that `body` leaves, once `going` has turned false."""
        label, start = f"loop{self.number()}", self._handed_on(start)
        self.scope = scope = Scope(self.scope)
        head = self._frame(f"br label %{label}.in\n{label}.in:\nbr label %{label}\n{label}:")
        text = f"phi {{}} [{{{{}}}}, %{label}.in], [{{{{}}}}, %{label}.again]"
        carried = [Node(x.kind, text.format(x.kind.name), (), scope, self.number()) for x in start]
        scope.lines += carried
        test = f"br i1 {{}}, label %{label}.do, label %{label}.out\n{label}.do:"
        self._frame(test, going(carried))
        for node, *values in zip(carried, start, self._handed_on(body(carried)), strict=True):
            node.operands = *values, head
        self._frame(f"br label %{label}.again\n{label}.again:\nbr label %{label}\n{label}.out:")
        self._leave()
        for node in carried:
            node.scope = self.scope
        return carried

    def branch(self, index: Node, cases: Sequence[Callable[[], Sequence[Node]]]) -> list[Node]:
        """The values of the case with this index; the last one serves any index out of range."""
        labels = [f"case{self.number()}" for _ in cases]
        kind, after = index.kind.name, f"{labels[0]}.after"
        targets = " ".join(f"{kind} {k}, label %{label}" for k, label in enumerate(labels[:-1]))
        self.scope = whole = Scope(self.scope)
        head = self._frame(f"switch {kind} {{}}, label %{labels[-1]} [{targets}]", index)
        results = []
        for label, case in zip(labels, cases, strict=True):
            self._frame(f"{label}:")
            self.scope = Scope(whole, is_branch=True)
            results.append(self._handed_on(case()))
            self._leave()
            self._frame(f"br label %{label}.out\n{label}.out:\nbr label %{after}")
        self._frame(f"{after}:")
        self._leave()
        sources = ", ".join(f"[{{}}, %{label}.out]" for label in labels)
        merged = []
        for values in zip(*results, strict=True):
            node = values[0].operands[0]
            if any(value.operands[0] is not node for value in values):
                text = f"phi {node.kind.name} {sources}"
                node = Node(node.kind, text, (*values, head), self.scope, self.number())
                self.scope.lines.append(node)
            merged.append(node)
        return merged

    def needed_for(self, results: Sequence[Node]) -> list[Node]:
        """The instructions that the results need, in order."""
        waiting, entered = list(results), set()
        while waiting:
            if (node := waiting.pop()).is_live:
                continue
            node.is_live = True
            waiting += node.operands
            scope: Scope | None = node.scope
            while scope is not None and scope not in entered:
                entered.add(scope)
                waiting += scope.frame
                scope = scope.parent
        return [node for node in self.root.lines if node.is_live and node.text is not None]
