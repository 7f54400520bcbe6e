"""Whether a table's rows are those of one run, in order."""

import numpy as np
import pandas as pd

from jaxest._data.files.clock import Times
from jaxest._data.files.dates import DAY
from jaxest._data.files.remarks import Remarks
from jaxest._errors import InputError


def check_order(times: Times, keys: list[np.ndarray], rest: pd.DataFrame, remarks: Remarks) -> None:
    """`keys` tell apart the runs or the names of a long table, which each have their own order."""
    values, lines = times.values, rest.index
    if not keys and not np.any(values[1:] <= values[:-1]):
        return
    steps = np.r_[1, np.diff(values)]
    if keys and steps.min() < 0:
        steps = pd.Series(values).groupby(keys).diff().fillna(1).to_numpy()
    back, is_reversed = steps < 0, np.sum(steps < 0) > 2 * np.sum(steps > 1) and len(values) > 2
    if not back.any():
        return None if keys else _check_repeats(steps[1:] == 0, rest, remarks)
    where = f"line {lines[np.argmax(back)]}"
    if not keys and (name := _restarts_with(back, rest)):
        return remarks.warn(
            f"The time starts again where {name!r} changes, first in {where}, and the rows were "
            f"sorted into one run. read_runs with by={name!r} keeps "
            "them apart, and the option long "
            "takes it for the names of the values."
        )
    overnight = steps <= -DAY / 24
    if times.kind == "clock" and values.max() <= DAY and not is_reversed and overnight.any():
        raise InputError(
            f"the time in line {lines[np.argmax(overnight)]} seems to be past midnight; add the "
            "dates, or set the option time_format, as to '%H:%M', to count a day at each step back."
        )
    hint = " If the clocks went back, set the option timezone." if times.kind == "local" else ""
    return remarks.warn(f"The times decrease, first in {where}, so the rows were sorted.{hint}")


def _restarts_with(back: np.ndarray, rest: pd.DataFrame) -> str | None:
    for name in rest.columns if 2 * back.sum() < len(back) else ():
        codes = pd.factorize(rest[name])[0]
        changes = np.r_[False, codes[1:] != codes[:-1]]
        if codes.min() >= 0 and changes[back].all() and changes.sum() <= 1.5 * back.sum():
            return str(name)
    return None


def _check_repeats(repeats: np.ndarray, rest: pd.DataFrame, remarks: Remarks) -> None:
    """Most times come several times, each time with the same few labels."""
    for name in rest.columns if repeats.mean() >= 0.3 else ():
        codes, labels = pd.factorize(rest[name])
        is_label = rest[name].dtype.kind in "Oi" and 1 < len(labels) <= len(codes) / 2
        if is_label and codes.min() >= 0 and (codes[1:] != codes[:-1])[repeats].all():
            remarks.warn(
                f"The times repeat for each {name!r}, and those rows were read as one run. If it "
                "names the values, set the option long; if the runs, "
                f"use read_runs with by={name!r}."
            )
            return
