"""Finding the line with the column names among the first lines of a file."""

import collections
import re

from jaxest._data.files import plates
from jaxest._data.files.cells import NUMBER, is_value
from jaxest._data.files.names import hints_at_time, is_time, time_unit
from jaxest._data.files.options import Options
from jaxest._errors import InputError, caseless_match

_UNIT = re.compile(
    r"[(\[].*[)\]]|[^ ]*[/%°µμ^·³²][^ ]*|1|\W+|unit|units|value"
    r"|(m|k|c|u|n)?(s|g|l|m|mol|pa|bar|v|a|w|hz)"
    r"|h|hr|hrs|hours?|d|days?|min|minutes?|sec|seconds?|k|c|degc|rpm|ppm|ph|od|au|lpm|vvm|slpm|"
    r"(dd|mm|yy+|hh|ss|[-./: ])+",
    re.IGNORECASE,
)
_UNDER_A_TIME = re.compile(r"|[(\[].*[)\]]|ts|utc.*|gmt.*|local|units?|[dmyhs\W]+", re.IGNORECASE)
_MOST_UNIT_ROWS = 4


class NoRowsError(InputError):
    """A file that has no values, or none yet."""


class AcrossError(InputError):
    """A table whose time runs along a row."""


class HeaderError(InputError):
    """An error that ends in the advice to set the option header to 0."""

    @property
    def without_advice(self) -> str:
        return re.split(r", or set that to 0|\. With the option header", str(self))[0] + "."


def no_header() -> HeaderError:
    return HeaderError(
        "it has no header; give the line of the column names with the option header, or set that "
        "to 0 if there are none."
    )


def _filled(row: list[str]) -> int:
    return len({cell for cell in row if cell})


def _has_a_reading(row: list[str]) -> bool:
    """Whether it has a number, other than the 1 that stands for no unit."""
    return any(NUMBER.fullmatch(cell) and cell != "1" for cell in row)


def _cell(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


class Opening:
    """The first lines of a file, split into cells."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = rows
        body = [row for row in rows if any(map(is_value, row))]
        if not body:
            raise NoRowsError("it is empty: there is no row of values.")
        later = body[len(body) // 2 :]
        counts = collections.Counter(i for row in later for i, c in enumerate(row) if is_value(c))
        self.anchor = min(i for i, count in counts.items() if count >= 0.7 * max(counts.values()))
        """The first column that holds values throughout."""
        self._width = len(counts)
        filled = {index for row in later for index, cell in enumerate(row) if cell}
        self._blank = [index for index in range(self.anchor) if index not in filled]

    def holds_values(self, row: list[str]) -> bool:
        return is_value(_cell(row, self.anchor)) and not any(row[i] for i in self._blank)

    def _is_units(self, row: list[str]) -> bool:
        found = [bool(_UNIT.fullmatch(cell)) for cell in row if cell]
        return sum(found) >= 0.6 * len(found) and not _has_a_reading(row)

    def _timed_header(self) -> int | None:
        """The first line that names a time above two of its values, with only units between.

        Those are known by their shape: they leave the time's cell empty, or give its unit.
        """
        for index, row in enumerate(self.rows):
            places = [i for i, name in enumerate(row) if hints_at_time(name) and name[-1] != ":"]
            if not places or _filled(row) < 2 or any(map(is_value, row[: places[0]])):
                continue
            below = [other for other in self.rows[index + 1 : index + 12] if any(other)]
            under = [_cell(other, places[0]) for other in below]
            if below and _has_a_reading(below[0]) and len(below[0]) == len(row):
                under[0] = "0"  # A row of values, whatever is wrong with its time.
            count = next((i for i, cell in enumerate(under) if is_value(cell)), len(under))
            solid = below[count : count + 2]
            if count > _MOST_UNIT_ROWS or len(solid) < 2 or not is_value(under[count + 1]):
                continue
            is_unit = (
                _UNDER_A_TIME.fullmatch(c) or (time_unit(c) and not is_time(c) and " " not in c)
                for c in under[:count]
            )
            size, named = sum(map(bool, solid[0])), sum(map(bool, row))
            if all(is_unit) and named >= max(
                [0.6 * size, *(sum(map(bool, o)) for o in below[:count])]
            ):
                return index
        return None

    def _header_above_values(self) -> int | None:
        """The header stands above the first of two rows of values, and above any row of units."""
        rows, least = self.rows, max(min(2, self._width), 0.6 * self._width)
        full = (index for index, row in enumerate(rows) if _filled(row) >= least)
        candidates = [index for index in full if not self.holds_values(rows[index])]
        solid = [i for i, row in enumerate(rows) if any(row)]
        pairs = zip(solid, [*solid[1:], solid[-1]], strict=True)
        starts = [i for i, j in pairs if self.holds_values(rows[i]) and self.holds_values(rows[j])]
        starts = starts or [i for i in solid if self.holds_values(rows[i])]
        start = next((i for i in starts if candidates and i > candidates[0]), 0)
        above = [i for i in candidates if i < start and re.search(r"[^\W\d]", "".join(rows[i]))]
        above = [i for i in above if sum(map(is_value, rows[i])) <= _filled(rows[i]) / 2] or above
        while len(above) > 1 and self._is_units(rows[above[-1]]):
            upper, between = rows[above[-2]], rows[above[-2] : above[-1]]
            is_apart = not all(map(any, between)) or upper[0].endswith(":")
            if is_apart or _filled(upper) < _filled(rows[above[-1]]):
                break
            above.pop()
        return above[-1] if above else None

    def header(self, options: Options) -> int:
        for index, row in enumerate(self.rows):
            named = any(caseless_match(name, row) for name in options.time)
            is_wide = _filled(row) >= max(min(2, self._width), 0.6 * self._width)
            if named and is_wide and not self.holds_values(row):
                return index
        if (found := self._timed_header()) is None and (
            found := self._header_above_values()
        ) is None:
            raise no_header()
        return found

    def refuse_times_across(self) -> None:
        last = next(row for row in reversed(self.rows) if any(map(is_value, row)))
        for index, row in enumerate(self.rows if not is_value(last[0]) else ()):
            cells = [cell for cell in row[1:] if cell]
            if len(cells) > 2 and hints_at_time(row[0]) and all(map(is_value, cells)):
                below = [other for other in self.rows[index + 1 :] if any(other[1:])]
                if below and any(map(is_value, below[0][1:])) and len(below[0]) == len(row):
                    is_plate = plates.are_wells([own[0] for own in self.rows[index:] if own])
                    raise AcrossError(
                        f"the time runs across the columns, in line {index + 1}; "
                        f"{f'{plates.ADVICE}, or ' * is_plate}transpose the table, or give the "
                        "line of another's names with the option header."
                    )

    def first_row(self, header: int) -> int:
        """The first row of values. A line of mostly words with no time still describes columns."""
        for index, row in enumerate(self.rows[header + 1 :], header + 1):
            values = sum(map(is_value, row))
            describes = not _cell(row, self.anchor) and 2 * values < sum(map(bool, row))
            if self.holds_values(row) or (values and not describes and not self._is_units(row)):
                return index
        raise NoRowsError("it is empty: there is no row of values below the header.")
