"""Draws from a fit's posterior."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._errors import InputError, listing, suggestion
from jaxest._inference.intervals import check_level
from jaxest._lazy import pd
from jaxest._loss.parameters.unknowns import Unknowns
from jaxest._report import Displayable, Panel, Table, to_digits
from jaxest._report.pairs import draw_pairs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_R_HAT, _LEAST_ESS, _MOST_PAIRED = 1.01, 100, 8
"""The effective size is that of one chain. Both limits are those of Vehtari and others (2021)."""


@Compiled
def _diagnostics(draws: Array) -> tuple[Array, Array]:
    from blackjax import diagnostics

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return diagnostics.rhat(draws), diagnostics.ess_bulk(draws)


class Posterior(Displayable):
    """The draws of `FitResult.sample`, and how far they can be trusted.

    Attributes:
        divergences: How many transitions diverged. Even a few can mean a region left unexplored.
    """

    divergences: int

    def __init__(
        self,
        unknowns: Unknowns,
        values: np.ndarray,
        stats: dict[str, np.ndarray],
        notes: list[str],
    ) -> None:
        self._unknowns, self._values, self._notes = unknowns, values, notes
        self._stats, self._diverged = stats, stats["diverging"]
        self.divergences = int(self._diverged.sum())
        self._pooled = values.reshape(-1, values.shape[-1])
        self._r_hat, self._ess = (np.asarray(x, float).ravel() for x in _diagnostics.once(values))

    @property
    def draws(self) -> dict[str, Any]:
        """The draws by name, each with the axes (chains, draws) in front."""
        return self._unknowns.stacked_by_name(self._values)

    @property
    def r_hat(self) -> dict[str, Any]:
        """The rank-normalised split R-hat by name, which is 1 if the chains agree."""
        return self._unknowns.by_name(self._r_hat)

    @property
    def ess(self) -> dict[str, Any]:
        """The effective sample size in the bulk of the distribution, by name."""
        return self._unknowns.by_name(self._ess)

    def intervals(self, *, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """`(lower, upper)` by name: the percentiles of the draws."""
        return self._unknowns.ends_by_name(self._ends(check_level(level)))

    def _ends(self, level: float) -> np.ndarray:
        return np.asarray(np.quantile(self._pooled, [(1 - level) / 2, (1 + level) / 2], axis=0))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each draw of each chain."""
        ranges = list(map(range, self._values.shape[:2]))
        index = pd.MultiIndex.from_product(ranges, names=["chain", "draw"])
        return pd.DataFrame(self._pooled, index, self._unknowns.labels)

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics, as ArviZ holds them.

        A parameter with the name of one of its axes becomes `params.chain` or `params.draw`.
        """
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ: install jaxest's extra 'sampling'.") from None
        draws = self.draws
        columns = dict(zip(self._unknowns.labels, np.moveaxis(self._values, 2, 0), strict=True))
        for member in self._unknowns.parts:
            if not isinstance(draws[member.name], np.ndarray):  # ArviZ takes no pytrees.
                del draws[member.name]
                draws |= {label: columns[label] for label in member.labels}
        for name in sorted(draws.keys() & {"chain", "draw"}):
            draws[f"params.{name}"] = draws.pop(name)
        groups: Any = {"posterior": draws, "sample_stats": self._stats}
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    def _cautions(self) -> list[str]:
        labels, notes = np.array(self._unknowns.labels, object), list(self._notes)
        if (apart := ~(self._r_hat <= _MOST_R_HAT)).any():
            notes.append(
                f"The chains disagree about {listing(labels[apart])}: R-hat is above "
                f"{_MOST_R_HAT}. Take more draws, or look for several modes."
            )
        if (few := ~(self._ess >= _LEAST_ESS * len(self._values))).any():
            notes.append(
                f"The effective sample size of {listing(labels[few])} is under {_LEAST_ESS} a "
                "chain, so the intervals are rough. Take more draws."
            )
        if self.divergences:
            notes.append(
                f"{self.divergences} of {self._diverged.size} transitions diverged, where the "
                "model fails or the posterior narrows, so the draws may miss a part of it."
            )
        return notes

    @np.errstate(over="ignore", invalid="ignore")
    def _tables(self) -> list[Table]:
        moments = self._pooled.mean(axis=0), self._pooled.std(axis=0, ddof=1), *self._ends(0.95)
        columns = self._unknowns.labels, self._r_hat, self._ess, *moments
        rows = [
            [label, *to_digits(row, row[1]), f"{r_hat:.3f}", f"{ess:.0f}"]
            for label, r_hat, ess, *row in zip(*columns, strict=True)
        ]
        header = "parameter", "mean", "sd", "95 % from", "to", "R-hat", "ESS"
        title = "Posterior: {} chains of {} draws".format(*self._values.shape[:2])
        notes = [f"Warning: {note}" for note in self._cautions()]
        return [Table(title, header, rows, notes or ["The chains agree, and none diverged."])]

    def _panels(self) -> list[Panel]:
        return []

    def _overview(self, coarse: bool = False) -> "Figure":
        return self.plot()

    def plot(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Draw each parameter's histogram and each pair's draws, with divergences in red.

        Args:
            names: The parameters to draw; by default the first 8.
        """
        labels = self._unknowns.labels
        known = {label: [label] for label in labels}
        known |= {member.name: member.labels for member in self._unknowns.parts}
        names = [names] if isinstance(names, str) else names
        wanted = labels[:_MOST_PAIRED] if names is None else names
        for name in wanted:
            if name not in known:
                raise InputError(
                    f"There is nothing named {name!r} to plot; {suggestion(name, known)}"
                )
        chosen = {own: self._pooled[:, labels.index(own)] for name in wanted for own in known[name]}
        return draw_pairs(chosen, self._diverged.ravel())
