"""`fit_each`."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxest._data.data import Data
from jaxest._data.stacks import alike, unstacked
from jaxest._errors import InputError, UnfitError
from jaxest._filters.runs import Run, split_runs
from jaxest._fitting.api import posed, search_all, starts_of
from jaxest._fitting.collection import FitDict, FitList
from jaxest._fitting.conclusion import failed_result, result_of
from jaxest._fitting.result import FitResult
from jaxest._fitting.stacked_fits import MemberResult, StackedFits
from jaxest._garbage import without_collections
from jaxest._inference.precision import TOO_COARSE
from jaxest._integrate import needs_of
from jaxest._jax import under_transformation
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import common_lengths
from jaxest._loss.objectives.objective import Misfit, Objective
from jaxest._loss.problem import Problem, check_objective
from jaxest._model.model import Model, check_model
from jaxest._optimise.batches.dispatch import check_executor
from jaxest._optimise.batches.pool import FEWEST
from jaxest._optimise.batches.progress import bar
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.choice import check_optimiser
from jaxest._optimise.trace import INTERRUPTED, SearchLog


def fit_each(
    model: Model,
    datasets: Sequence[Any] | Mapping[str, Any] | Data,
    *,
    objective: Objective | Callable[[Model, Data], Any] | None = None,
    optimizer: Any = None,
    gradient: GradientMode | None = None,
    starts: int | Sequence[Mapping[str, Any]] = 1,
    key: Any = 0,
    max_steps: int = 1000,
    tol: float | None = None,
    scaling: bool = True,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Any:
    """Fit the model to each data set by itself, as one batch.

    A data set that cannot be fitted, as it has no measurement or the model fails on it, does not
    stop the others: its loss is NaN and its message says why. One that lacks a column that the
    model needs is refused before any fit starts.

    Args:
        model: The model.
        datasets: A list or a dict of what `fit` takes as data, or of `(model, data)` pairs. Or the
            `Data` of a batch, as `jax.vmap` returns them.
        objective: As for `fit`, like the other options.

    Returns:
        A list of results, or a dict of them if `datasets` is one. Either prints as one table, and
        has `to_frame()` and `plot()`.
    """
    if isinstance(datasets, Data) and np.ndim(datasets.time) == 2 and not under_transformation():
        datasets = unstacked(datasets)
    if not isinstance(datasets, list | tuple | Mapping) or not datasets:
        raise InputError("datasets must be a list or a dict with at least one data set.")
    check_executor(executor)
    objective = check_objective(objective, model)
    settings = Settings.of(objective, check_optimiser(optimizer), gradient, max_steps, tol)
    sets = _Sets(model, datasets, objective, settings, scaling, starts)
    stacks = sets.stacks() if isinstance(starts, int) and starts == 1 else []
    alone = np.ones(len(datasets), bool)
    for places, _ in stacks:
        alone[places] = False
    problems = sets.problems(np.flatnonzero(alone).tolist())
    if not (problems or stacks):
        sets.refuse()
    traces: dict[int, SearchLog] = {}
    with contextlib.suppress(KeyboardInterrupt):
        _run(stacks, executor, progress)
        for places, fits in stacks:
            doubted = np.flatnonzero(np.isnan(fits.loss)).tolist()
            traces |= {int(places[member]): fits.trace_of(member) for member in doubted}
        problems |= sets.problems(list(traces))
        jobs = {
            place: [
                Job(own, z, traces.get(place, SearchLog())) for z in starts_of(own, starts, key)
            ]
            for place, own in problems.items()
        }
        search_all(list(jobs.values()), settings, executor, progress)
        sets.conclude(jobs)
    results = sets.results(stacks)
    if missed := len(results) - sets.count_converged(stacks):
        message = f"{missed} of {len(results)} fits did not converge; see .message."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if blurred := sets.count_blurred(stacks):
        message = f"In {blurred} of {len(results)} fits, {TOO_COARSE}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if isinstance(datasets, Mapping):
        return FitDict(zip(datasets, results, strict=True))
    return FitList(results)


_Stack = tuple[np.ndarray, StackedFits]
"""The places of some data sets among all, and their fits."""


def _run(stacks: Sequence[_Stack], executor: Any, progress: bool | None) -> None:
    done, total = 0, sum(len(places) for places, _ in stacks)

    def report(count: int) -> None:
        nonlocal done
        done += count
        show(done, lambda: f"{done} of {total} fits finished")

    with bar("Fitting", total, progress) as show:
        for _, fits in stacks:
            fits.run(executor, report)


class _Sets:
    """The data sets by their places, with the results of those that are not stacked."""

    def __init__(
        self,
        model: Model,
        datasets: Any,
        objective: Misfit,
        settings: Settings,
        scaling: bool,
        starts: Any,
    ) -> None:
        is_named = isinstance(datasets, Mapping)
        self._names = list(datasets) if is_named else range(len(datasets))
        self._sets = list(datasets.values()) if is_named else datasets
        self._model, self._objective, self._settings = model, objective, settings
        self._options = scaling, starts
        self._unfit: dict[int, InputError] = {}
        self._results: dict[int, FitResult] = {}

    @contextlib.contextmanager
    def _about(self, place: int) -> Iterator[None]:
        """Say in an error which data set is at fault."""
        try:
            yield
        except InputError as error:
            if len(self._sets) == 1:
                raise
            raise InputError(f"In datasets[{self._names[place]!r}]: {error}") from error

    def _runs(self, place: int) -> list[Run]:
        data = self._sets[place]
        is_pair = isinstance(data, tuple) and bool(data) and isinstance(data[0], Model)
        with self._about(place):
            runs = split_runs(self._model, [data] if is_pair else data)
            return [self._settings.optimiser._prepare(run) for run in runs]

    def problems(self, places: Sequence[int]) -> dict[int, Problem]:
        """Those that can be fitted, padded so that they share compiled code."""
        sets, problems = {place: self._runs(place) for place in places}, {}
        for runs in sets.values():
            with contextlib.suppress(InputError):  # Its problem will say which set is at fault.
                self._objective = self._objective._captured_for(runs)
        lengths = iter(common_lengths(*sets.values()) if sets else ())
        for place, runs in sets.items():
            given = self._objective, self._settings, *self._options, [next(lengths) for _ in runs]
            with self._about(place):
                try:
                    problems[place] = posed(runs, *given)
                except UnfitError as error:
                    self._unfit[place] = error
        return problems

    def refuse(self) -> None:
        for place, error in self._unfit.items():
            with self._about(place):
                raise error

    def stacks(self) -> list[_Stack]:
        stacks, needs = [], needs_of(check_model(self._model))
        groups = alike(self._sets, bool(needs.delayed)) if len(self._sets) >= FEWEST else ()
        for places, lengths in (group for group in groups if len(group[0]) >= FEWEST):
            found = (self.problems([int(place)]) for place in places[np.argsort(-lengths)])
            for first, problem in next(filter(None, found), {}).items():
                kept = places[lengths <= len(self._sets[first])]
                fits = StackedFits(problem, self._settings, [self._sets[k] for k in kept.tolist()])
                stacks += [(kept, fits)] if fits.can_run() else []
        return stacks

    def conclude(self, jobs: Mapping[int, list[Job]]) -> None:
        for place, group in jobs.items():
            problem, first = group[0].problem, group[0].trace
            if first.best is not None and not np.isfinite(first.value):
                first.message = f"The fit cannot start. {problem.explain(first.best)}"
            self._results[place] = result_of(problem, self._settings, [job.trace for job in group])

    def results(self, stacks: Sequence[_Stack]) -> list[FitResult]:
        results: list[Any] = [None] * len(self._sets)
        with without_collections():
            for places, fits in stacks:
                for member, place in enumerate(places.tolist()):
                    results[place] = MemberResult(fits, member)
        for place, result in self._results.items():
            results[place] = result
        for place in {*self._unfit, *(k for k, result in enumerate(results) if result is None)}:
            error = self._unfit.get(place)
            message = INTERRUPTED if error is None else f"The fit cannot start. {error}"
            runs = self._runs(place)
            results[place] = failed_result(runs, self._objective, self._settings, message)
        return results

    def count_blurred(self, stacks: Sequence[_Stack]) -> int:
        alone = sum(TOO_COARSE in result.message for result in self._results.values())
        return alone + sum(fits.blurred for _, fits in stacks)

    def count_converged(self, stacks: Sequence[_Stack]) -> int:
        settled = sum(np.count_nonzero(~np.isnan(fits.loss)) for _, fits in stacks)
        return int(settled) + sum(result.converged for result in self._results.values())
