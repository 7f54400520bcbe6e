"""Reading cells as numbers, without ever guessing what a comma means."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxest._data.files.options import Options
from jaxest._errors import InputError

_MISSING = (
    *(
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "null",
        "none",
        "nil",
        "missing",
        "<na>",
        "nat",
    ),
    *(
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        "?",
        ".",
        "nd",
        "n.d.",
        "n/d",
        "nm",
        "n.m.",
        "k.a.",
        r"\n",
    ),
    *("#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#null!", "#ref!", "#wert!"),
)
MISSING_SPELLINGS = sorted({*_MISSING, *map(str.upper, _MISSING), *map(str.title, _MISSING), "NaN"})
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}
_GAPS = " '\u00a0\u202f\u2009\u2019"
NUMBER = re.compile(
    rf"[<>]?=? *[-+\u2212]?(\d+([.,{_GAPS}]\d{{3}})*([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?"
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _pattern(sign: str) -> re.Pattern[str]:
    groups = "," if sign == "." else "."
    plain = rf"(\d+([{sign}]\d*)?|[{sign}]\d+)([eEdD][-+]?\d+)?"
    return re.compile(rf"[-+]?({plain}|[1-9]\d{{0,2}}([{groups}{_GAPS}]\d{{3}})+([{sign}]\d*)?)")


_PATTERNS = {sign: _pattern(sign) for sign in ".,"}


def _tidy(cell: str) -> str:
    return cell.strip().removeprefix("=").strip('"').lstrip("'").replace("\u2212", "-")


def unguard(name: str) -> str:
    """A name without the apostrophe that keeps it from being a formula."""
    return re.sub(r"^'(?= *[=+@-])", "", name)


def _evidence(cells: Iterable[str]) -> set[str]:
    """The decimal signs that some cell can only be read with."""
    found = set()
    for cell in cells:
        bare = _tidy(cell).lstrip("<>= ")
        if (
            len(fits := [sign for sign, pattern in _PATTERNS.items() if pattern.fullmatch(bare)])
            == 1
        ):
            found.update(fits)
    return found


class Decimal(NamedTuple):
    """A file's decimal sign: None where the file's first rows leave it open."""

    sign: str | None
    given: bool
    separator: str

    @classmethod
    def of(cls, given: str | None, sample: Iterable[str], separator: str) -> "Decimal":
        cells = list(sample)
        signs = {given} if given else _evidence(cells)
        if not signs and not any(_EITHER.fullmatch(cell) for cell in cells):
            # Whole numbers so far. The fast reader then takes points, and passes commas on.
            signs = {"."} if separator != ";" else set()
        return cls(next(iter(signs)) if len(signs) == 1 else None, bool(given), separator)


def evidence_in(frame: Any) -> set[str]:
    """The decimal signs that the columns left as text show."""
    texts = (frame.iloc[:, i] for i, kind in enumerate(frame.dtypes) if kind.kind == "O")
    return _evidence(str(cell) for column in texts for cell in column.dropna().unique()[:5000])


def is_missing(cell: str, options: Options) -> bool:
    return cell.strip().casefold() in _MISSING or cell.strip() in options.missing


def to_numbers(
    name: str, column: Any, decimal: Decimal, signs: set[str], options: Options
) -> np.ndarray | None:
    """A column's numbers, or None for a column of text. `signs` is the whole file's evidence."""
    if column.dtype.kind != "O":
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        codes, distinct = pd.factorize(column)
        texts = [_tidy(str(cell)) for cell in distinct]
        missing = np.array([is_missing(text, options) for text in texts], bool)
        numeric = np.array(
            [bool(NUMBER.fullmatch(t)) or t.casefold() in _SWITCHES for t in texts], bool
        )
        counts = np.bincount(codes[codes >= 0], minlength=len(texts))
        if counts[numeric & ~missing].sum() < counts[~numeric & ~missing].sum():
            return None
        reader = _Reader(_sign(texts, decimal, signs), options.censored)
        found = np.full(len(texts) + 1, np.nan)
        for index in np.flatnonzero(~missing):
            try:
                found[index] = reader.number(texts[index])
            except InputError as error:
                line = column.index[np.argmax(codes == index)]
                raise InputError(
                    f"line {line} has {texts[index][:40]!r} in the column {name!r}, {error}"
                ) from None
        values = found[codes]
    for marker in options.missing:
        if _PATTERNS["."].fullmatch(marker):
            values[values == _Reader(".", None).number(marker)] = np.nan
    if np.isinf(values).any():
        raise InputError(
            f"the column {name!r} is infinite in line {column.index[np.argmax(np.isinf(values))]}."
        )
    return values


def _sign(texts: list[str], decimal: Decimal, signs: set[str]) -> str | None:
    if decimal.given:
        return decimal.sign
    for found in _evidence(texts), signs:
        if len(found) == 1:
            return next(iter(found))
    # Where semicolons do not hint at decimal commas, a point is a decimal point.
    plain = decimal.separator != ";" and not signs and not any("," in text for text in texts)
    return "." if plain else None


class _Reader(NamedTuple):
    sign: str | None
    censored: str | None

    def number(self, text: str) -> float:
        if text.casefold() in _SWITCHES:
            return _SWITCHES[text.casefold()]
        if text.lstrip("+-").casefold() in ("inf", "infinity"):
            return np.inf
        if not NUMBER.fullmatch(text):
            raise InputError("which is not a number; mend it, or list it in the option missing.")
        if text[0] in "<>":
            if self.censored is None or (text[0] == ">" and self.censored != "missing"):
                choices = "'missing', 'zero' or 'half'" if text[0] == "<" else "'missing'"
                raise InputError(
                    f"which is a limit and not a value; set the option censored to {choices}."
                )
            return {"missing": np.nan, "zero": 0.0, "half": 0.5}[self.censored] * self.number(
                text.lstrip("<>= ")
            )
        if self.sign is None and re.search("[.,]", text):
            raise InputError(
                "and the file does not settle which sign marks decimals; set the option decimal "
                "to '.' or ','."
            )
        sign = self.sign or "."
        if not _PATTERNS[sign].fullmatch(text):
            raise InputError(
                f"but the decimal sign is {sign!r} elsewhere; mend it, or set the option decimal."
            )
        digits = re.sub(rf"[^-+\deEdD{sign}]", "", text)
        return float(digits.replace(",", ".").lower().replace("d", "e"))
