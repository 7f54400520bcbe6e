"""A file that is still being written, read a part at a time."""

import codecs
import os
from typing import NamedTuple

from jaxest._data.files.choice import tables_in
from jaxest._data.files.header import NoRowsError
from jaxest._data.files.options import Options
from jaxest._data.files.table import FileTable
from jaxest._data.files.text import Text, load_bytes, text_of, tidied
from jaxest._errors import InputError

_CONTEXT = 20
"""Old rows that are read again with the new, since a table is known by several."""
_EDGE = 2**20
"""Bytes at the start, and before the end, that must stay for a file to count as having grown."""


class NewRows(NamedTuple):
    table: FileTable
    first: int
    """The first of its rows that is new."""
    is_whole: bool
    """Whether it is the whole file, which may then be another than before."""


class _Place(NamedTuple):
    offset: int
    edges: tuple[bytes, bytes]
    decoder: codecs.IncrementalDecoder
    context: str
    """The lines above the first row, and the last few."""
    head: int
    """How many of them are above the first row."""
    unfinished: str
    options: Options


class GrowingFile:
    def __init__(self, path: str, options: Options) -> None:
        self.path, self._options = path, options
        self._version: tuple[int, ...] | None = None
        self._place: _Place | None = None

    def news(self) -> NewRows | None:
        """The new rows; None if there are none, or the file is missing, as during a rotation."""
        try:
            status = os.stat(self.path)
            if (version := (status.st_size, status.st_mtime_ns, status.st_ino)) == self._version:
                return None
            self._version = version
            if self._place is not None:
                try:
                    return self._appended(self._place)
                except (InputError, UnicodeError):  # The whole file will say where it is wrong.
                    pass
            return self._whole()
        except (FileNotFoundError, NoRowsError):
            return None

    def _whole(self) -> NewRows:
        self._place = None
        try:
            text = text_of(raw := load_bytes(self.path), self._options, growing=True)
        except InputError as error:
            if not os.path.exists(self.path):
                raise FileNotFoundError from None
            raise InputError(f"Cannot read {self.path}: {error}") from None
        table = tables_in(self.path, text, self._options, growing=True)[""]
        if text.codec is not None:
            decoder = codecs.getincrementaldecoder(text.codec)()
            decoded = decoder.decode(raw).replace("\r", "\n")
            head, edges = int(table.lines[0]) - 1, (raw[:_EDGE], raw[-_EDGE:])
            unfinished = decoded[decoded.rfind("\n") + 1 :]
            place = _Place(len(raw), edges, decoder, "", head, unfinished, table.settled)
            self._place = _with_context(place, text.text, table)
        return NewRows(table, 0, True)

    def _appended(self, place: _Place) -> NewRows | None:
        with open(self.path, "rb") as file:
            start = file.read(len(place.edges[0]))
            file.seek(place.offset - len(place.edges[1]))
            if (start, file.read(len(place.edges[1]))) != place.edges or not (raw := file.read()):
                raise InputError("It was rewritten.")
        decoded = place.unfinished + place.decoder.decode(raw)
        end = max(decoded.rfind("\n"), decoded.rfind("\r")) + 1
        edges = place.edges[0], (place.edges[1] + raw)[-_EDGE:]
        offset = place.offset + len(raw)
        self._place = place = place._replace(offset=offset, edges=edges, unfinished=decoded[end:])
        lines, notes = tidied(decoded[:end])
        if not lines.strip():
            return None
        text = Text(place.context + lines, "", None, notes)
        table = tables_in(self.path, text, place.options, growing=True)[""]
        self._place = _with_context(place, text.text, table)
        return NewRows(table, int((table.lines <= place.context.count("\n")).sum()), False)


def _with_context(place: _Place, text: str, table: FileTable) -> _Place:
    lines = text.split("\n")[:-1]
    kept = lines[: place.head] + lines[int(table.lines[-_CONTEXT:][0]) - 1 :]
    return place._replace(context="\n".join(kept) + "\n", options=table.settled)
