"""From a file's bytes to text, with the limits on what is read."""

import codecs
import csv
import datetime
import io
import os
import re
import stat
import warnings
import zipfile
from typing import Any

from jaxest._data.files.options import Options
from jaxest._errors import InputError, caseless_match, listing, suggestion

MOST_BYTES = 2**30
"""For a file, and for a workbook once it is unpacked."""
MOST_COLUMNS = 10_000
MOST_CELLS = 250_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_extent(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"it has {columns:,} columns, and the limit is {MOST_COLUMNS:,}.")
    if rows * columns > MOST_CELLS:
        raise InputError(f"it has more than {MOST_CELLS:,} cells, which is the limit.")


def load_text(path: str, options: Options, growing: bool = False) -> tuple[str, str]:
    """The file's text with Unix line ends, and a word on where it came from.

    Of a `growing` file, only the complete lines.
    """
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError("it is a folder.")
        with open(path, "rb") as file:
            raw = (
                b""
                if status.st_size > MOST_BYTES
                else file.read(status.st_size + 1 if status.st_size else MOST_BYTES + 1)
            )
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}).") from None
    if max(status.st_size, len(raw)) > MOST_BYTES:
        raise InputError(f"it is larger than the limit of {MOST_BYTES // 2**20:,} MB; split it.")
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw, options.sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or encrypted Excel file; save it as xlsx or CSV.")
    encoding = options.encoding or _encoding(raw, growing)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(raw, final=not growing)
    except UnicodeError:
        raise InputError(
            f"it is not text in {encoding}; give its encoding with the option encoding."
        ) from None
    if "\r" in text:
        text = re.sub("\r+\n|\r", "\n", text)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("it is not a text file or an xlsx workbook.")
    return text[: text.rfind("\n") + 1] if growing else text, encoding.removesuffix("-sig")


def _encoding(raw: bytes, growing: bool) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = (raw[start:4000:2].count(0) for start in (0, 1))
    if max(even, odd) > max(len(raw[:4000]) / 5, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        if not raw.isascii():
            codecs.getincrementaldecoder("utf-8")().decode(raw, final=not growing)
    except UnicodeError:
        pass
    else:
        return "utf-8"
    # A detector can tell other scripts apart, but only guesses from a few signs like ° and µ.
    if re.search(rb"[\x80-\xff]{4}", raw[:100_000]):
        from charset_normalizer import from_bytes

        lines = [line for line in raw[:100_000].splitlines() if not line.isascii()]
        if (best := from_bytes(b"\n".join(lines), cp_isolation=_LEGACY).best()) is not None:
            return str(best.encoding)
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"


_LEGACY = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "koi8_r",
]


def _workbook(raw: bytes, wanted: str | None) -> tuple[str, str]:
    """One sheet as tab-separated text, so that it goes the same way as any other file."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "reading a workbook needs openpyxl, which jaxest's xlsx extra installs."
        ) from None
    try:
        # A member cannot unpack to more than the size that it declares here.
        if (
            sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            > MOST_BYTES
        ):
            raise InputError(f"it unpacks to more than the limit of {MOST_BYTES // 2**20:,} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            title = _choose_sheet(sheets, wanted)
            return _sheet_text(sheets[title]), f"sheet {title!r}"
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"it is not a readable xlsx workbook ({type(error).__name__}).") from error


def _choose_sheet(sheets: dict[str, Any], wanted: str | None) -> str:
    if wanted is not None:
        if (title := caseless_match(wanted, sheets)) is None:
            raise InputError(f"it has no sheet {wanted!r}; {suggestion(wanted, sheets)}")
        return title

    def has_table(sheet: Any) -> bool:
        sheet.reset_dimensions()
        rows = sheet.iter_rows(max_row=200, values_only=True)
        return (
            sum(
                sum(v is not None for v in row) > 1 and any(re.search(r"\d", str(v)) for v in row)
                for row in rows
            )
            > 1
        )

    titles = [title for title, sheet in sheets.items() if len(sheets) > 1 and has_table(sheet)]
    if len(titles) > 1:
        raise InputError(
            f"it has tables on the sheets {listing(titles)}; choose with the option sheet."
        )
    return next(iter(titles or sheets))


def _sheet_text(sheet: Any) -> str:
    sheet.reset_dimensions()
    rows, widest = [], 0
    for row in sheet.iter_rows(values_only=True):
        cells = [_cell_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        check_extent(len(rows), widest := max(widest, len(cells), 1))
    out = io.StringIO()
    csv.writer(out, delimiter="\t", lineterminator="\n").writerows(
        row + [""] * (widest - len(row)) for row in rows
    )
    return out.getvalue()


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a thousand and more.
        return repr(value) + "e0" * ("e" not in repr(value))
    return "" if value is None else " ".join(str(value).split("\n"))
