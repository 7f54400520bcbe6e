"""The parametric bootstrap: refits of data drawn from the fitted model."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxest._dynamics.simulate import key_data
from jaxest._errors import NumericalError, whole_number
from jaxest._fitting.batch import Member
from jaxest._fitting.dispatch import check_executor, run_batch
from jaxest._fitting.evaluation import Point
from jaxest._fitting.problem import Problem
from jaxest._fitting.replicates import Sampler
from jaxest._fitting.search import Settings, Trace
from jaxest._fitting.steppers import EM, GaussNewton
from jaxest._fitting.summary import check_level
from jaxest._fitting.unknowns import Unknowns
from jaxest._report.display import Displayable
from jaxest._report.plots import Curve, Panel
from jaxest._report.tables import Table

if TYPE_CHECKING:
    import pandas as pd

_MOST_NUMBERS = 2**24
"""Of simulated data that are held at one time."""


class Bootstrap(Displayable):
    """The estimates from each replicate. Statistics use the replicates that converged.

    Attributes:
        converged: Whether each replicate's fit converged.
        messages: Why each replicate's fit stopped.
    """

    converged: np.ndarray
    messages: list[str]

    def __init__(
        self, unknowns: Unknowns, fitted: np.ndarray, values: np.ndarray, traces: list[Trace]
    ) -> None:
        self._unknowns, self._fitted, self._values = unknowns, fitted, values
        self.converged = np.array([trace.converged for trace in traces])
        self.messages = [trace.message for trace in traces]
        self._used = values[self.converged]

    @property
    def estimates(self) -> dict[str, Any]:
        """The estimates by name, with a leading axis over the replicates that converged."""
        rows = map(self._unknowns.by_name, self._used)
        return jax.tree.map(_stacked, *rows)  # type: ignore[no-any-return]

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard deviation of the estimates, by name."""
        return self._unknowns.by_name(np.std(self._used, axis=0, ddof=1))

    def intervals(self, *, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """`(lower, upper)` by name: the percentiles of the estimates."""
        lower, upper = map(self._unknowns.by_name, self._ends(check_level(level)))
        return {name: (lower[name], upper[name]) for name in lower}

    def _ends(self, level: float) -> np.ndarray:
        return np.quantile(self._used, [(1 - level) / 2, (1 + level) / 2], axis=0)

    def to_frame(self) -> "pd.DataFrame":
        """A row of estimates for every replicate, converged or not; NaN if it has none."""
        import pandas as pd

        index = pd.RangeIndex(len(self._values), name="replicate")
        return pd.DataFrame(self._values, index, self._unknowns.labels)

    def _left_out(self) -> list[str]:
        missed = np.flatnonzero(~self.converged)
        if not len(missed):
            return []
        return [
            f"{len(missed)} of {len(self.converged)} replicates are left out. "
            f"The first: {self.messages[missed[0]]}"
        ]

    def _tables(self) -> list[Table]:
        bias, spread = self._used.mean(axis=0) - self._fitted, self._used.std(axis=0, ddof=1)
        columns = self._unknowns.labels, self._fitted, bias, spread, *self._ends(0.95)
        header = "parameter", "estimate", "bias", "std. error", "95 % from", "to"
        title = f"Parametric bootstrap: {len(self._used)} replicates"
        return [Table(title, header, list(zip(*columns, strict=True)), self._left_out())]

    def _panels(self) -> list[Panel]:
        panels = []
        for label, fitted, values in zip(
            self._unknowns.labels, self._fitted, self._used.T, strict=True
        ):
            alike = np.ptp(values) <= 1e-12 * np.max(np.abs(values))
            span = (values[0] - 0.5, values[0] + 0.5) if alike else None
            counts, edges = np.histogram(values, round(2 * len(values) ** (1 / 3)), span)
            curves = [
                Curve("replicates", np.r_[edges[0], edges], np.r_[0, counts, 0], style="steps"),
                Curve("estimate", [fitted] * 2, [0, counts.max()], style="dashed"),
            ]
            panels.append(Panel(label, curves, "value"))
        return panels


def _stacked(*leaves: Any) -> Any:
    return np.stack(leaves) if isinstance(leaves[0], np.ndarray | float) else leaves[0]


def bootstrap(
    problem: Problem,
    settings: Settings,
    best: Point,
    spread: float,
    replicates: int,
    key: Any,
    executor: Any,
    progress: bool | None,
) -> Bootstrap:
    replicates = whole_number("replicates", replicates, least=2)
    check_executor(executor)
    seed = np.asarray(key_data(0 if key is None else key)).tolist()
    # Any optimiser has the same minimum, and these know when they have reached it.
    own = settings.optimizer if isinstance(settings.optimizer, EM | GaussNewton) else None
    settings = dataclasses.replace(settings, optimizer=own, max_steps=max(settings.max_steps, 1000))
    fitted = zip(problem.runs, problem.models(best.z).values(), strict=True)
    samplers = [Sampler(problem.objective, run, model, spread) for run, model in fitted]
    traces, wave = [Trace() for _ in range(replicates)], max(_MOST_NUMBERS // problem.numbers, 1)
    for first in range(0, replicates, wave):
        members = []
        for index, trace in enumerate(traces[first : first + wave], first):
            random = np.random.default_rng([index, *seed])
            drawn = [data for s in samplers if (data := s.draw(random)) is not None]
            if len(drawn) == len(samplers):
                members.append(Member(problem.with_data(drawn), best.z, trace))
            else:
                trace.message = "The model failed along the simulated path."
        if members and not run_batch(members, settings, executor, progress):
            break

    natural, nothing = problem.coordinates.natural, np.full(len(best.z), np.nan)
    values = [natural(t.best.z) if t.best and np.isfinite(t.value) else nothing for t in traces]
    result = Bootstrap(problem.unknowns, natural(best.z), np.array(values), traces)
    if result.converged.sum() < 2:
        raise NumericalError(f"The bootstrap has no result: {result._left_out()[0]}")
    for note in result._left_out():
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return result
