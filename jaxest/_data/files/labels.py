"""Columns of labels: those that tell series or runs apart."""

import re
import unicodedata

import numpy as np
import pandas as pd

from jaxest._data.files.cells import is_value
from jaxest._data.files.remarks import Remarks
from jaxest._errors import InputError, listing

_ASIDES = re.compile(r"qual|stat|flag|valid|unit|comment|note|remark|descr", re.IGNORECASE)
_MEMBERS = re.compile(
    r"(well|subject|patient|animal|reactor|vessel|flask|tank|batch|run|id)([\W_]*(id|no|nr|name))?\W*",
    re.IGNORECASE,
)
_TOTALS = re.compile(r"(grand )?totals?|sum|summe|mean|average", re.IGNORECASE)


def labels_of(column: pd.Series) -> pd.Series:
    """Each row's label, as a category."""
    codes, distinct = pd.factorize(column)
    texts = [unicodedata.normalize("NFC", str(label).strip()) for label in distinct]
    numbers = pd.to_numeric(pd.Series([text.replace(",", ".") for text in texts]), errors="coerce")
    if numbers.notna().all():  # Then 1, 01 and 1.0 are the same.
        texts = [str(number).removesuffix(".0") for number in numbers]
    merged, names = pd.factorize(np.array(texts, object))
    return pd.Series(pd.Categorical.from_codes(np.r_[merged, -1][codes], names), column.index)


def _label_columns(frame: pd.DataFrame) -> list[str]:
    """Those of words, or named like a run's, that come again and again."""
    found = []
    for name in (name for name in frame.columns if not _ASIDES.search(name)):
        if (column := frame[name]).dtype.kind == "O" or _MEMBERS.fullmatch(name):
            sample = column.head(20_000).dropna()
            is_wordy = not any(map(is_value, sample.head(50))) or _MEMBERS.fullmatch(name)
            found += [name] if is_wordy and sample.nunique() <= len(sample) / 2 else []
    return found


def series_of(
    rest: pd.DataFrame, long: tuple[str, str], times: np.ndarray, runs: pd.Series | None
) -> tuple[pd.Series, list[str]]:
    """Each row's series in a long table, and the columns that name it.

    A further label joins the name if the rows of one name are not one series without it: if their
    times repeat or go back, or its values take turns.
    """
    names = labels_of(rest[long[0]])
    if (nameless := names.isna().to_numpy() & rest[long[1]].notna().to_numpy()).any():
        line = rest.index[np.argmax(nameless)]
        raise InputError(f"line {line} has a value but no name; check the option long.")
    used = {long[0]: names}
    for name in _label_columns(rest.drop(columns=list(long))):
        keys = [key.cat.codes.to_numpy() for key in (runs, *used.values()) if key is not None]
        labels = labels_of(rest[name])
        steps = pd.DataFrame({"label": labels.cat.codes.to_numpy(), "time": times})
        steps = steps.groupby(keys).diff().dropna()
        changes = steps["label"] != 0
        if (changes & (steps["time"] <= 0)).any() or (changes.sum() > 2 and changes.mean() > 0.5):
            used[name] = labels
    if len(used) == 1:
        return names, [long[0]]
    order = sorted(used, key=lambda n: ("measurement" not in n.lower(), n != long[0], n.casefold()))
    parts = pd.MultiIndex.from_arrays([used[name] for name in order])
    codes, distinct = pd.factorize(parts)
    joined = np.array([".".join(p for p in own if isinstance(p, str)) for own in distinct], object)
    return labels_of(pd.Series(joined[codes], rest.index)), order


def check_turns(rest: pd.DataFrame, remarks: Remarks) -> None:
    """Warn of wells or subjects that are measured one after the other, over and over."""
    for name in _label_columns(rest):
        codes = pd.factorize(rest[name].head(20_000))[0]
        changes, count = np.sum(codes[1:] != codes[:-1]), codes.max() + 1
        cycles = changes > 0.8 * (len(codes) - 1) and codes.min() >= 0
        if count > 1 and (cycles or (_MEMBERS.fullmatch(name) and changes >= count)):
            return remarks.warn(
                f"The rows take turns by {name!r}, and were read as one run; read_runs with "
                f"by={name!r} keeps them apart."
            )
    return None


def without_totals(frame: pd.DataFrame, by: str, remarks: Remarks) -> pd.DataFrame:
    """The table without last rows that sum up the runs."""
    while len(frame) > 2 and _TOTALS.fullmatch(label := str(frame[by].iloc[-1]).strip()):
        if (frame[by] == frame[by].iloc[-1]).sum() > 1:
            break
        remarks.warn(f"Skipped line {frame.index[-1]}, whose {by!r} is {label!r}, as no run.")
        frame = frame.iloc[:-1]
    return frame


def check_case(runs: pd.Series, remarks: Remarks) -> None:
    names = pd.Series(runs.cat.categories)
    if (alike := names[names.str.casefold().duplicated(keep=False)]).size:
        remarks.warn(f"{listing(alike)} differ only in letter case, and stay apart as runs.")
