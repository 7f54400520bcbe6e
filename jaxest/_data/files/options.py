"""The options of `read` that can differ from file to file."""

import codecs
import dataclasses
import math
import numbers
import zoneinfo
from collections.abc import Mapping
from typing import Any

from jaxest._errors import InputError, check_type, positive_number, suggestion, whole_number

HOURS = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0}


@dataclasses.dataclass(frozen=True)
class Options:
    time: Any = None
    columns: Any = None
    rename: Any = None
    scale: Any = None
    long: Any = None
    missing: Any = None
    censored: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    time_format: str | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        for name in ("time", "columns", "long", "missing"):
            value = getattr(self, name)
            listed = [value] if isinstance(value, str | numbers.Real) else value or ()
            object.__setattr__(self, name, tuple(map(str, listed)))
        for name in ("rename", "scale"):
            check_type(name, getattr(self, name) or {}, Mapping, "a dict by column name")
            object.__setattr__(self, name, dict(getattr(self, name) or {}))
        for name, factor in self.scale.items():
            if not isinstance(factor, numbers.Real) or not math.isfinite(factor):
                raise InputError(f"The scale of {name!r} must be a finite number, not {factor!r}.")
        choose("censored", self.censored, (None, "limit", "missing", "zero", "half"))
        choose("decimal", self.decimal, (None, ".", ","))
        choose("dayfirst", self.dayfirst, (None, True, False))
        if len(self.long) not in (0, 2):
            raise InputError(
                "long must name two columns: that of the names, and that of the values."
            )
        if self.separator in ("\\t", "tab"):  # As a shell passes it on.
            object.__setattr__(self, "separator", "\t")
        if self.separator is not None and len(self.separator) != 1:
            raise InputError(f"separator must be one character, not {self.separator!r}.")
        if self.header is not None:
            whole_number("header", self.header, least=0)
        if self.period is not None:
            object.__setattr__(self, "period", positive_number("period", self.period))
            if self.time or self.time_format:
                raise InputError("period is for files without a time, so it cannot go with time.")
        if self.time_format not in (None, "epoch", "excel") and "%" not in str(self.time_format):
            raise InputError(
                "time_format must be 'epoch', 'excel' or a pattern such as '%d.%m.%Y %H:%M', not "
                f"{self.time_format!r}."
            )
        for name, look_up in ("encoding", codecs.lookup), ("timezone", zoneinfo.ZoneInfo):
            try:
                if getattr(self, name) is not None:
                    look_up(getattr(self, name))
            except (LookupError, ValueError, TypeError, OSError):
                raise InputError(f"There is no {name} named {getattr(self, name)!r}.") from None

    def overridden(self, changes: Any) -> "Options":
        check_type("A file's options", changes, Mapping, "a dict")
        known = [field.name for field in dataclasses.fields(self)]
        for name in changes:
            if name not in known:
                raise InputError(f"A file has no option {name!r}; {suggestion(name, known)}")
        return dataclasses.replace(self, **changes)


def choose(what: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        shown = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise InputError(f"{what} must be one of {shown}, not {value!r}.")
