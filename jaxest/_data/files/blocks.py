"""The tables in a text that holds other things too: settings, sections, results.

A table is a block of rows that agree in shape and have a rising time. The longest is the data.
"""

import collections
import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxest._data.files.cells import is_value
from jaxest._data.files.extent import split
from jaxest._data.files.stamps import is_stamp

_MOST_LINES, AMPLE, _LEADING, _MOST_HEADINGS = 50_000, 1000, 6, 5
"""Lines that are surveyed, rows that settle it, columns that may hold the time, lines of names."""
_PLAIN = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")


class Row(NamedTuple):
    line: int
    separator: str
    anchor: int
    """The place of its first value."""
    cells: list[str]


class Block(NamedTuple):
    rows: list[Row]
    top: int
    """The first line of what may be its header."""
    opens: bool = False
    closes: bool = False
    """Whether an empty line sets it apart from the rows before, and from the line after."""

    @property
    def first(self) -> int:
        return self.rows[0].line

    @property
    def last(self) -> int:
        return self.rows[-1].line

    @property
    def width(self) -> int:
        return collections.Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]

    @property
    def length(self) -> int:
        """Its count of rows if a column rises, and otherwise zero."""
        columns = itertools.zip_longest(*(row.cells[:_LEADING] for row in self.rows), fillvalue="")
        has_values = any(sum(map(is_value, row.cells)) > 1 for row in self.rows[:20])
        return len(self.rows) * (has_values and any(map(_rises, columns)))

    def is_like(self, other: "Block") -> bool:
        return self.rows[0][1:3] == other.rows[0][1:3] and self.width == other.width


def _rises(cells: tuple[str, ...]) -> bool:
    """Stamps need only differ. Numbers may fall where another run begins."""
    if sum(map(is_stamp, cells[:20])) > len(cells[:20]) / 2:
        return len(set(cells)) > 1
    numbers = [float(cell.replace(",", ".")) for cell in cells if _PLAIN.fullmatch(cell)]
    steps = [b - a for a, b in itertools.pairwise(numbers) if a != b]
    return len(numbers) > 0.8 * len(cells) and sum(step > 0 for step in steps) > 0.8 * len(steps)


def _cells(line: str, separator: str) -> list[str]:
    cells = line.split() if separator == " " else split(line[:10_000], separator)
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _row(number: int, line: str, separators: str) -> Row | None:
    for separator in (mark for mark in separators if mark in line):
        cells = _cells(line, separator)
        anchor = next((i for i, cell in enumerate(cells[:_LEADING]) if is_value(cell)), None)
        if anchor is not None and len(cells) > 1:
            return Row(number, separator, anchor, cells)
    return None


def _top(lines: list[str], block: Block, floor: int) -> int:
    """A header is the lines just above the rows that are about as wide."""
    separator, top = block.rows[0].separator, block.first
    filled = (n for n in range(block.first - 1, floor, -1) if re.search(r"\w", lines[n - 1]))
    for index, number in enumerate(itertools.islice(filled, _MOST_HEADINGS)):
        if len(_cells(lines[number - 1], separator)) >= max(0.7 * block.width, 2):
            top = number
        elif index and top < block.first:
            break
    return top


def blocks_in(text: str, separator: str | None) -> list[Block]:
    """Those among the first lines, up to one that is long enough to be the data."""
    lines = [match[0] for match in itertools.islice(re.finditer("(?m)^.*", text), _MOST_LINES)]
    blocks: list[Block] = []
    is_open = False
    for number, line in enumerate(lines, 1):
        if not re.search(r"\w", line):
            continue
        row = _row(number, line, separator or "\t;|, ")
        if row and is_open and _goes_on(blocks[-1].rows[-1], row):
            blocks[-1].rows.append(row)
            count = len(blocks[-1].rows)
            if (count == AMPLE and blocks[-1].length) or count == 5 * AMPLE:
                del lines[number + 1 :]
                break
        elif row:
            blocks.append(Block([row], number))
        is_open = row is not None
    gaps = np.cumsum([0, *(not re.search(r"\w", line) for line in lines), 1])
    floor = 0
    for index, block in enumerate(blocks):
        before = blocks[index - 1].last if index else 0
        apart = gaps[block.first] > gaps[before], gaps[block.last + 1] > gaps[block.last]
        blocks[index] = Block(block.rows, _top(lines, block, floor), *map(bool, apart))
        floor = block.last if len(block.rows) > 1 else floor
    return blocks


def _goes_on(last: Row, row: Row) -> bool:
    """Rows may lack their last cells, unless an empty line sets them apart."""
    is_joined = row.line == last.line + 1 or len(row.cells) == len(last.cells)
    return is_joined and last[1:3] == row[1:3]
