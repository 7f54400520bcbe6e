"""Writing instructions out in an order, and in pieces, that LLVM compiles quickly.

The time to allocate registers grows faster than a function. So a long stretch of arithmetic is
cut into functions of their own, which pass values through a shared array. Its loads and stores are
volatile, so that LLVM spends no time on moving them.
"""

import itertools
from collections.abc import Iterator, Sequence

from jaxest._compile.backends.llvm.graph import ALIAS, Node

_LONGEST_WHOLE, _PIECE = 4000, 250
"""Instructions."""


def _is_movable(node: Node) -> bool:
    """Whether it has a value, and could stand in another function."""
    return node.name != "" and not node.text.startswith(("phi", "bitcast ptr"))


def _by_need(lines: Sequence[Node]) -> Iterator[Node]:
    """A value that one operation needs is worked out just before it, and so holds no register.

    None waits until after a write, which could change what it loads.
    """
    users: dict[Node, Node | None] = {}
    writes, era = 0, {}
    for node in lines:
        era[node], writes = writes, writes + node.text.startswith(("store", "call void"))
        for operand in node.operands:
            users[operand] = node if users.get(operand, node) is node else None
    waiting = {
        node
        for node in lines
        if (user := users.get(node))
        and (user.scope, era[user]) == (node.scope, era[node])
        and _is_movable(node)
        and _is_movable(user)
    }
    for root in [node for node in lines if node not in waiting]:
        path = [root]
        while path:
            for operand in path[-1].operands:
                if operand in waiting:
                    waiting.remove(operand)
                    path.append(operand)
                    break
            else:
                yield path.pop()


def _pieces(lines: Sequence[Node]) -> Iterator[tuple[list[Node], bool]]:
    """Runs of instructions, and whether each becomes a function."""
    runs = itertools.groupby(lines, lambda node: _is_movable(node) or node.text.startswith("store"))
    for movable, group in runs:
        run = list(group)
        if len(lines) <= _LONGEST_WHOLE or not movable or len(run) < _PIECE // 2:
            yield run, False
            continue
        size = -(-len(run) // -(-len(run) // _PIECE))
        for start in range(0, len(run), size):
            yield run[start : start + size], True


class Listing:
    """The text of the instructions.

    Attributes:
        main: The lines of the main function, which must provide `%shared`.
        pieces: Those of each function that it calls with that.
        words: The size of `%shared`, in 64 bits.
    """

    def __init__(self, lines: Sequence[Node]) -> None:
        runs = list(_pieces(list(_by_need(lines))))
        home = {node: k + 1 if apart else 0 for k, (run, apart) in enumerate(runs) for node in run}
        crossing = (x for node, at in home.items() for x in node.operands if home.get(x, at) != at)
        words = {node: -(-node.kind.size // 8) if node.kind else 1 for node in crossing}
        # Vectors come first, and so are aligned.
        ordered = sorted(words, key=lambda node: -words[node])
        offsets = itertools.accumulate(map(words.__getitem__, ordered), initial=0)
        self._slots = dict(zip(ordered, offsets, strict=False))
        self.words = sum(words.values())
        self.main: list[str] = []
        self.pieces: dict[str, list[str]] = {}
        self._home, self._numbers = home, itertools.count()
        self._merges: list[tuple[int, Node]] = []
        for run, apart in runs:
            if apart:
                name = f"@piece{home[run[0]]}"
                self.main.append(f"call void {name}(ptr %shared)")
                self._write(run, self.pieces.setdefault(name, []))
            else:
                self._write(run, self.main)
        for place, node in self._merges:
            self.main[place] = f"{node.name} = {node.text.format(*[x.name for x in node.operands])}"

    def _write(self, run: Sequence[Node], text: list[str]) -> None:
        home, here = self._home, self._home[run[0]]
        loaded: dict[Node, str] = {}
        unsaved: list[Node] = []
        for node in run:
            if node.name != "":
                node.name = self._name()
            if node.text.startswith("phi"):  # They open a block, and may read later lines.
                self._merges.append((len(text), node))
                text.append("")
            else:
                self._save(unsaved, text)
                names = [
                    x.name if home.get(x, here) == here else self._load(x, text, loaded)
                    for x in node.operands
                ]
                if node.text is ALIAS:
                    node.name = names[0]
                elif node.name:
                    text.append(f"{node.name} = {node.text.format(*names)}")
                else:
                    text.append(node.text.format(*names))
                    if node.text.endswith(":"):
                        loaded.clear()
            if node in self._slots:
                unsaved.append(node)
        self._save(unsaved, text)

    def _name(self) -> str:
        return f"%v{next(self._numbers)}"

    def _slot(self, node: Node, text: list[str]) -> tuple[str, str]:
        address = self._name()
        text.append(f"{address} = getelementptr i64, ptr %shared, i64 {self._slots[node]}")
        return node.kind.name if node.kind else "ptr", address

    def _save(self, nodes: list[Node], text: list[str]) -> None:
        while nodes:
            kind, address = self._slot(node := nodes.pop(), text)
            text.append(f"store volatile {kind} {node.name}, ptr {address}")

    def _load(self, node: Node, text: list[str], loaded: dict[Node, str]) -> str:
        if node not in loaded:
            kind, address = self._slot(node, text)
            loaded[node] = self._name()
            text.append(f"{loaded[node]} = load volatile {kind}, ptr {address}")
        return loaded[node]
