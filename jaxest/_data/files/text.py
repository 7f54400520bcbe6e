"""From a file's bytes to text."""

import codecs
import os
import re
import stat
from typing import Any, NamedTuple

from jaxest._data.files import containers, limits
from jaxest._data.files.options import Options
from jaxest._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    text: str
    """With Unix line ends."""
    source: str
    """The encoding, or the part of the file that it came from."""
    separator: str | None = None
    notes: tuple[str, ...] = ()
    codec: str | None = None
    """That of the file's own bytes, unless they were unpacked or converted."""
    frame: Any = None
    """In place of the text, for a source whose columns have types."""


def load_bytes(path: str) -> bytes:
    most = limits.MOST_BYTES
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError("it is a folder.")
        with open(path, "rb") as file:
            raw = b"" if status.st_size > most else file.read((status.st_size or most) + 1)
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}).") from None
    if max(status.st_size, len(raw)) > most:
        raise InputError(f"it is larger than the limit of {limits.megabytes()}; split it.")
    return raw


def load_text(path: str, options: Options) -> Text:
    return text_of(load_bytes(path), options)


def text_of(packed: bytes, options: Options, growing: bool = False) -> Text:
    """A file's text; if it is `growing`, only the complete lines."""
    raw = containers.unpacked(packed, options.sheet)
    if raw.startswith(b"PK\x03\x04"):
        return Text(*containers.workbook(raw, options.sheet), "\t")
    if raw.startswith(b"PAR1") and raw.endswith(b"PAR1"):
        return Text("", "Parquet", frame=containers.parquet(raw))
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or encrypted Excel file; save it as xlsx or CSV.")
    encoding = options.encoding or _encoding(raw, growing)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(raw, final=not growing)
    except UnicodeError:
        raise InputError(
            f"it is not text in {encoding}; give its encoding with the option encoding."
        ) from None
    text, notes = tidied(text.lstrip("\ufeff"))
    text = text[: text.rfind("\n") + 1] if growing else text
    stream = encoding if raw is packed else None
    return Text(text, encoding.removesuffix("-sig"), None, notes, stream)


def tidied(text: str) -> tuple[str, tuple[str, ...]]:
    """The text with Unix line ends, and without the zero bytes that a power cut leaves."""
    if "\r" in text:
        text = re.sub("\r+\n|\r", "\n", text)
    text = text.rstrip("\x00\x1a")
    if "\x00" not in text:
        return text, ()
    if re.search("[\x01-\x08\x0e-\x19]", text[:10_000]):
        raise InputError("it is not a text file, an xlsx workbook, Parquet or an archive of one.")
    if within := re.search("[^\n\x00]\x00", text):
        line = text.count("\n", 0, within.end()) + 1
        raise InputError(
            f"line {line} is cut short by zero bytes; mend it, or check the option encoding."
        )
    line = text.count("\n", 0, text.index("\x00")) + 1
    note = f"Skipped zero bytes, first in line {line}; rows may be lost."
    return text.replace("\x00", ""), (note,)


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


_LEGACY = "cp1252 cp1250 cp1251 cp1253 cp1254 cp932 gb18030 cp949 big5 koi8_r".split()
