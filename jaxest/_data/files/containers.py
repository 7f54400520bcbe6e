"""Archives, workbooks and Parquet files, as the bytes, the text or the table that they hold."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from typing import Any

import pandas as pd

from jaxest._data.files import limits
from jaxest._errors import InputError, caseless_match, listing, suggestion

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError


def _whole(stream: Any) -> bytes:
    if len(raw := stream.read(limits.MOST_BYTES + 1)) > limits.MOST_BYTES:
        raise InputError(f"it unpacks to more than the limit of {limits.megabytes()}.")
    return bytes(raw)


def unpacked(raw: bytes, wanted: str | None) -> bytes:
    """The file within a compressed one. Any other, a workbook too, stays as it is."""
    try:
        for mark, opener in _STREAMS.items():
            if raw.startswith(mark):
                return _whole(opener(io.BytesIO(raw)))
        if not raw.startswith(b"PK\x03\x04") or not zipfile.is_zipfile(io.BytesIO(raw)):
            return raw
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if any(name.startswith("xl/") for name in archive.namelist()):
            return raw
        if "content.xml" in archive.namelist():
            raise InputError("it is an OpenDocument file; save it as xlsx or CSV.")
        names = [n for n in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX/|$)", n)]
        name = names[0] if len(names) == 1 else caseless_match(wanted, names)
        if name is None:
            held = listing(names) or "nothing"
            raise InputError(f"it is a zip archive of {held}; choose one with the option sheet.")
        return _whole(archive.open(name))
    except _DAMAGE as error:
        raise InputError(f"it is a damaged or encrypted archive ({error}).") from None


def parquet(raw: bytes) -> pd.DataFrame:
    """The table, with its index as columns. Each holds numbers, moments, durations or text."""
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            "reading Parquet needs pyarrow, which jaxest's parquet extra installs."
        ) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        limits.check_extent(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except Exception as error:  # pyarrow's errors share no base but this.
        raise InputError(f"it is not a readable Parquet file ({type(error).__name__}).") from error
    if any(frame.index.names) or frame.index.nlevels > 1 or frame.index.dtype.kind in "fmM":
        for place, name in enumerate(frame.index.names):
            level = frame.index.get_level_values(place)
            name = name or ("time" if level.dtype.kind in "fmM" else f"level {place}")
            if name not in frame.columns:
                frame.insert(min(place, frame.shape[1]), name, level)
    return pd.DataFrame({" ".join(str(n).split()): _plain(own) for n, own in frame.items()})


def _plain(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.to_numpy())
    if column.dtype.kind != "O":
        return column.array
    kind = pd.api.types.infer_dtype(column)
    if kind in ("decimal", "boolean", "empty"):
        return column.astype(float).array
    if kind == "date":
        return pd.to_datetime(column).array
    return column.map(str, na_action="ignore").to_numpy(object)


def workbook(raw: bytes, wanted: str | None) -> tuple[str, str]:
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
            > limits.MOST_BYTES
        ):
            raise InputError(f"it unpacks to more than the limit of {limits.megabytes()}.")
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
        filled = (row for row in rows if sum(v is not None for v in row) > 1)
        return sum(any(re.search(r"\d", str(v)) for v in row) for row in filled) > 1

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
        limits.check_extent(len(rows), widest := max(widest, len(cells), 1))
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (widest - len(row)) for row in rows)
    return out.getvalue()


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a thousand and more.
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    return "" if value is None else " ".join(str(value).split("\n"))
