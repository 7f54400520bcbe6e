"""The two errors that users catch, and the checks that many modules share."""

import difflib
import math
import numbers
import types
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A mistake in a model, in data or in an option."""


class UnfitError(InputError):
    """A mistake in the values of one data set, which need not stop the fits of others."""


class NumericalError(RuntimeError):
    """A computation that could not go on.

    Attributes:
        result: What had been computed before the failure, or None.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class UnknownNameError(InputError, KeyError, AttributeError):
    """A failed look-up, which `hasattr` and `Mapping.get` recognise as one."""

    def __str__(self) -> str:
        return str(self.args[0])


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def listing(names: Iterable[str], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def counted(count: int, noun: str) -> str:
    """`"1 row"`, or `"2 rows"`."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, valid: Iterable[str]) -> str:
    """The end of a sentence about a wrong name: the nearest valid one, or all of them."""
    valid = list(valid)
    folded = {option.casefold(): option for option in valid}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    return f"there is only {listing(valid)}." if valid else "there is none."


def caseless_match(name: object, valid: Iterable[str]) -> str | None:
    """The name itself, or else the only one that differs from it in letter case or spacing."""
    valid, folded = list(valid), str(name).casefold().split()
    close = [name] if name in valid else [v for v in valid if v.casefold().split() == folded]
    return str(close[0]) if len(close) == 1 else None


def check_type(what: str, value: object, kind: type | types.UnionType, example: str) -> None:
    """Refuse a value of the wrong type, showing what is expected."""
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{what} must be {example}, not {given}.")


def positive_number(what: str, value: Any) -> float:
    """Return a finite number above zero as a float, and refuse anything else."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{what} must be a positive number, not {value!r}.")
    return number


def whole_number(what: str, value: Any, least: int = 1) -> int:
    """Return a whole number of at least `least` as an int, and refuse anything else."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
