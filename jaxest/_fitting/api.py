"""`fit` and `em`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxest._data.data import Data
from jaxest._errors import InputError, whole_number
from jaxest._filters.method import Method
from jaxest._filters.runs import Run, Runs, split_runs
from jaxest._fitting.conclusion import result_of
from jaxest._fitting.result import FitResult
from jaxest._fitting.training import default_optimizer, train
from jaxest._inference.precision import TOO_COARSE
from jaxest._loss.gradients import GradientMode
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._loss.objectives.objective import Misfit, Objective
from jaxest._loss.parameters.starts import spread_out
from jaxest._loss.problem import Problem, check_objective
from jaxest._model.model import Model
from jaxest._optimise.batches.confirm import confirm
from jaxest._optimise.batches.multistart import search_from
from jaxest._optimise.optima import best_of
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.choice import check_optimiser
from jaxest._optimise.optimisers.em import EM
from jaxest._optimise.optimisers.optax import Optax
from jaxest._optimise.trace import SearchLog
from jaxest._optimise.training.checkpoints import Checkpoint, resumed
from jaxest._simulate.simulate import key_data


def fit(
    model: Model,
    data: Runs,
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
    batch_size: int | None = None,
    validation: Runs | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> FitResult:
    """Estimate the model's `Param`s.

    A trial point at which the model fails is rejected. Ctrl-C ends the search and returns the
    best point so far.

    Args:
        model: The model, whose `Param`s give the start.
        data: A `Data`; or, for one joint fit, a list of runs or a dict of them by name. A run
            may be a `(model, data)` pair, whose parameters are tied to the others' by name.
        objective: `Likelihood()`, the default, `LeastSquares()` or `EquationError()`. Or your own
            traceable function of `(model, data)` that returns a run's negative log-likelihood.
            A curve without a `measurement_noise` has `LeastSquares()` as its default.
        optimizer: `GaussNewton()`, `MultipleShooting()`, `EM()` or any optax optimiser. By default
            L-BFGS, after a trust region where forward mode gives a curvature for free.
        gradient: `ReverseMode()`, `ForwardMode()` or `FiniteDifference()`. The default is
            forward mode for up to 3 unknowns, or where no covariance is carried for up to 12 (24
            from eight starts on, 64 with over 24 states), and for `GaussNewton`; else reverse mode.
        starts: A number of starts: the model's own, and others that cover each `Param`'s prior
            or the range between its two bounds, or else are scattered around its value. Or a list
            of dicts of starting values. Of more than 16, those that promise least are given up.
        key: The seed or JAX key for drawing the starts, or the mini-batches.
        max_steps: The most optimiser steps from each start.
        tol: The fit has converged when the loss can fall by no more than this, relative to the
            sum of squares or, for a likelihood, to half the number of measurements. By default
            4e-11 in float64.
        scaling: Whether the optimiser sees log coordinates for one bound, logit for two, and
            otherwise the value over its starting size, or over a measured scale where that size
            misleads. If not, it sees the values themselves.
        executor: Where to run the starts, such as a Dask client's `get_executor()`. By default
            they run as one batch on this machine's devices.
        progress: Whether to show a progress bar; by default, on long fits in a terminal.
        batch_size: How many runs each step sees; or how many windows, if there is one run. This
            and `validation` take an optax optimiser, by default `optax.adam(0.03)`.
        validation: Held-out runs, or the rest of the one run that is fitted. The estimates are
            those with the lowest loss there, and the fit stops once that has ceased to fall.
        checkpoint: A file that the fit renews as it goes. The same call goes on from it.
    """
    objective = check_objective(objective, model)
    if trains := batch_size is not None or validation is not None:
        optimizer = default_optimizer() if optimizer is None else optimizer
    settings = Settings.of(objective, check_optimiser(optimizer), gradient, max_steps, tol)
    runs = [settings.optimiser._prepare(run) for run in split_runs(model, data)]
    problem = posed(runs, objective, settings, scaling, starts)
    jobs = [Job(problem, start, SearchLog()) for start in starts_of(problem, starts, key)]
    if (trains or checkpoint is not None) and (len(jobs) > 1 or executor is not None):
        raise InputError("batch_size, validation and checkpoint take one start, and no executor.")
    file, is_settled = None if checkpoint is None else Checkpoint(checkpoint), False
    if trains or (file and isinstance(settings.optimiser, Optax)):
        options = batch_size, validation, _seed(key), file, progress
        is_settled = train(jobs[0], model, settings, *options)
    else:
        jobs = [resumed(jobs[0], settings, file)] if file else jobs
        search_all([jobs], settings, executor, progress)
    return _finish(problem, settings, [job.trace for job in jobs], is_settled)


def em(
    model: Model,
    data: Runs,
    *,
    method: Method | None = None,
    accelerate: bool = True,
    max_steps: int = 2000,
    tol: float | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Estimate noises and initial means by the extended EM algorithm.

    It estimates whichever sds, covariances and initial means are `Param`s, and holds the others.
    It has converged only if a search by gradients then finds under 0.25 more of log-likelihood.

    Args:
        model: The model, whose `Param`s give the start.
        data: As for `fit`.
        method: The filter behind the smoother; by default `EKF()`.
        accelerate: Whether to extrapolate from the last steps, where that lowers the loss.
        max_steps: The most smoother passes.
        tol: Stop when a pass changes the log-likelihood by less than this; by default 1e-7.
        progress: As for `fit`.
    """
    options: dict[str, Any] = {"max_steps": max_steps, "tol": tol, "progress": progress}
    optimizer = EM(accelerate=accelerate)
    return fit(model, data, objective=Likelihood(method), optimizer=optimizer, **options)


def posed(
    runs: Sequence[Run],
    objective: Misfit,
    settings: Settings,
    scaling: bool,
    starts: Any,
    lengths: list[int] | None = None,
) -> Problem:
    optimiser = settings.optimiser
    count = starts if isinstance(starts, int) else len(starts) if isinstance(starts, list) else 1
    scaling = scaling or optimiser._needs_scaling
    return Problem(runs, objective, scaling, lengths, optimiser._estimates, count)


def search_all(
    groups: Sequence[list[Job]], settings: Settings, executor: Any, progress: bool | None
) -> None:
    """Run the starts of each problem."""
    search_from(groups, settings, executor, progress)
    if groups and not settings.optimiser._judges_itself:
        best = (best_of(group[0].problem, [job.trace for job in group]) for group in groups)
        pairs = zip(groups, best, strict=True)
        confirm([group[0]._replace(trace=trace) for group, trace in pairs], executor, progress)


def _finish(
    problem: Problem, settings: Settings, traces: Sequence[SearchLog], is_settled: bool
) -> FitResult:
    """The result of a single fit, which warns unless it has converged or its training settled."""
    if not any(np.isfinite(trace.value) for trace in traces):
        tried = [trace.best for trace in traces if trace.best is not None]
        if not tried:
            raise KeyboardInterrupt
        problem.refuse_start(tried[0])
    result = result_of(problem, settings, traces)
    if not (result.converged or is_settled) or TOO_COARSE in result.message:
        warnings.warn(result.message, RuntimeWarning, stacklevel=3)
    return result


def starts_of(problem: Problem, starts: Any, key: Any) -> list[np.ndarray]:
    if isinstance(starts, list | tuple):
        if not starts:
            raise InputError("The list of starts is empty.")
        return [problem.encode(start) for start in starts]
    if isinstance(starts, Mapping):
        raise InputError("starts must be a number, or a list of dicts such as [{'k': 0.5}].")
    if whole_number("starts", starts) == 1:
        return [problem.start]
    values = spread_out(problem.unknowns, problem.start_values, starts - 1, _seed(key))
    return [problem.start, *map(problem.coordinates.encode, values)]


def _seed(key: Any) -> np.ndarray:
    return np.asarray(key_data(0 if key is None else key))
