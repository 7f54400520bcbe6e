"""Finding the table in a text: its separator, its header and its cells."""

import collections
import io
import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxest._data.files import cells, spacing
from jaxest._data.files.cells import is_value
from jaxest._data.files.extent import Shape, own_lines, split, without_stray_quotes
from jaxest._data.files.header import HeaderError, NoRowsError, Opening
from jaxest._data.files.limits import check_extent
from jaxest._data.files.long import holds_tags
from jaxest._data.files.names import is_unit_of_time
from jaxest._data.files.options import Options
from jaxest._data.files.remarks import Remarks
from jaxest._data.files.stamps import is_stamp
from jaxest._errors import InputError, counted

_SAMPLE = 300
_LABEL_ALONE = re.compile(r"[^\W\d]\w*[,;\t]+")
# From pandas 3.1 every number is read exactly, and the option is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_EXACT_BELOW = 10_000_000
"""Characters up to which numbers are rounded exactly; the faster parser can be a last digit off."""


class Grid(NamedTuple):
    frame: Any
    """The cells below the header, indexed by line number, as numbers where that was plain.

    A name that the header has several times is numbered, as in `y#2`.
    """
    decimal: cells.Decimal
    separator: str
    header: int
    """Its line, or 0 if there is none."""
    numbered: set[str]
    """The names that were repeated."""
    timed: Sequence[str] = ()
    """The names above a unit of time."""


def _split(lines: list[str], separator: str) -> list[list[str]]:
    check_extent(1, max(line.count(separator) for line in lines) + 1)
    # A quotation that is left open is most likely a stray mark.
    odd = [line.count('"') % 2 for line in lines]
    rows = [split(x.replace('"', "") if x.count('"') % 2 else x, separator) for x in lines]
    for index in range(1, len(lines)):
        leads = (any(map(is_value, row[:1])) for row in rows[index - 1 : index + 1])
        if odd[index - 1] and odd[index] and [*leads] == [True, False]:  # A cell of two lines.
            rows[index - 1], rows[index], odd[index] = rows[index - 1] + rows[index][1:], [], 0
    return rows


def _body(lines: list[str]) -> list[str]:
    """The later lines with digits, which are most likely rows of values."""
    filled = [line for line in lines if re.search(r"\d", line) and not line.startswith("# ")]
    filled = [line for line in filled if not _LABEL_ALONE.fullmatch(line)] or filled
    return filled[len(filled) // 2 :]


def _separator(lines: list[str]) -> str:
    body = _body(lines)
    for separator in "\t;|,":
        rows = _split(body, separator)
        divided = [row for row in rows if len(row) > 1 and any(map(is_value, row))]
        # A decimal comma divides the rows too, but no header.
        headed = any(
            len(row) > 1 and not any(map(is_stamp, row)) and not re.match(r"[-+]?\d", row[0])
            for row in _split(lines, separator)
        )
        is_bare = not any(" " in cell and not is_stamp(cell) for row in rows for cell in row)
        if len(divided) >= len(body) / 2 and (headed or is_bare or separator != ","):
            return separator
    return " "


def _opening(text: str, is_cut: bool) -> list[str]:
    """The first lines, without copying the rest. If `is_cut`, only those of the first table."""
    lines = [match[0] for match in itertools.islice(re.finditer("(?m)^.*", text), _SAMPLE)]
    starts = [bool(re.match(r"\W*\d", line)) for line in lines]
    for index in range(3, len(lines) - 1) if is_cut else ():
        if not re.search(r"\w", lines[index]) and starts[index - 1] and not starts[index + 1]:
            return lines[:index]
    return lines


def _from_line(text: str, number: int) -> str:
    parts = text.split("\n", number - 1)
    if len(parts) < number or not parts[-1]:
        raise InputError(f"the option header is {number}, but there are not so many lines.")
    return parts[-1]


def _is_remark(line: str) -> bool:
    return bool(re.match(r"#+ *[^\W\d]", line)) and not line.upper().startswith("#N/A")


def read_grid(
    text: str, options: Options, separator: str | None, by: str | None, remarks: Remarks, top: int
) -> Grid:
    """The table with which a text begins. `top` is the number of its first line."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = declared[1], text[declared.end() - 1 :]
    is_given = options.header is not None
    if options.header:
        text, top = _from_line(text, options.header), options.header
    lines = _opening(text, is_given)
    if not _body(lines):
        raise NoRowsError("it is empty: there is no row of values.")
    shown = separator = options.separator or separator or _separator(lines)
    if separator == " ":
        text, separator = spacing.to_tabs(text, _body(lines), top), "\t"
        lines = _opening(text, is_given)
    bare = [x.lstrip("#") if _is_remark(x) and separator in x else x for x in lines]
    opening = Opening(rows := _split(bare, separator))
    if not is_given:
        opening.refuse_times_across()
    header = (0 if options.header else -1) if is_given else opening.header(options)
    names = rows[header] if header >= 0 else []
    if not is_given:  # The table may be unlike what follows it.
        own = _opening("\n".join(lines[header:]), is_cut=True)
        opening = Opening(rows[: header + len(own)][header:])
        first = header + opening.first_row(0)
    else:
        first = opening.first_row(header)
    _note_skipped(lines[:first], rows[:first], header, top, remarks)

    body = text.split("\n", first)[first]
    if "#" in body and "\n#" in body:  # One character is far quicker to find.
        body, count = re.subn(r"(?m)^#(?![A-Z/0]+[!?]?(\W|$)).*", "", body)
        if count:
            remarks.note(f"Skipped {counted(count, 'comment line')}.")
    shape = Shape(separator, opening.anchor, names or rows[first], options)
    body = without_stray_quotes(body, top + first, shape, remarks)
    body = own_lines(body, top + first, shape, remarks)
    sample = [row for row in _split(_opening(body, False), separator) if any(map(is_value, row))]
    width = max(len(row) for row in [names, *sample])
    check_extent(body.count("\n"), width)
    decimal = cells.Decimal.of(options.decimal, (cell for row in sample for cell in row), shown)
    wordy = {i for row in sample for i, cell in enumerate(row) if cell and is_stamp(cell)}
    wordy |= {i for i, name in enumerate(names) if holds_tags(name, options, by)}
    frame = _parse(body, separator, width, wordy, decimal, options, top + first)
    if header < 0:
        names = [f"column {i + 1}" for i in range(max(map(len, sample)))]
    has_labels = body.startswith('"') and lines[max(header, 0)].startswith('"')
    frame = _name_columns(frame, names, separator, has_labels, remarks)
    numbered = {n for n in frame.columns if re.search(r"#\d+$", n)} - set(map(_tidy_name, names))
    units = (pair for row in rows[header + 1 : first] for pair in zip(names, row, strict=False))
    timed = [_tidy_name(name) for name, unit in units if is_unit_of_time(unit)]
    return Grid(frame, decimal, shown, top + header if header >= 0 else 0, numbered, timed)


def typed_grid(frame: pd.DataFrame, options: Options) -> Grid:
    """That of a source whose columns have types. Its rows count as lines from 2."""
    if not len(frame):
        raise NoRowsError("it is empty: there is no row of values.")
    frame = frame.set_axis(pd.RangeIndex(2, 2 + len(frame)))
    decimal = cells.Decimal(options.decimal, options.decimal is not None, "\t")
    return Grid(frame, decimal, "\t", 1, set())


def _tidy_name(name: str) -> str:
    return " ".join(cells.unguard(name).split())


def _note_skipped(
    lines: list[str], rows: list[list[str]], header: int, top: int, remarks: Remarks
) -> None:
    for index in [i for i, row in enumerate(rows) if i != header and any(row)][:5]:
        remarks.note(f"Skipped line {top + index}: {lines[index].strip()[:60]!r}.")
    numeric = [len(row) > 1 and all(map(is_value, row[:2])) for row in rows[: max(header, 0)]]
    if sum(numeric) > 1:
        remarks.warn(
            f"Skipped {counted(sum(numeric), 'row')} of values from line "
            f"{top + numeric.index(True)}, above the header in line {top + header}; the option "
            "header chooses another table."
        )


class _Pieces(io.TextIOBase):
    """A text as a file. `StringIO` would copy it, at four bytes a character."""

    def __init__(self, text: str) -> None:
        self._text, self._end = text, 0

    def read(self, size: int | None = -1, /) -> str:
        start = self._end
        self._end = len(self._text) if size is None or size < 0 else start + size
        return self._text[start : self._end]

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        """The next line, for pandas' slower parser, which takes a separator outside ASCII."""
        end = self._text.find("\n", self._end) + 1
        return self.read(end - self._end if end else -1)


def _parse(
    body: str,
    separator: str,
    width: int,
    wordy: set[int],
    decimal: cells.Decimal,
    options: Options,
    first: int,
) -> pd.DataFrame:
    """The cells. A column with a word comes as text, or in a long file as text and numbers."""
    has_format = options.time_format is not None and "%" in options.time_format
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                _Pieces(body),
                sep=separator,
                engine="c" if separator.isascii() else "python",
                names=range(width + 1),
                header=None,
                index_col=False,
                decimal=decimal.sign or ".",
                dtype=dict.fromkeys(
                    wordy if decimal.sign and not has_format else range(width), object
                ),
                na_values=[*cells.MISSING_SPELLINGS, *options.missing],
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **(_EXACT if len(body) < _EXACT_BELOW and separator.isascii() else {}),
            )
    except pd.errors.ParserError as error:
        line = re.search(r"(line|row) (\d+)", str(error))
        where = f"line {first - 1 + int(line[2]) + (line[1] == 'row')}" if line else "a line"
        fault = "has more cells than the header has names; check the option separator"
        if "EOF" in str(error):
            fault = "opens a quotation that never closes"
        raise InputError(f"{where} {fault}.") from None
    frame.index = pd.RangeIndex(first, first + len(frame))
    return frame


def _name_columns(
    frame: pd.DataFrame, header: list[str], separator: str, has_labels: bool, remarks: Remarks
) -> pd.DataFrame:
    names = list(map(_tidy_name, header))
    used = [i for i in frame.columns if frame[i].first_valid_index() is not None]
    if used and used[-1] >= len(names):
        extra = frame[[i for i in used if i >= len(names)]]
        if (
            has_labels
            and used[-1] == len(names)
            and extra.notna().mean().item() > 0.5
            and frame[0].is_unique
        ):
            remarks.note("Skipped the rows' own names, which have no heading.")
            frame = frame.drop(columns=0).rename(columns=lambda i: i - 1)
        elif not any(map(is_value, extra.stack().dropna().head(1000))) and not _hides_numbers(
            frame, len(names)
        ):
            remarks.note("Skipped the text beyond the last named column.")
        elif (
            len(used) == len(names)
            and separator != ","
            and frame[used].notna().all(axis=1).mean() > 0.5
        ):
            remarks.note("Matched the header's names to the columns that are not empty.")
            frame = frame[used].set_axis(range(len(used)), axis=1)
        else:
            hint = "; if it has decimal commas, save it with another separator"
            raise HeaderError(
                f"line {frame[used[-1]].first_valid_index()} has more cells than the header has "
                f"names{hint if separator == ',' else ''}. With the option header set to 0, the "
                "columns are numbered instead."
            )
        used = [i for i in frame.columns if frame[i].first_valid_index() is not None]
    kept = {i: name or f"column {i + 1}" for i, name in enumerate(names) if name or i in used}
    counts, seen = collections.Counter(kept.values()), collections.Counter[str]()
    for index, name in kept.items():
        seen[name] += 1
        kept[index] = f"{name}#{seen[name]}" if counts[name] > 1 else name
    return frame[list(kept)].set_axis(list(kept.values()), axis=1)


def _hides_numbers(frame: pd.DataFrame, named: int) -> bool:
    """Whether text beyond the names may have been pushed there by a separator too many."""
    last = frame[named - 1].dropna().head(1000)
    return not all(map(is_value, last)) and any(map(is_value, last))
