"""The result of a fit."""

import functools
import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxest._data.data import Data
from jaxest._errors import InputError
from jaxest._filters.runs import Run, split_runs
from jaxest._fitting import record as storage
from jaxest._fitting.inference.bootstrap import Base, Bootstrap, bootstrap
from jaxest._fitting.inference.intervals import check_level, critical_value, intervals
from jaxest._fitting.inference.profile import Profile, profile
from jaxest._fitting.inference.uncertainty import Uncertainty, assess
from jaxest._fitting.optimisers.search import Settings
from jaxest._fitting.optimisers.trace import Trace
from jaxest._fitting.parameters.unknowns import Unknowns, collect
from jaxest._fitting.problem.evaluation import Point
from jaxest._fitting.problem.loss import models_at
from jaxest._fitting.problem.problem import Problem
from jaxest._fitting.record import Criteria, Record
from jaxest._fitting.summary import remarks
from jaxest._model.model import Model
from jaxest._report.display import Displayable
from jaxest._report.files import to_json, write_files
from jaxest._report.plots import Curve, Panel
from jaxest._report.tables import Table

if TYPE_CHECKING:
    import pandas as pd

_MOST_ASSESSED = 100
"""With more unknowns than this, the summary waits for `.stderr` to be asked for."""


class Context(NamedTuple):
    """What a fit needs to compute more about itself. A loaded fit has none."""

    problem: Problem
    settings: Settings
    best: Point


class FitResult(Displayable):
    """Estimates with their uncertainty, which is computed when it is first needed."""

    def __init__(
        self, record: Record, unknowns: Unknowns, runs: Sequence[Run], context: Context | None
    ) -> None:
        self._record, self._unknowns = record, unknowns
        self._runs, self._known_context = runs, context

    @property
    def estimates(self) -> dict[str, Any]:
        """The estimates by name: floats, arrays or pytrees, as they were declared."""
        return self._unknowns.by_name(self._record.values)

    @property
    def loss(self) -> float:
        """The objective at the estimates."""
        return self._record.loss

    @property
    def converged(self) -> bool:
        """Whether the estimates are a minimum to within the tolerance."""
        return self._record.converged

    @property
    def message(self) -> str:
        """Why the search stopped."""
        return self._record.message

    @property
    def history(self) -> np.ndarray:
        """The loss at the start and after each step."""
        return self._record.history

    @property
    def start_losses(self) -> np.ndarray:
        """The loss reached from each start; infinite where the model failed there."""
        return self._record.start_losses

    @functools.cached_property
    def models(self) -> dict[str, Model]:
        """Each run's model at the estimates, by the run's name."""
        return models_at(self._runs, self._unknowns, self._record.values)

    @property
    def model(self) -> Model:
        """The model at the estimates; in a joint fit, that of the first run."""
        return next(iter(self.models.values()))

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors by name: infinite if the data leave one open, and NaN on a bound."""
        return self._unknowns.by_name(self._uncertainty.stderr)

    @property
    def correlation(self) -> "pd.DataFrame":
        """The correlations of the estimates."""
        import pandas as pd

        labels = self._record.labels
        return pd.DataFrame(
            self._uncertainty.correlation, pd.Index(labels, name="parameter"), labels
        )

    @property
    def rank(self) -> int:
        """How many combinations of the parameters the data determine."""
        return self._uncertainty.rank

    @property
    def unidentified(self) -> list[dict[str, float]]:
        """The directions along which the loss is flat, each as changes by parameter."""
        labels = self._record.labels
        return [
            {labels[index]: float(row[index]) for index in np.flatnonzero(row)}
            for row in self._uncertainty.flat
        ]

    @property
    def log_likelihood(self) -> float:
        """At the estimates, without priors. A sum of squares is read as Gaussian errors."""
        return self._criteria.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion. An estimated noise level counts as a parameter."""
        return self._criteria.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, over the number of single measurements."""
        return self._criteria.bic

    def intervals(self, *, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """`(lower, upper)` by name, symmetric in the optimiser's coordinates and so in bounds."""
        ends = intervals(self._unknowns, self._record.values, self._uncertainty, check_level(level))
        return self._unknowns.ends_by_name(ends)

    def profile(
        self, name: str, *, level: float = 0.95, values: Any = (), executor: Executor | None = None
    ) -> Profile:
        """Fix one number at a series of values, refit the rest, and find its interval from that.

        Args:
            name: The number, such as `"mu_max"` or `"k[2]"`.
            level: The interval's confidence level.
            values: A list of values to refit at, as one batch, besides those that find the
                interval. Their losses show in the result's `plot()` and `to_frame()`.
            executor: Where to run that batch; see `fit`.
        """
        context, uncertainty = self._context("A profile"), self._uncertainty
        critical = critical_value(uncertainty, check_level(level))
        return profile(*context, uncertainty, name, level, critical, values, executor)

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        key: Any = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Draw new measurements from the fitted model, and refit each set, as one batch.

        A replicate keeps the data's times, inputs, events and gaps. A likelihood fit draws the
        start and both noises. A least-squares fit adds errors to the predictions, with the
        residuals' variance where the model gives no noise. Each refit starts from the estimates
        and runs until it converges, by L-BFGS in place of an optax optimiser. Ctrl-C keeps the
        finished replicates.

        Args:
            replicates: How many.
            key: A seed or JAX key. A replicate depends only on it and on its own number.
            executor: As for `fit`.
            progress: As for `fit`.
        """
        base = Base(*self._context("A bootstrap"), self._uncertainty, self.converged)
        return bootstrap(base, replicates, key, executor, progress)

    def to_frame(self) -> "pd.DataFrame":
        """A row per number: the estimate, its standard error and its 95 % interval."""
        import pandas as pd

        values, index = self._record.values, pd.Index(self._record.labels, name="parameter")
        if not self._assessable():
            return pd.DataFrame({"estimate": values}, index)
        lower, upper = intervals(self._unknowns, values, self._uncertainty, 0.95)
        columns = {
            "estimate": values,
            "stderr": self._uncertainty.stderr,
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, index)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates and their uncertainty as versioned JSON, replacing the file whole."""
        write_files({Path(path): to_json(self._summary())})

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Model | Sequence[Model]) -> "FitResult":
        """Read a saved fit. It has no data, so it cannot be profiled or bootstrapped.

        Args:
            path: The file.
            model: The model that was fitted, or one per run if they differed.
        """
        record, criteria, uncertainty = storage.decode(path)
        models: list[Any] = (
            list(model) if isinstance(model, Sequence) else [model] * len(record.runs)
        )
        if len(models) != len(record.runs):
            raise InputError(
                f"The fit has {len(record.runs)} runs, but there are {len(models)} models."
            )
        runs = split_runs(
            models[0], {n: (m, Data([0])) for n, m in zip(record.runs, models, strict=True)}
        )
        unknowns, _ = collect(runs, lambda entry: entry.name not in record.held)
        stored = dict(zip(record.labels, range(len(record.labels)), strict=True))
        if odd := [
            n for n in (*unknowns.labels, *stored) if n not in stored or n not in unknowns.labels
        ]:
            raise InputError(
                f"{os.fspath(path)} is the fit of another model: only one of them has {odd[0]!r}."
            )
        if unknowns.labels != record.labels:
            raise InputError(
                f"{os.fspath(path)} is the fit of a model with its Params in another order."
            )
        result = cls(record, unknowns, runs, None)
        vars(result)["_criteria"] = criteria
        if uncertainty is not None:
            vars(result)["_uncertainty"] = uncertainty
        return result

    def _context(self, what: str) -> Context:
        if self._known_context is None:
            reason = "was loaded without its data" if math.isfinite(self.loss) else "failed"
            raise InputError(f"{what} cannot be computed for a fit that {reason}.")
        return self._known_context

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        problem, settings, best = self._context("The uncertainty")
        return assess(problem, best, settings.mode_for(problem), settings.curvature)

    @functools.cached_property
    def _criteria(self) -> Criteria:
        if not math.isfinite(self.loss):
            return Criteria(math.nan, 1, self._unknowns.size)
        problem, _, best = self._context("The likelihood")
        misfit, p = best.value - problem.prior(best.z), len(best.z)
        if best.totals is None:
            return Criteria(-misfit, problem.measurements, p)
        count, unweighted, constant, _ = map(float, best.totals)
        if not unweighted:
            return Criteria(-misfit / 2 - constant, round(count), p)
        spread = math.log(misfit / count) if misfit > 0 else -math.inf
        return Criteria(-count * (spread + 1) / 2 - constant, round(count), p + 1)

    def _assessable(self) -> bool:
        cheap = self._known_context is not None and self._unknowns.size <= _MOST_ASSESSED
        return cheap or "_uncertainty" in vars(self)

    def _summary(self) -> dict[str, Any]:
        uncertainty = self._uncertainty if self._assessable() else None
        return storage.encode(self._record, self._criteria, uncertainty)

    def _tables(self) -> list[Table]:
        record, frame = self._record, self.to_frame()
        notes = remarks(record, self._criteria, self._uncertainty if self._assessable() else None)
        header = ("parameter", "estimate", "std. error", "95 % from", "to")[: 1 + frame.shape[1]]
        digits = 6 if "squares" in record.objective else 10
        title = f"Fit: {record.objective} = {record.loss:.{digits}g}"
        return [Table(title, header, list(frame.itertuples(name=None)), notes)]

    def _panels(self) -> list[Panel]:
        if self._known_context is None:
            curve = Curve("loss", np.arange(len(self.history)), self.history)
            return [Panel(self._record.objective, [curve], "step")]
        objective, several = self._known_context.problem.objective, len(self._runs) > 1
        return [
            Panel(panel.title + f" ({run.name})" * several, panel.curves)
            for run in self._runs
            for panel in objective._panels(self.models[run.name], run.data)
        ]


def result_of(problem: Problem, settings: Settings, traces: Sequence[Trace]) -> FitResult:
    """The result of the best of one problem's searches."""
    trace = min(traces, key=lambda trace: trace.value)
    best = trace.best if math.isfinite(trace.value) else None
    record = Record(
        problem.objective._label + " with priors" * problem.unknowns.has_prior,
        problem.unknowns.labels,
        problem.start_values if best is None else problem.coordinates.natural(best.z),
        math.nan if best is None else best.value,
        trace.converged,
        trace.message,
        np.array(trace.history),
        [run.name for run in problem.runs],
        list(problem.held),
        np.array([trace.value for trace in traces]),
    )
    context = None if best is None else Context(problem, settings, best)
    return FitResult(record, problem.unknowns, problem.runs, context)
