"""The options of `fit` for training: mini-batches, held-out runs and checkpoints."""

import dataclasses
from typing import Any

import numpy as np

from jaxest._data.data import Data
from jaxest._errors import InputError, listing, whole_number
from jaxest._filters.runs import split_runs
from jaxest._lazy import optax
from jaxest._loss.loss import Loss, common_lengths
from jaxest._loss.problem import Problem, count_measurements
from jaxest._model.model import Model
from jaxest._optimise.batches.dispatch import run_batch
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.optax import Optax
from jaxest._optimise.trace import SearchLog
from jaxest._optimise.training.checkpoints import Checkpoint
from jaxest._optimise.training.loop import Training
from jaxest._optimise.training.minibatches import MOST_RECORDED

_RATE = 0.03


def default_optimizer() -> Any:
    return optax.adam(_RATE)


def _joined(first: Data, later: Data) -> Data | None:
    """Two parts of a run as one, if the second follows straight on the first."""
    before = later._earlier
    if before is None or later._layout != first._layout or before.time[-1] != first.time[-1]:
        return None
    last = [before[name][-1] if name in before else np.nan for name in first._layout.labels]
    if not np.array_equal(last + 0 * first._values[-1], first._values[-1], True):
        return None

    def both(name: str, otherwise: Any) -> np.ndarray | None:
        parts = [(vars(part)[name], otherwise(part)) for part in (first, later)]
        if all(own is None for own, _ in parts):
            return None
        return np.concatenate([other if own is None else own for own, other in parts])

    fillers = {"_held": lambda d: d._values, "_censoring": lambda d: np.zeros(d._values.shape)}
    names = "_time", "_values", *fillers
    return first._but(**{name: both(name, fillers.get(name, len)) for name in names})


def _held_out(problem: Problem, model: Model, given: Any) -> tuple[Loss, bool]:
    """The loss of the validation runs, and whether they continue the one run that is fitted."""
    objective = problem.objective
    runs = list(objective._with_params(split_runs(model, given)))
    runs = runs if objective._own else [run.with_outputs() for run in runs]
    for run in runs:
        if own := [e.name for e in run.model._structure.entries if e.per_run and run.estimates(e)]:
            raise InputError(
                f"A validation run has no value of {listing(own)}, which is per_run; give it by a "
                "sheet, or use variability."
            )
        if any(run.data is fitted.data for fitted in problem.runs):
            raise InputError(f"The validation run {run.name!r} is among those that are fitted.")
        objective._check(run.model, run.data, False)
    if not sum(count_measurements(objective, *run[1:]) for run in runs):
        raise InputError("The validation runs have no measurement.")
    whole = (
        _joined(problem.runs[0].data, runs[0].data) if len(runs) == len(problem.runs) == 1 else None
    )
    runs = runs if whole is None else [problem.runs[0]._replace(data=whole)]
    loss = Loss.of(objective._captured_for(runs), problem.coordinates, runs, common_lengths(runs))
    return loss, whole is not None


def train(
    job: Job,
    model: Model,
    settings: Settings,
    batch_size: Any,
    validation: Any,
    seed: np.ndarray,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> bool:
    """Fill in the job's trace, and say whether the training ended as it should."""
    problem, trace = job.problem, job.trace
    if not isinstance(settings.optimiser, Optax):
        raise InputError(
            "batch_size and validation need an optax optimiser, such as optax.adam(0.03)."
        )
    if problem.objective._is_squares and problem.loss.reweights:
        raise InputError(
            "The weights of this sum of squares depend on the estimates, so its values cannot be "
            "compared from step to step; train by Likelihood()."
        )
    size = None if batch_size is None else whole_number("batch_size", batch_size)
    held = (None, False) if validation is None else _held_out(problem, model, validation)
    training = Training(job, settings, size, seed, *held)
    is_settled = training.run(checkpoint, progress)
    if training.is_whole and validation is None and len(job.start) <= MOST_RECORDED:
        assert trace.best is not None
        verdict = Job(problem, trace.best.z, SearchLog())
        run_batch([verdict], dataclasses.replace(settings, max_steps=0), None, False)
        if is_settled := verdict.trace.converged:
            trace.conclude(verdict.trace.curvature)
    return is_settled
