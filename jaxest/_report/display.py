"""How every result prints, displays and plots."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxest._errors import InputError, suggestion
from jaxest._lazy import pd
from jaxest._report.coarse import coarsened
from jaxest._report.heat_maps import gathered
from jaxest._report.plots import Panel, draw
from jaxest._report.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 24


class Printable(abc.ABC):
    """An object whose `repr` and HTML view are the tables that it lists."""

    @abc.abstractmethod
    def _tables(self) -> list[Table]: ...

    def _showable(self) -> bool:
        """False while the values are traced or batched."""
        return True

    def _shown(self) -> list[Table]:
        if self._showable():
            return self._tables()
        return [Table(f"{type(self).__name__} (traced or batched)", (), ())]

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._shown())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._shown())


class Displayable(Printable):
    """A result, which also draws the panels that it lists, with any `_time_unit` on their axes."""

    @abc.abstractmethod
    def _panels(self) -> list[Panel]: ...

    @abc.abstractmethod
    def to_frame(self) -> "pd.DataFrame":
        """The result as a pandas table."""

    def _summary(self) -> dict[str, Any]:
        """The headline figures, for JSON."""
        return {}

    def _overview(self, coarse: bool = False) -> "Figure":
        """The default figure. A coarse one is for a picture that cannot be zoomed."""
        panels = gathered(self._panels())
        title = f"The first {MOST_PANELS} of {len(panels)} panels"
        shown = [coarsened(panel) if coarse else panel for panel in panels[:MOST_PANELS]]
        unit = getattr(self, "_time_unit", "")
        return draw(shown, title if len(shown) < len(panels) else "", unit)

    def plot(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Draw the result and return the matplotlib figure.

        Args:
            names: The panels to draw; an array's name stands for all its entries, of which
                more than 12 become a heat map over time. By default, the first 24.
        """
        if not self._showable():
            raise InputError("A traced or batched result cannot be drawn; pick one member first.")
        if names is None:
            return self._overview()
        panels, unit = self._panels(), getattr(self, "_time_unit", "")
        chosen = []
        for name in [names] if isinstance(names, str) else names:
            starts = f"{name}[", f"{name} ("
            found = [p for p in panels if p.title == name or p.title.startswith(starts)]
            if not found:
                hint = suggestion(name, [panel.title for panel in panels])
                raise InputError(f"There is nothing named {name!r} to plot; {hint}")
            chosen += gathered(found)
        return draw(chosen, time_unit=unit)


def time_frame(time: Any, columns: Sequence[tuple[str, Any]]) -> "pd.DataFrame":
    """A pandas table indexed by time."""
    if np.ndim(time) != 1:
        raise InputError("A batched result has no single table; pick one member first.")
    values = np.stack([np.asarray(v, float) for _, v in columns], 1) if columns else None
    index = pd.Index(np.asarray(time), name="time")
    return pd.DataFrame(values, index=index, columns=[name for name, _ in columns])
