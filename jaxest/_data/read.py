"""Reading data files."""

import csv
import os
from collections.abc import Sequence
from typing import Any

from jaxest._data.data import Data
from jaxest._errors import InputError


def read(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    time: str | None = None,
    t0: float | None = None,
    interpolate: bool | str | Sequence[str] = False,
) -> Data:
    """Read CSV files in UTF-8 with one header row, commas and decimal points.

    Args:
        paths: A file, or several, whose rows are merged by time.
        time: The name of the time column; by default the first column.
        t0: As for `Data`.
        interpolate: As for `Data`.
    """
    import pandas as pd

    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise InputError("There is no file to read: the list of paths is empty.")
    frames = [_read_file(os.fspath(path), time) for path in files]
    merged = pd.concat(frames).sort_index(kind="stable")
    return Data.from_frame(merged, t0=t0, interpolate=interpolate)


def _read_file(path: str, time: str | None) -> Any:
    import pandas as pd

    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            header = next(csv.reader(file), [])
            file.seek(0)
            frame = pd.read_csv(file, float_precision="round_trip")
        frame.columns = pd.Index(header)
        return Data.from_frame(frame, time=time or header[0]).to_frame()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except pd.errors.EmptyDataError:
        raise InputError(f"{path} is empty.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        raise InputError(f"{path} is not a clean CSV file: {str(error).strip()}.") from None
