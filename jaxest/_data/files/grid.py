"""Finding the table in a text: its separator, its header, and where its values begin."""

import collections
import csv
import io
import itertools
import re
import warnings
from typing import Any, NamedTuple

import pandas as pd

from jaxest._data.files import cells
from jaxest._data.files.options import Options
from jaxest._data.files.stamps import CLOCK, is_stamp
from jaxest._data.files.text import check_extent
from jaxest._errors import InputError, caseless_match

_SAMPLE = 300
# From pandas 3.1 every number is read exactly, and the option is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_EXACT_BELOW = 10_000_000
"""Characters up to which numbers are rounded exactly; the faster parser can be a last digit off."""
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^ ]*[/%°µμ^·³²][^ ]*|1|\W+|unit|units|value"
    r"|(m|k|c|u|n)?(s|g|l|m|mol|pa|bar|v|a|w|hz)"
    r"|h|hr|hrs|hours?|d|days?|min|minutes?|sec|seconds?|k|c|degc|rpm|ppm|ph|od|au|lpm|vvm|slpm|"
    r"(dd|mm|yy+|hh|ss|[-./: ])+",
    re.IGNORECASE,
)


class NoRowsError(InputError):
    """A file that has no values, or none yet."""


class Grid(NamedTuple):
    frame: Any
    """The cells below the header, indexed by line number, as numbers where that was plain."""
    decimal: cells.Decimal
    separator: str
    notes: list[str]


def is_value(cell: Any) -> bool:
    """Whether a cell, as text or already parsed, is a number or a stamp."""
    return not isinstance(cell, str) or bool(cells.NUMBER.fullmatch(cell.strip())) or is_stamp(cell)


def _split(lines: list[str], separator: str) -> list[list[str]]:
    def cut(line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            raise InputError("it is not a table: a cell is far too long.") from None

    check_extent(1, max(line.count(separator) for line in lines) + 1)
    return [[cell.strip() for cell in cut(line)] for line in lines]


def _body(lines: list[str]) -> list[str]:
    """The later lines with digits, which are most likely rows of values."""
    filled = [line for line in lines if re.search(r"\d", line) and not line.startswith("# ")]
    return filled[len(filled) // 2 :]


def _separator(lines: list[str]) -> str:
    body = _body(lines)
    for separator in "\t;|,":
        divided = [
            row for row in _split(body, separator) if len(row) > 1 and any(map(is_value, row))
        ]
        # A decimal comma divides the rows too, but no header.
        headed = any(
            len(row) > 1 and not any(map(is_stamp, row)) and not re.match(r"[-+]?\d", row[0])
            for row in _split(lines, separator)
        )
        if len(divided) >= len(body) / 2 and (headed or separator != ","):
            return separator
    return " "


def _spaces_to_tabs(text: str, lines: list[str]) -> str:
    """Columns set apart by spaces. Names may hold single spaces if the columns are wider apart."""
    stamp_gap = r"(?<=\d[-./]\d\d) (?=\d\d?:\d)|(?<=\d[-./]\d{4}) (?=\d\d?:\d)"
    row = re.sub(stamp_gap, "_", _body(lines)[-1].strip())
    gap = "[ \t]+" if re.search(r"\S \S", row) else "[ \t]{2,}|\t"
    text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", re.sub(stamp_gap, "\x00", text))
    return re.sub(gap, "\t", text).replace("\x00", " ")


def _locate(rows: list[list[str]], options: Options) -> tuple[int, int]:
    """The indices of the header and of the first row of values."""
    body = [row for row in rows if any(map(is_value, row))]
    if not body:
        raise NoRowsError("it is empty: there is no row of values.")
    later = body[len(body) // 2 :]
    counts = collections.Counter(i for row in later for i, cell in enumerate(row) if is_value(cell))
    anchor = min(i for i, count in counts.items() if count >= 0.7 * max(counts.values()))
    width = len(counts)

    def holds_values(row: list[str]) -> bool:
        return len(row) > anchor and is_value(row[anchor])

    def filled(row: list[str]) -> int:
        return len({cell for cell in row if cell})

    def is_units(row: list[str]) -> bool:
        found = [bool(_UNIT.fullmatch(cell)) for cell in row if cell]
        return sum(found) >= 0.6 * len(found)

    def is_header(index: int) -> bool:
        return not holds_values(rows[index]) and filled(rows[index]) >= max(
            min(2, width), 0.6 * width
        )

    candidates = [i for i in range(len(rows)) if is_header(i)]
    named = [i for i in candidates if any(caseless_match(name, rows[i]) for name in options.time)]
    if options.header is not None:
        header = options.header - 1
    elif named:
        header = named[0]
    else:
        # The header stands above the first of two rows of values, and above any row of units.
        solid = [i for i, row in enumerate(rows) if any(row)]
        pairs = zip(solid, [*solid[1:], solid[-1]], strict=True)
        starts = [i for i, j in pairs if holds_values(rows[i]) and holds_values(rows[j])]
        starts = starts or [i for i in solid if holds_values(rows[i])]
        start = next((i for i in starts if candidates and i > candidates[0]), 0)
        above = [
            i
            for i in candidates
            if i < start and sum(map(is_value, rows[i])) <= filled(rows[i]) / 2
        ]
        above = above or [i for i in candidates if i < start]
        while (
            len(above) > 1
            and is_units(rows[above[-1]])
            and filled(rows[above[-2]]) >= filled(rows[above[-1]])
        ):
            if any(not any(row) for row in rows[above[-2] : above[-1]]) or rows[above[-2]][
                0
            ].endswith(":"):
                break
            above.pop()
        if not above:
            raise InputError("it has no header; add a line of column names above the values.")
        header = above[-1]
    if header >= len(rows):
        raise InputError(
            f"the header cannot be line {header + 1}; it must be within the first {len(rows)}."
        )
    below = (
        i
        for i in range(header + 1, len(rows))
        if holds_values(rows[i]) or (any(map(is_value, rows[i])) and not is_units(rows[i]))
    )
    if (first := next(below, None)) is None:
        raise NoRowsError("it is empty: there is no row of values below the header.")
    return header, first


def read_grid(text: str, options: Options, separator: str | None = None) -> Grid:
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = declared[1], text[declared.end() - 1 :]
    lines = _opening(text)
    if not _body(lines):
        raise NoRowsError("it is empty: there is no row of values.")
    shown = separator = options.separator or separator or _separator(lines)
    if separator == " ":
        text, separator = _spaces_to_tabs(text, lines), "\t"
        lines = _opening(text)
    rows = _split(
        [
            line.removeprefix("#") if _is_remark(line) and separator in line else line
            for line in lines
        ],
        separator,
    )
    header, first = _locate(rows, options)
    notes = [
        f"Skipped line {i + 1}: {lines[i].strip()[:60]!r}."
        for i in range(first)
        if i != header and any(rows[i])
    ][:5]

    body = text.split("\n", first)[first]
    if "\n#" in body:
        body, count = re.subn(r"(?m)^#(?![A-Z/0]+[!?]?(\W|$)).*", "", body)
        notes += [f"Skipped {count} comment lines."] * bool(count)
    sample = [row for row in rows[first:] if any(map(is_value, row))]
    width = max(len(row) for row in [rows[header], *sample])
    check_extent(body.count("\n"), width)
    decimal = cells.Decimal.of(options.decimal, (cell for row in sample for cell in row), shown)
    wordy = {
        i
        for row in sample
        for i, cell in enumerate(row)
        if cell and (is_stamp(cell) or CLOCK.fullmatch(cell))
    }
    try:
        frame = _parse(
            body.encode(),
            sep=separator,
            names=range(width + 1),
            header=None,
            decimal=decimal.sign or ".",
            dtype=dict.fromkeys(wordy if decimal.sign else range(width), object),
            na_values=[*cells.MISSING_SPELLINGS, *options.missing],
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            **(_EXACT if len(body) < _EXACT_BELOW else {}),
        )
    except pd.errors.ParserError as error:
        line = re.search(r"(line|row) (\d+)", str(error))
        where = f"line {first + int(line[2]) + (line[1] == 'row')}" if line else "a line"
        fault = (
            "opens a quotation that never closes"
            if "EOF" in str(error)
            else "has more cells than the header has names"
        )
        raise InputError(f"{where} {fault}.") from None
    frame.index = pd.RangeIndex(first + 1, first + 1 + len(frame))
    return Grid(_name_columns(frame, rows[header], separator, notes), decimal, shown, notes)


def _parse(content: bytes, **settings: Any) -> Any:
    """In pieces, which is faster; but whole if the pieces disagree on a column's type."""
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
            return pd.read_csv(io.BytesIO(content), **settings)
    except pd.errors.DtypeWarning:
        return pd.read_csv(io.BytesIO(content), low_memory=False, **settings)


def _opening(text: str) -> list[str]:
    """The first lines, without copying the rest."""
    return [match[0] for match in itertools.islice(re.finditer("(?m)^.*", text), _SAMPLE)]


def _is_remark(line: str) -> bool:
    return bool(re.match(r"# *[^\W\d]", line)) and not line.upper().startswith("#N/A")


def _name_columns(frame: Any, header: list[str], separator: str, notes: list[str]) -> Any:
    names = [" ".join(cells.unguard(name).split()) for name in header]
    used = [i for i in frame.columns if frame[i].first_valid_index() is not None]
    if used and used[-1] >= len(names):
        if len(used) != len(names) or separator == ",":
            line = frame[used[-1]].first_valid_index()
            hint = "; if it has decimal commas, save it with another separator" * (separator == ",")
            raise InputError(f"line {line} has more cells than the header has names{hint}.")
        notes.append("Matched the header's names to the columns that are not empty.")
        frame = frame[used].set_axis(range(len(used)), axis=1)
        used = list(frame.columns)
    kept = [i for i, name in enumerate(names) if name or i in used]
    return frame[kept].set_axis([names[i] or f"column {i + 1}" for i in kept], axis=1)
