"""Compiled code kept between processes. Nothing that goes wrong here reaches the caller.

An entry is a SHA-256 checksum, a line of JSON and the code itself. Its name is a digest of the
program and of all else that its code depends on, so an entry is never out of date, only unused.
"""

import contextlib
import functools
import hashlib
import json
import os
import platform
import time
import uuid
import zlib
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from jaxest._jax import HOME, VERSIONED, jax_option, jax_options

SWITCH = "JAXEST_CACHE"
_VERSION = 1
_MOST_BYTES = 500_000_000
_SUFFIX, _DRAFT = ".code", ".draft"
_ABANDONED = 3600
"""Seconds after which a draft's writer must have died."""


def _source() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(HOME).rglob("*.py")) or sorted(Path(HOME).rglob("*.pyc")):
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCE = _source()  # Now, while it is the code that has been imported.


def folder() -> Path | None:
    """The cache's folder; None if it is off, or if the user has set up JAX's own cache."""
    if (
        os.environ.get(SWITCH) == "0"
        or jax_option("compilation_cache_dir") is not None
        or not jax_option("enable_compilation_cache")
        or not _most_bytes()
    ):
        return None
    try:
        path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxest"
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    # Whoever can write here could run code as this user.
    shared = hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022)
    return None if shared else path


def _most_bytes() -> int:
    chosen = jax_option("compilation_cache_max_size")
    return _MOST_BYTES if chosen < 0 else int(chosen)


@functools.cache
def _installation() -> list[Any]:
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        processor = [line for line in lines if line.startswith(("model", "flags", "Features"))]
    except OSError:
        processor = [platform.node()]
    versions = []
    for name in *VERSIONED, "llvmlite":
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    return [_VERSION, _SOURCE, versions, platform.machine(), processor]


def entry(program: str) -> Path | None:
    """Where the code for a program belongs, given a text that settles what it computes."""
    if (place := folder()) is None:
        return None
    device = jax.devices()[0]
    bare = bool | int | float | str | None
    settings = {k: v if isinstance(v, bare) else type(v).__name__ for k, v in jax_options().items()}
    target = device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    described = json.dumps([_installation(), target, settings, program], sort_keys=True)
    return place / (hashlib.sha256(described.encode()).hexdigest() + _SUFFIX)


def read(path: Path | None) -> tuple[bytes, dict[str, Any]] | None:
    """The code and what was noted with it, if the entry is there and whole."""
    if path is None:
        return None
    try:
        contents = path.read_bytes()
    except OSError:
        return None
    if contents[:32] != _checksum(path, contents[32:]):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    notes, code = contents[32:].split(b"\n", 1)
    return zlib.decompress(code), json.loads(notes)


_rooms: dict[tuple[Path, float], float] = {}
"""By folder and limit, how much this process may write before it looks again."""


def write(path: Path | None, code: bytes, notes: dict[str, Any]) -> None:
    """Other processes see the whole entry or none, and need no lock."""
    if path is None:
        return
    draft = path.with_name(uuid.uuid4().hex + _DRAFT)
    contents = json.dumps(notes).encode() + b"\n" + zlib.compress(code, 1)
    with contextlib.suppress(OSError):
        if len(contents) < _most_bytes():
            draft.write_bytes(_checksum(path, contents) + contents)
            os.replace(draft, path)
            # Listing the folder is slow, so it waits until the room that was left may be gone.
            if (room := _rooms.get(key := (path.parent, _most_bytes()), 0) - len(contents)) < 0:
                room = min(_evict(path.parent), _most_bytes() / 20)
            _rooms[key] = room
    with contextlib.suppress(OSError):
        draft.unlink()


def _checksum(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def _evict(place: Path) -> float:
    """Remove the entries used longest ago, to within the limit, and give the room left."""
    entries = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.suffix == _DRAFT and status.st_mtime < time.time() - _ABANDONED:
                path.unlink()
    room, total = _most_bytes(), 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > 0.95 * _most_bytes() and room < _most_bytes():
            path.unlink(missing_ok=True)
        else:
            room -= size
    return room
