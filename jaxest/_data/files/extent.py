"""Which lines below a header belong to its table."""

import csv
import itertools
import re
from typing import NamedTuple

from jaxest._data.files.cells import is_missing, is_value
from jaxest._data.files.options import Options
from jaxest._data.files.remarks import Remarks
from jaxest._errors import InputError

_LONGEST_GAP = 100
"""Lines between two tables, or between two parts of one."""


def split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        raise InputError("it is not a table: a cell is far too long.") from None
    return [cell.strip() for cell in cells]


class Shape(NamedTuple):
    """What a row of a table looks like."""

    separator: str
    anchor: int
    names: list[str]
    options: Options

    def cells(self, line: str) -> list[str]:
        return split(line, self.separator)

    def is_blank(self, line: str) -> bool:
        return not line.strip(f' "{self.separator}')

    def is_row(self, line: str) -> bool:
        cells = self.cells(line)
        lead = cells[self.anchor] if self.anchor < len(cells) else ""
        if is_missing(lead, self.options):
            return len(cells) > self.anchor and any(map(is_value, cells))
        return is_value(lead)

    def is_names(self, line: str) -> bool:
        return [c for c in self.cells(line.removeprefix("#")) if c] == [n for n in self.names if n]

    def is_heading(self, line: str) -> bool:
        cells = [cell for cell in self.cells(line) if cell]
        return len(cells) > 1 and sum(map(is_value, cells)) < len(cells) / 2

    def other_headings(self, lines: list[str]) -> list[int]:
        """The places of the headings of tables that have another separator."""
        found = []
        for index, (line, below) in enumerate(itertools.pairwise(lines)):
            for other in (self._replace(separator=mark) for mark in "\t;|," if mark in line):
                if other.is_heading(line) and is_value("".join(other.cells(below)[:1])):
                    found.append(index)
        return found


def without_stray_quotes(body: str, first: int, shape: Shape, remarks: Remarks) -> str:
    """The text without ditto and inch marks, which would swallow rows as a quotation."""
    if '"' not in body:
        return body
    lines = body.split("\n")
    odd, mended = [i for i, line in enumerate(lines) if line.count('"') % 2], []
    opening = rf'(^|{re.escape(shape.separator)}) *"([^"]|"")*$'
    while odd:
        start = odd.pop(0)
        if not re.search(opening, lines[start]):
            continue
        end = odd[0] if odd else len(lines)
        width = len(shape.names) - 1
        inside = (line.replace('"', "") for line in lines[start + 1 : end + 1])
        if odd and not any(
            shape.is_row(x) and 2 * x.count(shape.separator) >= width > 0 for x in inside
        ):
            odd.pop(0)  # A cell of several lines.
            continue
        if lines[start].count('"') == 1:
            lines[start] = lines[start].replace('"', "")
        elif re.search(rf'{re.escape(shape.separator)} *" *$', lines[start]):
            lines[start] = lines[start].rstrip(" ").removesuffix('"')
        else:
            raise InputError(f"line {first + start} opens a quotation that it does not close.")
        mended.append(first + start)
    if mended:
        remarks.note(f"Ignored {len(mended)} stray quotation marks, the first in line {mended[0]}.")
    return "\n".join(lines) if mended else body


def _line_at(text: str, start: int) -> str:
    end = text.find("\n", start)
    return text[start : end if end >= 0 else None]


def _suspects(body: str, shape: Shape) -> re.Pattern[str]:
    """Matches the line break before every line that might not be a row, and few others."""
    separator = re.escape(shape.separator)
    filled = rf'(?![ "{separator}]*(?:\n|\Z))'
    start = rf'(?:(?:"[^"\n]*"|[^{separator}\n]*){separator}){{{shape.anchor}}}[ "]*[-+.]?\d'
    if re.match(start, body):
        no_digit = "" if shape.anchor else r"(?!\d)"
        return re.compile(rf"\n{no_digit}(?!{start}){filled}")
    return re.compile(rf"\n(?![^\n]*(?:\d:\d|\d{{4}})){filled}")


def own_lines(body: str, first: int, shape: Shape, remarks: Remarks) -> str:
    """The text up to the table's end, without what a logger repeats when it starts again."""
    blanks = f" \n{shape.separator}"
    if body[-2:].rstrip(blanks) + "\n" != body[-2:]:  # A long text is slow to copy.
        body = body.rstrip(blanks) + "\n"
    pattern, kept, done, position = _suspects(body, shape), list[str](), 0, 0
    while found := pattern.search(body, position):
        start = position = found.end()
        if shape.is_row(line := _line_at(body, start)) or body.count('"', done, start) % 2:
            continue
        block: list[str] = []
        while position < len(body) and len(block) < _LONGEST_GAP and not shape.is_row(line):
            block.append(line)
            line = _line_at(body, position := position + len(line) + 1)
        is_last, number = position >= len(body), first + body.count("\n", 0, start)
        is_apart = shape.is_blank(body[body.rfind("\n", 0, start - 1) + 1 : start - 1])
        is_titled = not any(map(is_value, shape.cells(block[0])))
        position -= 1
        if any(map(shape.is_names, block)) and not is_last:
            leads = (shape.cells(row)[shape.anchor :][:1] for row in (line, _line_at(body, 0)))
            if shape.is_names(block[0]) or next(leads) != next(leads):
                if not kept:
                    remarks.note(f"Skipped the header where it repeats, first in line {number}.")
                kept += [body[done:start], "\n" * len(block)]
                done = position + 1
                continue
        headings = [number + i for i, other in enumerate(block) if shape.is_heading(other)]
        ends = is_apart or is_titled
        if unlike := shape.other_headings(block):
            headings, is_last = [number + unlike[0]], False
        if ends and headings and not is_last and (is_apart or len(block) > 1):
            remarks.warn(
                f"Read only the table that ends before line {number}. Another follows, which "
                f"header={headings[-1]} reads."
            )
        elif ends and (is_last or len(block) == _LONGEST_GAP):
            say = remarks.note if is_last else remarks.warn
            say(f"Skipped the closing text from line {number}.")
        else:
            continue
        return "".join([*kept, body[done:start]])
    return "".join([*kept, body[done:]]) if kept else body
