"""Reading cells as numbers, without ever guessing what a comma means."""

import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxest._data.files.options import Options
from jaxest._data.files.stamps import is_stamp
from jaxest._errors import InputError, listing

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


_WITH_UNIT = re.compile(rf"({NUMBER.pattern}) ?(?P<unit>[^\W\d][\w/^·]{{0,7}}|%|°\w?)")
_SAMPLE = 5000


def is_value(cell: Any) -> bool:
    """Whether a cell, as text or already parsed, is a number or a stamp."""
    return not isinstance(cell, str) or bool(NUMBER.fullmatch(cell.strip())) or is_stamp(cell)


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


def is_missing(cell: str, options: Options) -> bool:
    return cell.strip().casefold() in _MISSING or cell.strip() in options.missing


def _texts(column: pd.Series) -> np.ndarray:
    """Which cells of a column are text. The parser leaves a long file's other stretches numbers."""
    if column.dtype != object:
        return column.notna().to_numpy(copy=True)
    return np.fromiter(map(isinstance, column.to_numpy(), itertools.repeat(str)), bool, len(column))


class Numbers:
    """Reads the columns of one table, with what the whole of it shows about its decimal sign."""

    def __init__(self, frame: Any, time: list[str], decimal: Decimal, options: Options) -> None:
        self._decimal, self._options, self._signs = decimal, options, set[str]()
        for name in [] if decimal.given else frame.columns:
            column = frame[name]
            if column.dtype.kind == "O" and (name not in time or decimal.sign is None):
                column = column.head(20 * _SAMPLE) if decimal.sign else column
                self._signs |= _evidence(column[_texts(column)].unique()[:_SAMPLE])
            elif column.dtype.kind == "f" and decimal.sign and (column.head(_SAMPLE) % 1 > 0).any():
                self._signs.add(decimal.sign)

    @property
    def sign(self) -> str | None:
        """The decimal sign, if it was given or a cell has shown it."""
        if self._decimal.given:
            return self._decimal.sign
        return next(iter(self._signs)) if len(self._signs) == 1 else None

    def __call__(self, name: str, column: pd.Series, has_factor: bool = False) -> np.ndarray | None:
        """The numbers, or None for a column of text. With a factor, cells may end in a unit."""
        if column.dtype.kind in "Mm":
            return None
        if column.dtype.kind != "O":
            values = column.to_numpy(float, na_value=np.nan, copy=True)
        else:
            values, texts = np.full(len(column), np.nan), _texts(column)
            cells = column.to_numpy(object)
            values[~texts] = cells[~texts] if column.dtype == object else np.nan
            sign = self._decimal.sign if len(cells) > _SAMPLE else None
            if sign and self._signs == {sign} and texts.any():
                plain = np.flatnonzero(texts)[_are_plain(cells[texts], sign)]
                joined = " ".join(cells[plain]).replace(",", ".")
                values[plain], texts[plain] = np.array(joined.split(), float), False
            others = values[~np.isnan(values)]
            if (rest := self._one_by_one(name, column[texts], others, has_factor)) is None:
                return None
            values[texts] = rest
        for marker in self._options.missing:
            if _PATTERNS["."].fullmatch(marker):
                values[values == _Reader(".", None).number(marker)] = np.nan
        if np.isinf(values).any():
            raise InputError(
                f"the column {name!r} is infinite in line "
                f"{column.index[np.argmax(np.isinf(values))]}"
                "; list that cell in the option missing."
            )
        return values

    def _one_by_one(
        self, name: str, column: pd.Series, others: np.ndarray, has_factor: bool
    ) -> np.ndarray | None:
        codes, distinct = pd.factorize(column)
        texts = [_tidy(cell) for cell in distinct]
        if has_factor and (unit := _unit_of(texts, self._options)):
            texts = [text.removesuffix(unit).strip() for text in texts]
        missing = np.array([is_missing(text, self._options) for text in texts], bool)
        numeric = np.array([NUMBER.fullmatch(t) or t.casefold() in _SWITCHES for t in texts], bool)
        counts = np.bincount(codes, minlength=len(texts))
        if len(others) + counts[numeric & ~missing].sum() < counts[~numeric & ~missing].sum():
            return None
        is_shown = bool(np.any(others != np.trunc(others)))  # Whole numbers show no decimal sign.
        sign = self._decimal.sign if is_shown else _sign(texts, self._decimal, self._signs)
        reader, found = _Reader(sign, self._options.censored), np.full(len(texts), np.nan)
        for index in np.flatnonzero(~missing):
            try:
                found[index] = reader.number(texts[index])
            except InputError as error:
                line = column.index[np.argmax(codes == index)]
                raise InputError(
                    f"line {line} has {texts[index][:40]!r} in the column {name!r}, {error}"
                ) from None
        return np.asarray(found[codes])

    def obstacle(self, name: str, column: pd.Series) -> str | None:
        """Why a column that was taken for text may be one of numbers after all, and what to do."""
        texts = [_tidy(str(cell)) for cell in column.dropna().unique()[:_SAMPLE]]
        if unit := _unit_of(texts, self._options):
            return (
                f"{name!r} has the unit {unit!r} in its cells; to read it, give it a factor, such "
                "as 1, in the option scale"
            )
        texts = [text for text in texts if not is_missing(text, self._options)]
        words = [text for text in texts if not NUMBER.fullmatch(text)]
        if len(words) < len(texts) and len(words) <= 3:
            return (
                f"{name!r} holds numbers, but mostly {listing(words)}; "
                "list that in the option missing"
            )
        return None


def signs_of_limits(column: pd.Series) -> np.ndarray:
    """-1 for a cell like `<0.1`, 1 for one like `>5`, and 0 for the rest."""
    signs = np.zeros(len(column))
    if column.dtype.kind == "O":
        codes, distinct = pd.factorize(column[texts := _texts(column)])
        signs[texts] = np.array([{"<": -1, ">": 1}.get(_tidy(c)[:1], 0) for c in distinct])[codes]
    return signs


def _unit_of(texts: list[str], options: Options) -> str | None:
    """The unit in which all the cells end, if there is one."""
    found = (_WITH_UNIT.fullmatch(text) for text in texts if not is_missing(text, options))
    units = {match["unit"] if match else None for match in found}
    return units.pop() if len(units) == 1 else None


def _are_plain(cells: np.ndarray, sign: str) -> np.ndarray:
    """Which cells are bare numbers, by one search through them all."""
    joined, plain = "\x00" + "\x00".join(cells) + "\x00", np.ones(len(cells), bool)
    row = position = 0
    for odd in re.finditer(
        rf"\x00(?![-+]?[0-9]+(?:[{sign}][0-9]*)?(?:[eE][-+]?[0-9]+)?\x00|\Z)", joined
    ):
        row, position = row + joined.count("\x00", position, odd.start()), odd.start()
        plain[row] = False
    return plain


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
            if self.censored is None or (text[0] == ">" and self.censored in ("zero", "half")):
                others = "'missing', 'zero' or 'half'" if text[0] == "<" else "'missing'"
                choices = f"'limit', or to {others}"
                raise InputError(
                    f"which is a limit and not a value; set the option censored to {choices}."
                )
            shares = {"limit": 1.0, "missing": np.nan, "zero": 0.0, "half": 0.5}
            return shares[self.censored] * self.number(text.lstrip("<>= "))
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
