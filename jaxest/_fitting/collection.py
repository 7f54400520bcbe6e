"""The results of `fit_each`: a list or a dict that prints as one table."""

import abc
from typing import Any

import numpy as np

from jaxest._errors import listing
from jaxest._fitting.result import FitResult
from jaxest._fitting.summary import is_doubtful
from jaxest._lazy import pd
from jaxest._report import MOST_ROWS, Curve, Displayable, Panel, Table, to_digits

_MOST_COLUMNS = 6
_SOUND = "converged"


def _verdict(fit: FitResult) -> str:
    if not fit.converged:
        return "not converged" if np.isfinite(fit.loss) else "failed"
    return "see its summary" if is_doubtful(fit._remarks()) else _SOUND


class _Fits(Displayable):
    @abc.abstractmethod
    def _named(self) -> dict[Any, FitResult]: ...

    def _labels(self) -> list[str]:
        fits = self._named().values()
        return list(dict.fromkeys(label for fit in fits for label in fit._record.labels))

    def to_frame(self) -> "pd.DataFrame":
        """A row per data set: each estimate, its standard error as `k.stderr`, and the loss."""
        rows = []
        for fit in self._named().values():
            row: dict[str, Any] = {}
            for label, (value, stderr) in fit._by_label().items():
                row |= {label: value, f"{label}.stderr": stderr}
            rows.append(row | {"fit.loss": fit.loss, "fit.converged": fit.converged})
        index = pd.Index(list(self._named()), name="data", tupleize_cols=False)
        return pd.DataFrame(rows, index)

    def _tables(self) -> list[Table]:
        named, labels, rows = self._named(), self._labels(), []
        shown, verdicts = labels[:_MOST_COLUMNS], {name: _verdict(named[name]) for name in named}
        for name, fit in list(named.items())[:MOST_ROWS]:
            found = fit._by_label()
            pairs = (found.get(label, (np.nan, np.nan)) for label in shown)
            cells = [cell for value, stderr in pairs for cell in to_digits([value, stderr], stderr)]
            rows.append((str(name), *cells, fit.loss, verdicts[name]))
        notes = [f"{sum(fit.converged for fit in named.values())} of {len(named)} fits converged."]
        if len(rows) < len(named) or len(shown) < len(labels):
            notes.append(
                f"This shows {len(rows)} of them, and {len(shown)} of {len(labels)} parameters; "
                "to_frame() has all."
            )
        if hidden := [str(name) for name in list(named)[len(rows) :] if verdicts[name] != _SOUND]:
            notes.append(f"Of those not shown, see the summaries of {listing(hidden)}.")
        header = "data", *(part for label in shown for part in (label, "std. error")), "loss", ""
        return [Table("Fits", header, rows, notes)]

    def _panels(self) -> list[Panel]:
        fits = [fit._by_label() if fit.converged else {} for fit in self._named().values()]
        panels = []
        for label in self._labels():
            values, stderr = np.transpose([fit.get(label, (np.nan, np.nan)) for fit in fits])
            sd = np.where(np.isfinite(stderr), stderr, np.nan)
            curve = Curve("estimate", np.arange(len(fits)), values, sd, style="points")
            panels.append(Panel(label, [curve], "data set, in order"))
        return panels


class FitList(_Fits, list[FitResult]):
    """A list of fits, with `to_frame()` and `plot()`."""

    def _named(self) -> dict[Any, FitResult]:
        return dict(enumerate(self))


class FitDict(_Fits, dict[Any, FitResult]):
    """A dict of fits, with `to_frame()` and `plot()`."""

    def _named(self) -> dict[Any, FitResult]:
        return dict(self)
