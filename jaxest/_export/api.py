"""`export`."""

import os
import re
from pathlib import Path

from jaxest._errors import InputError, check_type, listing
from jaxest._export.c_filter import MARK, CFilter
from jaxest._export.fmu import unit_of
from jaxest._filters.api import check_method
from jaxest._filters.learning import learning
from jaxest._filters.method import Method
from jaxest._filters.methods.ekf import EKF
from jaxest._filters.methods.ukf import UKF
from jaxest._jax import is_traced, jax_option
from jaxest._model.model import Model, check_states
from jaxest._report import write_files


def _check(model: Model, method: Method) -> None:
    structure = check_states(model, "An exported filter")
    if type(method) not in (EKF, UKF):
        raise InputError(f"Only EKF() and UKF() can be exported, not {type(method).__name__}.")
    if structure.delayed:
        raise InputError(
            f"The dead time of {listing(structure.delayed)} needs a store of past inputs without "
            "a bound, so it cannot be exported; leave delay out, and hold those inputs back in "
            "your own program."
        )
    if is_traced(model) or not jax_option("enable_x64"):
        raise InputError("export needs a model of plain numbers, and float64.")


def export(
    model: Model, path: str | os.PathLike[str], *, method: Method | None = None
) -> list[Path]:
    """Write the model's filter as C99, or as an FMI 2.0 co-simulation unit, and return the files.

    It takes the step of `Online`, on rows in the order of their times.

    Args:
        model: The model. Its numbers are the defaults of parameters that can be set at run time.
        path: `sensor.c` gives that, `sensor.h` and `sensor_example.c`, whose names start with
            `sensor_`. `sensor.fmu` holds the sources, and a binary if there is a C compiler.
        method: `EKF()`, the default, or `UKF()`, with any options.
    """
    check_type("path", path, str | os.PathLike, "the path of a file")
    path, method = Path(path), check_method(method)
    if path.suffix not in (".c", ".fmu") or not re.fullmatch(r"[\w.+-]+", path.stem, re.ASCII):
        raise InputError(
            f"The name {path.name!r} must be of letters, digits, _ and -, and end in .c or .fmu."
        )
    _check(model := learning(model, method), method)
    code = CFilter(model, method, path.stem)
    if path.suffix == ".fmu":
        write_files({path: unit_of(code)})
        return [path]
    files = {path.with_name(path.stem + end): text for end, text in code.files().items()}
    for file in files:
        if file.is_file() and MARK.encode() not in file.read_bytes()[:100] and file.stat().st_size:
            raise InputError(f"{file} was not written by export; move it, or choose another name.")
    write_files(files)
    return list(files)
