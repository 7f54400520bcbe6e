"""The headline figures of many fits, as a table and as a picture."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._lazy import pd
from jaxest._report import MOST_ROWS, Curve, Panel, Table, to_digits

_MOST_COLUMNS, _MOST_BARS = 6, 400
SOUND = "converged"


class Figures(NamedTuple):
    """By data set; NaN where it has no such estimate."""

    labels: list[str]
    values: np.ndarray
    stderr: np.ndarray
    loss: np.ndarray
    converged: np.ndarray

    def verdict(self, place: int) -> str:
        if self.converged[place]:
            return SOUND
        return "not converged" if np.isfinite(self.loss[place]) else "failed"

    def frame(self, names: Sequence[Any]) -> "pd.DataFrame":
        columns: dict[str, Any] = {}
        for label, *pair in zip(self.labels, self.values.T, self.stderr.T, strict=True):
            columns[label], columns[f"{label}.stderr"] = pair
        columns |= {"fit.loss": self.loss, "fit.converged": self.converged}
        return pd.DataFrame(columns, pd.Index(names, name="data", tupleize_cols=False))

    def table(
        self, names: Sequence[Any], verdict: Callable[[int], str], more: Sequence[str] = ()
    ) -> Table:
        shown, rows = self.labels[:_MOST_COLUMNS], []
        for place, name in enumerate(names[:MOST_ROWS]):
            pairs = zip(self.values[place, : len(shown)], self.stderr[place], strict=False)
            cells = [cell for value, error in pairs for cell in to_digits([value, error], error)]
            rows.append((str(name), *cells, self.loss[place], verdict(place)))
        notes = [f"{self.converged.sum()} of {len(names)} fits converged."]
        if len(rows) < len(names) or len(shown) < len(self.labels):
            notes.append(
                f"This shows {len(rows)} of them, and {len(shown)} of {len(self.labels)} "
                "parameters; to_frame() has all."
            )
        header = "data", *(part for label in shown for part in (label, "std. error")), "loss", ""
        return Table("Fits", header, rows, [*notes, *more])

    def panels(self) -> list[Panel]:
        """Each estimate over the data sets. Among very many, error bars would hide the points.

        So would the wild estimates of a set that says next to nothing, such as a blank.
        """
        panels, order = [], np.arange(len(self.loss))
        usual = pd.DataFrame(self.stderr).median().to_numpy()
        is_wild = (self.stderr > np.maximum(100 * usual, np.abs(self.values))).any(axis=1)
        values = np.where((is_shown := self.converged & ~is_wild)[:, None], self.values, np.nan)
        left_out = f"\n({np.sum(~is_shown)} undetermined, not shown)" * (not is_shown.all())
        for label, own, errors in zip(self.labels, values.T, self.stderr.T, strict=True):
            sd = np.where(np.isfinite(errors), errors, np.nan) if len(own) <= _MOST_BARS else None
            curve = Curve("estimate", order, own, sd, style="points")
            panels.append(Panel(label, [curve], f"data set, in order{left_out}"))
        return panels
