"""Efron's parametric bootstrap: refits of data drawn from the fitted model."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxest._errors import InputError, NumericalError, listing, whole_number
from jaxest._inference.intervals import check_level
from jaxest._inference.resampling.replicates import Sampler, spreads_of
from jaxest._inference.uncertainty import Assessment
from jaxest._lazy import pd
from jaxest._optimise.batches.dispatch import check_executor, run_batch
from jaxest._optimise.optimiser import Job
from jaxest._optimise.optimisers.choice import QuasiNewton
from jaxest._optimise.trace import SearchLog
from jaxest._report import Curve, Displayable, Panel, Table
from jaxest._simulate.simulate import key_data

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

    def __init__(self, base: Assessment, values: np.ndarray, traces: list[SearchLog]) -> None:
        self._base, self._unknowns, self._values = base, base.problem.unknowns, values
        self._fitted = base.problem.coordinates.natural(base.z)
        self.converged = np.array([trace.converged for trace in traces])
        self.messages = [trace.message for trace in traces]
        self._used = values[self.converged]
        # Along a flat direction every refit stays where it starts, which is no sign of precision.
        self._open = base.uncertainty.flat.any(axis=0)

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """The estimates by name, with a leading axis over the replicates that converged."""
        return self._unknowns.stacked_by_name(self._used)

    @property
    def stderr(self) -> dict[str, Any]:
        """The sd of the estimates by name; infinite for what the data do not determine."""
        return self._unknowns.by_name(self._spread())

    def _spread(self) -> np.ndarray:
        return np.where(self._open, np.inf, self._used.std(axis=0, ddof=1))

    def intervals(self, *, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """`(lower, upper)` by name: the percentiles of the estimates."""
        return self._unknowns.ends_by_name(self._ends(check_level(level)))

    def _ends(self, level: float) -> np.ndarray:
        ends = np.quantile(self._used, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.where(self._open, self._unknowns.limits, ends)

    def to_frame(self) -> "pd.DataFrame":
        """A row of estimates for every replicate, converged or not; NaN if it has none."""
        index = pd.RangeIndex(len(self._values), name="replicate")
        return pd.DataFrame(self._values, index, self._unknowns.labels)

    def _left_out(self) -> list[str]:
        missed = np.flatnonzero(~self.converged)
        if not len(missed):
            return []
        count = f"{len(missed)} of {len(self.converged)}"
        return [f"{count} replicates are left out. The first: {self.messages[missed[0]]}"]

    def _cautions(self) -> list[str]:
        base, labels = self._base, np.array(self._unknowns.labels, object)
        priors = [m.name for m in self._unknowns.parts if m.entry.prior is not None]
        affected = {
            "The data do not determine {}, whatever the replicates show.": labels[self._open],
            "The fit put {} on a bound, where a bootstrap is unreliable; use a profile.": labels[
                ~np.isnan(base.uncertainty.on_bound)
            ],
            "The prior of {} pulls every replicate the same way, so this spread can be far "
            "smaller than the uncertainty; use the fit's own standard errors.": priors,
        }
        notes = [text.format(listing(names)) for text, names in affected.items() if len(names)]
        return notes if base.trace.converged else [*notes, "The fit itself had not converged."]

    def _tables(self) -> list[Table]:
        bias = self._used.mean(axis=0) - self._fitted
        columns = self._unknowns.labels, self._fitted, bias, self._spread(), *self._ends(0.95)
        header = "parameter", "estimate", "bias", "std. error", "95 % from", "to"
        title = f"Parametric bootstrap: {len(self._used)} replicates"
        notes = self._left_out() + self._cautions()
        return [Table(title, header, list(zip(*columns, strict=True)), notes)]

    def _panels(self) -> list[Panel]:
        panels = []
        columns = self._unknowns.labels, self._fitted, self._used.T, self._ends(0.95).T
        for label, fitted, values, ends in zip(*columns, strict=True):
            alike = np.ptp(values) <= 1e-12 * np.max(np.abs(values))
            span = (values[0] - 0.5, values[0] + 0.5) if alike else None
            counts, edges = np.histogram(values, round(2 * len(values) ** (1 / 3)), span)
            curves = [
                Curve("replicates", np.r_[edges[0], edges], np.r_[0, counts, 0], style="steps"),
                Curve("estimate", [fitted] * 2, [0, counts.max()], style="dashed"),
                Curve("95 % interval", ends, [-0.05 * counts.max()] * 2, style="marked"),
            ]
            panels.append(Panel(label, curves, "value"))
        return panels


def bootstrap(
    base: Assessment, replicates: int, key: Any, executor: Any, progress: bool | None
) -> Bootstrap:
    replicates = whole_number("replicates", replicates, least=2)
    check_executor(executor)
    problem, settings, best, uncertainty = base.problem, base.settings, base.best, base.uncertainty
    if np.isinf(uncertainty.per_nat):
        raise InputError("A bootstrap needs a noise level, and this fit leaves no residuals.")
    seed = np.asarray(key_data(0 if key is None else key)).tolist()
    # Any optimiser has the same minimum, and these know when they have reached it.
    own = settings.optimiser if settings.optimiser._refits else QuasiNewton()
    settings = dataclasses.replace(settings, optimiser=own, max_steps=max(settings.max_steps, 1000))
    # A search that starts on a bound would tend to stay there.
    start = np.where(np.isnan(uncertainty.on_bound), best.z, problem.start)
    fitted = zip(problem.runs, problem.models(best.z).values(), spreads_of(base), strict=True)
    samplers = [Sampler(problem.objective, *parts) for parts in fitted]
    traces = [SearchLog(units=base.units) for _ in range(replicates)]
    wave = max(_MOST_NUMBERS // problem.numbers, 1)

    def jobs(first: int) -> Iterator[Job]:
        for index, trace in enumerate(traces[first : first + wave], first):
            random = np.random.default_rng([index, *seed])
            drawn = [data for s in samplers if (data := s.draw(random)) is not None]
            if len(drawn) == len(samplers):
                yield Job(problem.with_data(drawn), start, trace)
            else:
                trace.message = "The model failed along the simulated path."

    try:
        for first in range(0, replicates, wave):
            if not run_batch(list(jobs(first)), settings, executor, progress):
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        if sum(trace.converged for trace in traces) < 2:
            raise

    natural, nothing = problem.coordinates.natural, np.full(len(best.z), np.nan)
    values = [natural(t.best.z) if t.best and np.isfinite(t.value) else nothing for t in traces]
    result = Bootstrap(base, np.array(values), traces)
    if result.converged.sum() < 2:
        raise NumericalError(f"The bootstrap has no result: {result._left_out()[0]}")
    for note in result._left_out() + result._cautions():
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return result
