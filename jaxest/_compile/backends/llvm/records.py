"""What a scan keeps of each row."""

from collections.abc import Sequence

import numpy as np

from jaxest._compile.backends.llvm.arrays import Arrays, Block, Long, Place, boxed, step_by
from jaxest._compile.backends.llvm.graph import INDEX, Kind, Node


class Record:
    """Repeated entries are kept once, and steady ones not at all.

    Reverse mode asks to keep far more than it reads, so the width of a row is settled last.
    """

    def __init__(self, arrays: Arrays, length: int) -> None:
        self._arrays, self._depth = arrays, arrays.scope.depth
        self._width, self._start = arrays.named(""), arrays.scratch_address()
        self._cells: dict[Node, Block] = {}
        self._moments: dict[Block, Node] = {}
        self.length = length

    def _address(self, cell: Block, row: Place) -> Node:
        arrays = self._arrays
        offset = arrays.pure(INDEX, "mul i64 {}, {}", arrays.node(row), self._width)
        start = arrays.pure(None, step_by(1), self._start, offset)
        return arrays.pure(None, step_by(1), start, cell.address)

    def keep(self, row: Node, array: np.ndarray) -> np.ndarray:
        """Store an array in a round of the scan, and give its cells."""

        def cell_for(node: Node) -> Node | Block:
            if node.scope.depth <= self._depth:
                return node
            if (cell := self._cells.get(node)) is None:
                cell = self._arrays.block_at(self._arrays.named(""), node.kind, ())
                self._arrays.store(cell, self._address(cell, row), node)
                self._cells[node] = cell
            return cell

        return boxed(list(map(cell_for, array.flat)), array.shape)

    def close(self) -> None:
        self._moments = {c: self._arrays.effect(None, c.writes) for c in self._cells.values()}
        self._arrays.records.append(self.lay_out)

    def column(self, cells: np.ndarray, kind: Kind) -> Long:
        """The rows of what `keep` was given, after the scan."""

        def at(index: Sequence[Place]) -> Node:
            def fetch(cell: Node | Block) -> Node:
                if isinstance(cell, Node):
                    return cell
                return self._arrays.load(kind, self._address(cell, index[0]), self._moments[cell])

            return self._arrays.chosen(cells, index[1:], fetch)

        return Long((self.length, *cells.shape), kind, at)

    def lay_out(self) -> tuple[Node, int]:
        """Place the cells that are read, and give the start and the size of the whole."""
        cells = [cell for cell in self._cells.values() if cell.writes.is_live]
        for place, cell in enumerate(cells):
            cell.address.name = str(8 * place)
        self._width.name = str(8 * len(cells))
        return self._start, 8 * len(cells) * self.length
