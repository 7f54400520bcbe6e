"""The results of `fit_each`: a list or a dict that prints as one table."""

import abc
import collections
from typing import Any

import numpy as np

from jaxest._errors import listing
from jaxest._fitting.figures import SOUND, Figures
from jaxest._fitting.result import FitResult
from jaxest._fitting.stacked_fits import MemberResult, StackedFits
from jaxest._fitting.summary import is_doubtful
from jaxest._lazy import pd
from jaxest._report import MOST_ROWS, Displayable, Panel, Table


class _Fits(Displayable):
    @abc.abstractmethod
    def _named(self) -> dict[Any, FitResult]: ...

    def _figures(self) -> Figures:
        fits: list[Any] = list(self._named().values())
        sources: dict[Any, list[int]] = collections.defaultdict(list)
        for place, fit in enumerate(fits):
            sources[fit._fits if type(fit) is MemberResult else place].append(place)
        unknowns = [fits[places[0]]._unknowns for places in sources.values()]
        columns = {n: k for k, n in enumerate(dict.fromkeys(n for u in unknowns for n in u.labels))}
        values, stderr = np.full((2, len(fits), len(columns)), np.nan)
        loss, converged = np.zeros(len(fits)), np.zeros(len(fits), bool)
        for (source, places), own in zip(sources.items(), unknowns, strict=True):
            cells = np.ix_(places, [columns[label] for label in own.labels])
            if isinstance(source, StackedFits):
                members = np.array([fits[place]._member for place in places])
                values[cells], stderr[cells] = source.values[members], source.stderr[members]
                loss[places], converged[places] = (
                    source.loss[members],
                    ~np.isnan(source.loss[members]),
                )
            else:
                values[cells], stderr[cells] = (fit := fits[source])._headline()
                loss[source], converged[source] = fit.loss, fit.converged
        return Figures(list(columns), values, stderr, loss, converged)

    def to_frame(self) -> "pd.DataFrame":
        """A row per data set: each estimate, its standard error as `k.stderr`, and the loss."""
        return self._figures().frame(list(self._named()))

    def _tables(self) -> list[Table]:
        names, fits, figures = list(named := self._named()), list(named.values()), self._figures()

        def verdict(place: int) -> str:
            is_flagged = figures.converged[place] and is_doubtful(fits[place]._remarks())
            return "see its summary" if is_flagged else figures.verdict(place)

        rest, notes = range(MOST_ROWS, len(fits)), []
        known = [k for k in rest if type(fits[k]) is not MemberResult or not figures.converged[k]]
        if hidden := [str(names[place]) for place in known if verdict(place) != SOUND]:
            notes.append(f"Of those not shown, see the summaries of {listing(hidden)}.")
        if len(known) < len(rest):
            notes.append("The residuals of most others are checked only when you print each fit.")
        return [figures.table(names, verdict, notes)]

    def _panels(self) -> list[Panel]:
        return self._figures().panels()


class FitList(_Fits, list[FitResult]):
    """A list of fits, with `to_frame()` and `plot()`."""

    def _named(self) -> dict[Any, FitResult]:
        return dict(enumerate(self))


class FitDict(_Fits, dict[Any, FitResult]):
    """A dict of fits, with `to_frame()` and `plot()`."""

    def _named(self) -> dict[Any, FitResult]:
        return dict(self)
