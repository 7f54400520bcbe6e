"""Which part of a file is read as its table, and advice that has been tried."""

import re

from jaxest._data.files import plates
from jaxest._data.files.blocks import AMPLE, Block, blocks_in
from jaxest._data.files.grid import read_grid, typed_grid
from jaxest._data.files.header import AcrossError, HeaderError, NoRowsError
from jaxest._data.files.options import Options
from jaxest._data.files.remarks import Remarks
from jaxest._data.files.table import FileTable, Reading
from jaxest._data.files.text import Text, load_text
from jaxest._errors import InputError, counted

Tables = dict[str, FileTable]
_ADVICE = re.compile(r"Another [^.]*, which header=(\d+) reads\.")


def read_tables(path: str, options: Options, by: str | None) -> Tables:
    """A file's tables by the value of the column `by`; without one, under the empty name."""
    try:
        text = load_text(path, options)
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from error.__cause__
    return tables_in(path, text, options, by)


def tables_in(
    path: str, text: Text, options: Options, by: str | None = None, growing: bool = False
) -> Tables:
    """The tables in a text. A `growing` one is read from its top, and its rows stay as they are."""
    file = _File(path, text, by, growing)
    try:
        return file.read(options) if growing or text.frame is not None else file.advised(options)
    except InputError as error:
        kind = NoRowsError if isinstance(error, NoRowsError) else InputError
        raise kind(f"Cannot read {path}: {error}") from error.__cause__


class _File:
    def __init__(self, path: str, text: Text, by: str | None, growing: bool) -> None:
        self._path, self._text, self._by, self._growing = path, text, by, growing

    def read(self, options: Options, first: int = 1, last: int | None = None) -> Tables:
        """The table that these lines begin with."""
        text, remarks = self._text, Remarks(self._path)
        for note in text.notes:
            remarks.note(note)
        if text.frame is not None:
            grid = typed_grid(text.frame, options)
        else:
            part = text.text.split("\n", first - 1)[-1]
            part = part if last is None else "\n".join(part.split("\n")[: last - first + 1]) + "\n"
            part = plates.upright(part, self._by)
            grid = read_grid(part, options, text.separator, self._by, remarks, first)
        grid = grid._replace(frame=plates.by_well(grid.frame, self._by, remarks))
        reading = Reading(self._path, text.source, grid, options, self._by, remarks)
        return reading.tables(self._growing)

    def _attempt(self, options: Options, *lines: int | None) -> Tables | InputError:
        try:
            return self.read(options, *lines)  # type: ignore[arg-type]
        except InputError as error:
            return error

    def _chosen(self, options: Options) -> Tables | InputError:
        """The first table, unless it cannot be read, or the longest block is a far longer one."""
        found = self._attempt(options)
        if options.header or isinstance(found, AcrossError):
            return found
        blocks = blocks_in(self._text.text, options.separator or self._text.separator)
        best = max(blocks, key=lambda block: block.length, default=None)
        if best is None or not best.length:
            return found
        if not isinstance(found, InputError):
            lines = [int(n) for own in found.values() for n in (own.lines.min(), own.lines.max())]
            read = [b for b in blocks if b.first <= max(lines) and b.last >= min(lines)]
            if best in read or 2 * sum(block.length for block in read) >= best.length:
                return found
        for last in (None, best.last)[best.top == 1 : 1 + (best.closes and len(best.rows) < AMPLE)]:
            # Rows of its own shape are no settings or results, but may be its own beyond a fault.
            left = [b for b in blocks if b.last < best.top or (last and b.first > last)]
            if any(self._may_belong(block, best) for block in left):
                continue
            first = best.first if options.header == 0 else best.top
            other = self._attempt(options, first, last)
            if not isinstance(other, InputError):
                _note_left_out(next(iter(other.values())).remarks, left, first, last)
                return other
            found = other if isinstance(found, InputError) else found
        return found

    @staticmethod
    def _may_belong(block: Block, best: Block) -> bool:
        later = max(block, best, key=lambda own: own.first)
        is_own_table = later.opens and later.top < later.first
        return block.is_like(best) and not is_own_table

    def advised(self, options: Options) -> Tables:
        """The chosen table, or an error. What either says of the option header has been tried."""
        if isinstance(found := self._chosen(options), InputError):
            if isinstance(found, HeaderError) and options.header is None:
                works = not isinstance(self._chosen(options.overridden({"header": 0})), InputError)
                raise found if works else InputError(found.without_advice)
            raise found
        remarks = next(iter(found.values())).remarks
        for caution in list(remarks.cautions):
            if advice := _ADVICE.search(str(caution)):
                other = self._attempt(options.overridden({"header": int(advice[1])}))
                if isinstance(other, InputError):
                    remarks.soften(caution, advice[0], "The rest is no table over time.")
        return found


def _note_left_out(remarks: Remarks, left: list[Block], first: int, last: int | None) -> None:
    if first > 1:
        remarks.note(f"Skipped {counted(first - 1, 'line')} above the table.")
    if last:
        remarks.note(f"Skipped what follows the table, from line {last + 1}.")
    for block in (block for block in left if block.length > 2 and block.top < block.first):
        remarks.warn(
            f"Read only the longest table. Another stands in lines {block.top} to {block.last}, "
            f"which header={block.top} reads."
        )
