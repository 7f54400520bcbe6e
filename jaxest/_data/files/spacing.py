"""Columns that are set apart by spaces, where an empty cell leaves no mark."""

import bisect
import collections
import functools
import re

from jaxest._data.files.cells import is_value
from jaxest._errors import InputError

_IN_STAMP = re.compile(
    r"(?<=\d[-./]\d\d) (?=\d\d?:\d)|(?<=\d[-./]\d{4}) (?=\d\d?:\d)|(?<=\d:\d\d) (?=[AP]M\b)"
)
_ANY = re.compile(r'"[^"\n]*"(?!\S)|\S+')
_WIDE = re.compile(r'"[^"\n]*"(?!\S)|\S+(?:(?:(?<!\d) | (?![-+][\d.]))\S+)*')
"""Cells that may hold single spaces. A sign takes up the space before its number."""


def _is_row(cells: list[str]) -> bool:
    return any(is_value(cell.replace("\x00", " ")) for cell in cells[:2])


def _style(sample: list[str]) -> re.Pattern[str]:
    """Single spaces belong to a cell only where the columns are wider apart."""
    rows = [_WIDE.findall(line) for line in sample]
    joined = any(re.fullmatch(r"[-+\d.,eE]+( [-+\d.,eE]+)+", cell) for row in rows for cell in row)
    has_wide_gaps = sum(len(row) > 1 for row in rows) > len(rows) / 2
    return _WIDE if has_wide_gaps and not joined else _ANY


@functools.lru_cache(maxsize=256)
def _marks(line: str, pattern: re.Pattern[str]) -> list[tuple[int, int, int]]:
    """The places of each cell's start, end and decimal sign."""
    cells = pattern.finditer(line)
    return [(*cell.span(), cell.start() + len(re.split("[.,]", cell[0])[0])) for cell in cells]


def _placed(line: str, full: list[str], pattern: re.Pattern[str], width: int) -> list[str] | None:
    """The cells of a row that lacks some, if the rows around it show which."""
    if not any("  " in other.strip() for other in full):
        cells = line.split(" ")
        return cells if len(cells) == width else None
    columns = [set(own) for own in zip(*(_marks(other, pattern) for other in full), strict=True)]
    extents = [(min(own)[0], max(end for _, end, _ in own)) for own in columns]
    cells = [""] * width
    for start, end, point in _marks(line, pattern):
        under = [i for i, (a, b) in enumerate(extents) if start < b and a < end]
        if len(under) != 1 or cells[under[0]]:
            return None
        # Columns are aligned by their starts, their ends or their decimal signs.
        pairs = zip((start, end, point), zip(*columns[under[0]], strict=True), strict=True)
        if not any(set(places) == {place} for place, places in pairs):
            return None
        cells[under[0]] = line[start:end]
    return cells


def to_tabs(text: str, sample: list[str], first_line: int) -> str:
    """The same lines with tabs between their cells. `sample` holds some rows of values."""
    sample = [_IN_STAMP.sub("\x00", line) for line in sample]
    pattern = _style(sample)
    counts = collections.Counter(len(pattern.findall(line)) for line in sample)
    width = max(count for count, lines in counts.items() if 2 * lines >= max(counts.values()))
    lines = _IN_STAMP.sub("\x00", text).split("\n")
    is_plain = pattern is _ANY and '"' not in text
    rows = list(map(str.split if is_plain else pattern.findall, lines))
    wide = [index for index, row in enumerate(rows) if len(row) == width]
    is_row = functools.cache(lambda index: _is_row(rows[index]))
    for index, row in enumerate(rows):
        if not row or (len(row) == width and row[0][0] != "#"):
            continue
        if not _is_row(row) or row[0][0] == "#":
            # Names may hold single spaces, or be set closer than the values.
            bare = lines[index].removeprefix("#")
            ways = (way.findall(bare) for way in (pattern, _WIDE, _ANY))
            cells = next((cells for cells in ways if len(cells) == width), pattern.findall(bare))
            rows[index] = ["#" + "".join(cells[:1]), *cells[1:]] if bare != lines[index] else cells
            continue
        around = rows[max(index - 1, 0) : index] + rows[index + 1 : index + 2]
        neighbours = any(map(_is_row, around))
        place = bisect.bisect(wide, index)
        full = list(filter(is_row, wide[max(place - 20, 0) : place + 20]))
        if len(row) > width or not neighbours or not full:
            continue
        if (placed := _placed(lines[index], [lines[i] for i in full], pattern, width)) is not None:
            rows[index] = placed
        elif any(is_value(cell) for i in full for cell in rows[i][len(row) :]):
            raise InputError(
                f"line {index + first_line} has {len(row)} of {width} cells, and spaces do not "
                "show which is empty; write NaN there, or any word that is in the option missing."
            )
    return "\n".join(map("\t".join, rows)).replace("\x00", " ")
