"""Which files make up a run, and with which options each is read."""

import fnmatch
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from jaxest._data.files.options import Options
from jaxest._errors import InputError, check_type, listing, suggestion

_PACKED = r"(\.(gz|bz2|xz|zip))?$"
_OF_DATA = re.compile(rf"\.(csv|tsv|tab|dat|txt|asc|xls[xm]|parquet|zip){_PACKED}", re.I)
_NO_DATA = re.compile(r"[.~]|(readme|licen[cs]e|copying)\b", re.I)


def _path(given: Any) -> str:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A path must be a string or a Path, not {type(given).__name__}.")
    return str(os.fspath(given))


def _within(folder: str) -> list[str]:
    try:
        return [os.path.join(folder, name) for name in sorted(os.listdir(folder))]
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from None


def _holds_data(path: str, sheet: Any) -> bool:
    name, is_file = os.path.basename(path), isinstance(sheet, str | os.PathLike)
    is_sheet = is_file and os.path.realpath(sheet) == os.path.realpath(path)
    return bool(_OF_DATA.search(name) and not _NO_DATA.match(name) and not is_sheet)


def runs_in(paths: Any, sheet: Any) -> dict[str, Any]:
    """What makes up each run, by its name."""
    if isinstance(paths, Mapping):
        if not all(isinstance(own, Mapping) for own in paths.values()):
            return {str(name): source for name, source in paths.items()}
        return dict(zip(names_of(list(paths)), ({p: o} for p, o in paths.items()), strict=True))
    listed = list(paths) if isinstance(paths, list | tuple) else [paths]
    if len(listed) == 1 and isinstance(listed[0], str | os.PathLike) and os.path.isdir(listed[0]):
        inside = [
            p for p in _within(_path(listed[0])) if not os.path.basename(p).startswith((".", "_"))
        ]
        if not any(_holds_data(path, sheet) for path in inside):
            listed = [path for path in inside if os.path.isdir(path)] or listed
    return dict(zip(names_of(listed), listed, strict=True))


def names_of(runs: list[Any]) -> list[str]:
    """The shortest of the stems, names and paths that tells runs apart.

    Several files go by the folder that they share, or else by the first.
    """
    groups = [list(map(_path, run if isinstance(run, list | tuple) else [run])) for run in runs]
    if not groups or not all(groups):
        raise InputError("There is no file to read: the list of paths is empty.")
    folders = [{os.path.dirname(os.path.abspath(path)) for path in own} for own in groups]
    paths = [
        min(shared) if own[1:] and len(shared) == folders.count(shared) == 1 else own[0]
        for own, shared in zip(groups, folders, strict=True)
    ]
    names = [os.path.basename(os.path.abspath(path)) for path in paths]
    stems = [
        name if os.path.isdir(path) else re.sub(rf"(?<=.)\.\w+{_PACKED}", "", name)
        for name, path in zip(names, paths, strict=True)
    ]
    return next((own for own in (stems, names) if len(set(own)) == len(paths)), paths)


class Finder:
    """Options by file: the common ones, those of each pattern that matches, and its own."""

    def __init__(self, common: Options, patterns: Any, sheet: Any = None) -> None:
        check_type("files", patterns or {}, Mapping, "a dict of options by pattern of file names")
        self._common, self._patterns, self._sheet = common, dict(patterns or {}), sheet
        self._left_out: dict[str, list[str]] = {}
        for changes in filter(None, self._patterns.values()):
            common.overridden(changes)

    def _matches(self, path: str) -> list[str]:
        name = os.path.basename(path).casefold()
        return [own for own in self._patterns if fnmatch.fnmatchcase(name, str(own).casefold())]

    def _options(self, path: str) -> Options:
        options = self._common
        for changes in filter(None, map(self._patterns.get, self._matches(path))):
            added = options.overridden(changes)
            joined = {n: getattr(options, n) | getattr(added, n) for n in ("rename", "scale")}
            options = added.overridden(joined)
        return options

    def _is_wanted(self, path: str) -> bool:
        asked = [self._patterns[pattern] for pattern in self._matches(path)]
        if os.path.isdir(path) or any(own is None or own is False for own in asked):
            return False
        is_hidden = os.path.basename(path).startswith((".", "~"))
        return _holds_data(path, self._sheet) or (bool(asked) and not is_hidden)

    def files(self, source: Any, may_be_empty: bool = False) -> dict[str, Options]:
        """The files of one run."""
        listed = source if isinstance(source, Mapping | list | tuple) else [source]
        files: dict[str, Options] = {}
        for given in listed:
            found = [path := _path(given)]
            if os.path.isdir(path):
                found = list(filter(self._is_wanted, inside := _within(path)))
                others = (os.path.basename(own) for own in inside if own not in found)
                self._left_out[path] = [name for name in others if not name.startswith(".")]
                if not found and not may_be_empty:
                    raise InputError(
                        f"The folder {path} holds no file of data; to read other kinds, give "
                        "their pattern in the option files."
                    )
            own = source[given] if isinstance(source, Mapping) else {}
            files |= {path: self._options(path).overridden(own) for path in found}
        if not listed:
            raise InputError("There is no file to read: the list of paths is empty.")
        return files

    def check_patterns(self, paths: Iterable[str]) -> None:
        names = dict.fromkeys(map(os.path.basename, paths))
        used = {pattern for name in names for pattern in self._matches(name)}
        for pattern in (p for p, own in self._patterns.items() if own and p not in used):
            hint = suggestion(pattern, names)
            raise InputError(f"files has the pattern {pattern!r}, which matches no file; {hint}")

    def notes(self, paths: Iterable[str]) -> Iterator[str]:
        """What was left out of the folders of these files."""
        folders = {os.path.normpath(os.path.dirname(path)) for path in paths}
        for folder, names in self._left_out.items():
            if names and os.path.normpath(folder) in folders:
                yield f"Left out {listing(names)} of the folder {folder}."
