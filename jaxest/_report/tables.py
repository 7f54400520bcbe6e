"""Tables, as terminal text, HTML and CSV. Whatever a cell holds stays plain text."""

import csv
import dataclasses
import html
import io
import math
import numbers
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from jaxest._errors import printable

MOST_ROWS = 40
_CELLS = 100_000


class Rounded(float):
    """A number that prints with only the digits that mean something."""

    text: str

    @classmethod
    def at(cls, value: float, place: int) -> float:
        """Down to the digit that is worth `10**place`."""
        if not math.isfinite(value):
            return value
        shown, number = round(float(value), -place) + 0.0, cls(value)
        digits = math.floor(math.log10(abs(shown))) - place if shown else 0
        if digits > 14:
            number.text = f"{value:.15g}"
        elif -7 < place <= 0 or not shown or (place < 0 <= digits + place + 3):
            number.text = f"{shown:.{max(-place, 0) if shown or place > -7 else 0}f}"
        else:
            number.text = f"{shown:.0f}" if 0 < place <= 3 else f"{shown:.{digits}e}"
        return number


def to_digits(values: Sequence[float], stderr: float) -> list[float]:
    """Numbers that print down to the second digit of their standard error."""
    if not 0 < stderr < math.inf:
        return list(values)
    place = math.floor(math.log10(float(f"{stderr:.1e}"))) - 1
    return [Rounded.at(value, place) for value in values]


def cell(value: Any) -> str:
    if isinstance(value, Rounded):
        return value.text
    if isinstance(value, numbers.Integral | str):
        return printable(str(value))
    if value is None or math.isnan(value):
        return "-"
    return f"{float(value):.6g}"


@dataclasses.dataclass(frozen=True)
class Table:
    """A title, rows of text and numbers under a header, and sentences to go below."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()

    def _cells(self, most: int | None) -> tuple[list[list[str]], list[bool], list[str]]:
        rows, notes = self.rows[:most], [printable(note) for note in self.notes]
        if len(rows) < len(self.rows):
            notes.insert(0, f"... and {len(self.rows) - len(rows)} more rows.")
        left = [all(isinstance(row[i], str) for row in rows) for i in range(len(self.header))]
        return [[cell(value) for value in row] for row in (self.header, *rows)], left, notes

    def text(self, most: int | None = MOST_ROWS) -> str:
        cells, left, notes = self._cells(most)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        pads = [str.ljust if flush else str.rjust for flush in left]
        padded = (zip(pads, row, widths, strict=True) for row in cells)
        lines = ["  ".join(pad(text, width) for pad, text, width in row).rstrip() for row in padded]
        wrapped = [textwrap.fill(note, 100, break_on_hyphens=False) for note in notes]
        title = [printable(self.title)] if self.title else []
        return "\n".join([*title, *(lines if self.rows else []), *wrapped])

    def html(self, most: int | None = MOST_ROWS) -> str:
        cells, left, notes = self._cells(most)

        def row(tag: str, texts: list[str]) -> str:
            sides = ("left" if flush else "right" for flush in left)
            parts = (
                f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'
                for text, side in zip(texts, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(row("td", texts) for texts in cells[1:])
        table = f"<table><thead>{row('th', cells[0])}</thead><tbody>{body}</tbody></table>"
        heading = html.escape(printable(self.title))
        title = f"<p><strong>{heading}</strong></p>" if heading else ""
        below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        # The classes keep a notebook from typesetting text between dollar signs.
        classes = "jaxest tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}">{title}{table if self.rows else ""}{below}</div>'


class WholeTable(Table):
    """A table that is never cut short, such as a plan to be carried out."""

    def _cells(self, most: int | None) -> tuple[list[list[str]], list[bool], list[str]]:
        return super()._cells(None)


def frame_table(title: str, frame: Any) -> Table:
    flat = _flat(frame)
    return Table(title, [str(name) for name in flat.columns], flat.astype(object).values.tolist())


def _flat(frame: Any) -> Any:
    named = any(name is not None for name in frame.index.names)
    return frame.reset_index(allow_duplicates=True) if named else frame


def csv_cell(value: Any) -> Any:
    """A cell's text, after an apostrophe where a spreadsheet would run it as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(tuple("=+-@")) else value
    return "" if value is None or value != value else value


def frame_csv(frame: Any) -> Iterator[str]:
    """A pandas table as CSV, with every digit of its numbers, a piece at a time."""
    flat = _flat(frame)

    def written(rows: Any) -> str:
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(map(csv_cell, row) for row in rows)
        return out.getvalue()

    yield written([map(str, flat.columns)])
    numeric = flat.shape[1] > 1 and all(kind == "float64" for kind in flat.dtypes)
    line, count = ",".join(["%r"] * flat.shape[1]) + "\n", 1 + _CELLS // max(flat.shape[1], 1)
    for start in range(0, len(flat), count):
        piece = flat.iloc[start : start + count]
        if numeric:
            yield (line * len(piece) % tuple(piece.to_numpy().ravel().tolist())).replace("nan", "")
        else:
            yield written(piece.itertuples(index=False, name=None))
