"""What a column's name says about it."""

import re

_TIME = re.compile(r"(time|timestamp|datetime|date|zeit|datum)([\W_].*)?", re.IGNORECASE)
_WORDS = re.compile(
    r"\w*(time|zeit|stamp)|time\w+|date|elapsed|duration|age|(hour|minute|second|day|week|year)s?"
)
_UNITS = {
    "ms": "ms|msec|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def time_unit(name: str) -> str:
    """The unit of time that a name ends in, if any."""
    last = "".join(_words(name)[-1:])
    return next((unit for unit, forms in _UNITS.items() if re.fullmatch(forms, last)), "")


def is_unit_of_time(cell: str) -> bool:
    return any(re.fullmatch(forms, cell.strip("()[] ")) for forms in _UNITS.values())


def is_time(name: str) -> bool:
    """`T` and `t_in` are temperatures."""
    is_short = name == "t" or (name[:1] == "t" and _has_only_a_unit(name))
    return bool(_TIME.fullmatch(name) or is_short)


def _has_only_a_unit(name: str) -> bool:
    return bool(re.match(r"t[\W_]", name)) and len(_words(name)) == 2 and bool(time_unit(name))


def hints_at_time(name: str) -> bool:
    """Whether a name may be a time's, as `Hour` or `TI1 Time`. It takes the values to tell."""
    words = _words(re.sub(r"[(\[].*|/.*", "", name) or name)
    is_short = name in ("h", "hr", "min", "sec") or bool(re.match(r"t[\W_]", name))
    is_short |= words == ["t"] and name != "T" and bool(time_unit(name))
    return is_time(name) or is_short or (any(map(_WORDS.fullmatch, words)) and "per" not in words)


def is_time_of(name: str, following: str, first: str) -> bool:
    """Whether a further time is named like the `first`, or after the column that follows it."""
    own = {word for word in _words(name) if not _WORDS.fullmatch(word)}
    return _words(name) == _words(first) or bool(own and own <= set(_words(following)))
