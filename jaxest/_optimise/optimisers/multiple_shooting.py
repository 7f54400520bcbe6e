"""Multiple shooting, as in Bock (1983), with the gaps between segments closed by a penalty."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxest._errors import InputError, whole_number
from jaxest._filters.runs import Run
from jaxest._loss.evaluation import Query
from jaxest._loss.gradients import ForwardMode, GradientMode
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.segments import Segments, Shot
from jaxest._model.model import check_states
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.choice import QuasiNewton
from jaxest._optimise.trace import SEARCH, Requests

_WEIGHTS = 0.1 * 3.0 ** np.arange(15)
"""Of a gap between segments against an error, each over the spread of its kind."""
_TETHER = 0.05
"""The share of the misfit that it costs to move an unknown by one. Left free, a state that is not
measured would shrink to nothing to close its gaps, and a parameter would grow to make up for it."""
_MOST_STEPS = 40


@dataclasses.dataclass(frozen=True)
class MultipleShooting(QuasiNewton):
    """A search for oscillating, unstable and chaotic systems, from a poor start.

    Each run is cut into segments that start from states of their own, and so stay near the data
    whatever the parameters. The gaps between them are closed by degrees. The default optimiser
    then goes on from there, so the result is that of an ordinary fit.

    Args:
        segments: How many each run has. By default one for every three measured rows, up to 500.
    """

    segments: int | None = None

    _needs_scaling: ClassVar[bool] = True
    _refits: ClassVar[bool] = False
    _profiles: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.segments is not None:
            whole_number("segments", self.segments)

    def _check(self, objective: Misfit, gradient: GradientMode | None) -> None:
        if objective._own or objective._restarts:
            raise InputError(
                "MultipleShooting cuts the model's own simulation into segments, so it needs "
                "Likelihood(), or LeastSquares() without predict."
            )
        if objective._errors.counts is not None:
            raise InputError("MultipleShooting cannot go with counts; use starts=.")

    def _prepare(self, run: Run) -> Run:
        if check_states(run.model, "MultipleShooting").varies:
            raise InputError(
                "MultipleShooting cannot go with variability; find typical values without that, "
                "and start from them."
            )
        return run

    def _search(self, job: Job, settings: Settings) -> Requests:
        problem, trace = job.problem, job.trace
        if not trace.history and job.budget != 0 and settings.max_steps:
            trace.stage = "multiple shooting"
            trace.begin((yield Query(job.start)))
            mode = settings.mode_for(problem)
            mode = ForwardMode() if mode._is_exact else mode
            # Where even the default's segments blow up, each row gets one.
            for count in (self.segments,) if self.segments else (None, problem.measurements):
                for z in _closing(segments := Segments(problem.loss, mode, count), job.start):
                    if (point := (yield Query(z))).value < trace.value:
                        trace.note(point)
                trace.spend([segments.shots, segments.shots, np.nan, 0])
                if trace.value < np.inf:
                    break
            assert trace.best is not None
            job, trace.stage = job._replace(start=trace.best.z), SEARCH
        yield from super()._search(job, settings)


def _closing(segments: Segments, z: np.ndarray) -> Iterator[np.ndarray]:
    """The unknowns at ever greater weights of the gaps, until whole runs fit about as well."""
    size, whole = len(z), np.full(len(segments.states), np.nan)
    # All nodes start alike, which takes no side on the phase.
    _, firsts, kinds = np.unique(segments.states, return_index=True, return_inverse=True)
    point = np.r_[z, segments.shoot(z, whole).ends[firsts][kinds]]
    for weight in _WEIGHTS if len(whole) else ():
        point, misfit = _Stage(segments, point, size, weight).settled()
        yield point[:size]
        if (
            np.isinf(misfit)
            or np.sum(segments.shoot(point[:size], whole).errors ** 2) < 1.1 * misfit
        ):
            return


class _Stage:
    """The least-squares problem in the unknowns and the nodes, at one weight of the gaps."""

    def __init__(self, segments: Segments, start: np.ndarray, size: int, weight: float) -> None:
        self._segments, self._start, self._size, self._weight = segments, start, size, weight
        self._first = segments.shoot(*np.split(start, [size]))
        self._scales, self._tethers = np.ones(len(start)), np.zeros(len(start))
        for state in np.unique(segments.states):
            own = segments.states == state
            values = np.r_[self._first.ends[own], start[size:][own]]
            self._scales[size:][own] = max(values.std(), 1e-2 * np.abs(values).max()) or 1
        # A long segment may well miss its node, and so is joined to it later.
        self._leeway = self._scales[size:] / segments.firmness
        self._tethers[:size] = _TETHER * self._misfit(start, self._first)

    def _gaps(self, point: np.ndarray, shot: Shot) -> np.ndarray:
        return (shot.ends - point[self._size :]) / self._leeway

    def _misfit(self, point: np.ndarray, shot: Shot) -> float:
        total = np.sum(shot.errors**2) + np.sum((self._weight * self._gaps(point, shot)) ** 2)
        total += self._tethers @ (point - self._start) ** 2
        is_fine = np.isfinite(total + shot.of_errors.sum() + shot.of_ends.sum())
        return float(total) if is_fine else np.inf

    def _step(self, point: np.ndarray, shot: Shot, damping: float) -> np.ndarray:
        """The gaps stand beside the normal equations, since their weight would drown the rest."""
        from scipy.sparse import block_array, diags_array, eye_array
        from scipy.sparse.linalg import spsolve

        size, count, stretch = self._size, len(shot.ends), diags_array(self._scales)
        fit, join = shot.of_errors @ stretch, shot.of_ends - eye_array(count, len(point), k=size)
        join = diags_array(1 / self._leeway) @ join @ stretch
        normal = fit.T @ fit + diags_array(damping + self._tethers)
        matrix = block_array([[normal, join.T], [join, -eye_array(count) / self._weight**2]])
        pull = fit.T @ shot.errors + self._tethers * (point - self._start)
        step = -spsolve(matrix.tocsc(), np.r_[pull, self._gaps(point, shot)])[: len(point)]
        return self._scales * step / max(1, np.abs(step[:size]).max())

    def settled(self) -> tuple[np.ndarray, float]:
        """The point that Levenberg-Marquardt steps reach, and its misfit."""
        point, shot, damping = self._start, self._first, 0.01
        misfit = self._misfit(point, shot)
        for _ in range(_MOST_STEPS if misfit < np.inf else 0):
            trial = point + self._step(point, shot, damping)
            new = self._segments.shoot(*np.split(trial, [self._size]))
            if (gain := misfit - self._misfit(trial, new)) <= 0:
                damping *= 10
                continue
            point, shot, misfit, damping = trial, new, misfit - gain, max(damping / 5, 1e-9)
            if gain < 1e-3 * misfit:
                break
        return point, misfit
