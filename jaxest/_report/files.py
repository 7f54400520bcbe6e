"""Writing files so that a failure loses nothing, and versioned JSON."""

import contextlib
import json
import math
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxest._errors import InputError


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file in full beside its place, and only then move them all in."""
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp") for path in contents}
    path = Path()
    try:
        for path, text in contents.items():
            if path.is_dir():
                raise InputError(f"Cannot write {path}: it is a folder.")
            with open(drafts[path], "wb") as file:
                file.write(text.encode() if isinstance(text, str) else text)
                file.flush()
                os.fsync(file.fileno())
            with contextlib.suppress(OSError):
                shutil.copymode(path, drafts[path])
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items()}
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    """Strict JSON, in which "nan", "inf" and "-inf" are strings."""
    return json.dumps(_plain(value), indent=1, allow_nan=False) + "\n"


def load_json(path: str | os.PathLike[str], kind: str, newest: int) -> dict[str, Any]:
    """The contents of a file of this format, at a version that this release can read."""
    name = os.fspath(path)
    try:
        stored = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{name} is damaged, or is not a JSON file.") from None
    if not isinstance(stored, dict) or stored.get("format") != kind:
        raise InputError(f"{name} is not a {kind} file.")
    if stored.get("version") not in range(1, newest + 1):
        raise InputError(
            f"{name} has format version {stored.get('version')!r}, and this jaxest reads up to "
            f"{newest}; upgrade jaxest."
        )
    return stored
