"""Automatic differentiation against finite differences."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._errors import InputError, listing, positive_number
from jaxest._filters.runs import Runs, split_runs
from jaxest._jax import with_fields
from jaxest._lazy import pd
from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Point, Query
from jaxest._loss.gradients import FiniteDifference, ForwardMode, GradientMode, ReverseMode
from jaxest._loss.objectives.objective import Objective
from jaxest._loss.problem import Problem, check_objective
from jaxest._model.model import Model
from jaxest._report import Curve, Displayable, Panel, Table

WHOLE = "all parameters"
_KINDS = ["forward", "central", "autodiff"]
_COLUMNS = _KINDS + [f"{kind}_gradient" for kind in (*_KINDS, "reference")]


class _Gradients(NamedTuple):
    """Those at one tolerance, with the parameters along the last axis."""

    autodiff: np.ndarray
    differences: np.ndarray
    """By scheme and step."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GradientCheck(Displayable):
    """How far gradients are from a reference, by the step of differences and by tolerance.

    Attributes:
        gradient: The reference by parameter, in the optimiser's coordinates.
        times: Seconds per gradient for each mode, once compiled.
        not_smooth: The parameters in which the loss has a kink or a jump near this point, or
            in which long differences show a slope that autodiff misses.
    """

    gradient: dict[str, float]
    times: dict[str, float]
    not_smooth: tuple[str, ...]
    _steps: np.ndarray
    _found: dict[float | None, _Gradients]
    """By tolerance; None for the objective's own."""
    _remarks: list[str]

    def to_frame(self) -> "pd.DataFrame":
        """Relative errors by parameter and step. `"all parameters"` is that of the whole vector.

        With `rtols`, the rows are by parameter, tolerance and step. The columns then also hold the
        error of autodiff, and each gradient itself, or for the whole vector its length.
        """
        table = self._table()
        if None in self._found:
            levels = {"parameter": self._names(), "step": self._steps}
            table = table[..., :2]
        else:
            levels = {"parameter": self._names(), "rtol": list(self._found), "step": self._steps}
        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        return pd.DataFrame(table.reshape(len(index), -1), index, _COLUMNS[: table.shape[-1]])

    def _names(self) -> list[str]:
        return [WHOLE, *self.gradient]

    def _table(self) -> np.ndarray:
        """By parameter, tolerance, step and column."""
        reference = np.array(list(self.gradient.values()))
        kinds = ((*own.differences, own.autodiff, reference) for own in self._found.values())
        values = np.array([np.broadcast_arrays(*own) for own in kinds])
        parts = np.concatenate([np.abs(values[:, :3] - reference), values], axis=1)
        parts = np.concatenate([np.linalg.norm(parts, axis=-1, keepdims=True), parts], axis=-1)
        norm = np.linalg.norm(reference) or 1.0
        parts[:, :3] /= np.r_[norm, np.where(reference == 0, norm, np.abs(reference))]
        return parts.transpose(3, 0, 2, 1)

    def _tables(self) -> list[Table]:
        rows, sweeps = [], None not in self._found
        for name, by_tolerance in zip(self._names(), self._table(), strict=True):
            for rtol, own in zip(self._found, by_tolerance, strict=True):
                row = [name, own[0, -1], *([f"{rtol:.0e}", f"{own[0, 2]:.1e}"] if sweeps else [])]
                for errors in own.T[:2]:
                    best = np.argmin(np.nan_to_num(errors, nan=np.inf))
                    row += [f"{errors[best]:.1e}", f"{self._steps[best]:.0e}"]
                rows.append(row)
        header = "parameter", "gradient", *["rtol", "autodiff"] * sweeps
        header += "best forward", "at step", "best central", "at step"
        title = f"Relative error of {'autodiff and ' * sweeps}finite differences"
        times = [(mode, 1e3 * seconds) for mode, seconds in self.times.items()]
        return [
            Table(title, header, rows, self._remarks),
            Table("Time per gradient", ("mode", "ms"), times),
        ]

    def _panels(self) -> list[Panel]:
        labels = "error of forward differences", "error of central differences", "error of autodiff"
        panels = []
        for name, table in zip(self._names(), np.maximum(self._table(), 1e-17), strict=True):
            for rtol, errors in zip(self._found, table, strict=True):
                lines = zip(labels[: 2 if rtol is None else 3], errors.T, strict=False)
                curves = [Curve(label, self._steps, own, style="marked") for label, own in lines]
                title = name if rtol is None else f"{name}, rtol {rtol:g}"
                panels.append(Panel(title, curves, "step", ("log", "log")))
        return panels


def check_gradients(
    model: Model,
    data: Runs,
    *,
    objective: Objective | None = None,
    steps: Sequence[float] | None = None,
    scaling: bool = True,
    rtols: Sequence[float] | None = None,
) -> GradientCheck:
    """Compare autodiff with finite differences at the model's present values, and time both.

    Args:
        model: The model.
        data: As for `fit`.
        objective: As for `fit`.
        steps: The step sizes; by default every decade from 1e-1 to 1e-11.
        scaling: As for `fit`.
        rtols: Tolerances of the integrator at which to take both kinds of gradient, with `atol` in
            proportion. The reference is then autodiff of a far tighter solution. Otherwise it is
            autodiff of the very solution that the differences see, whose error does not show.
    """
    sizes = _positive("steps", [float(f"1e-{k}") for k in range(1, 12)] if steps is None else steps)
    runs = split_runs(model, data)
    own = _Bench(Problem(runs, check_objective(objective, model), scaling))
    found: dict[float | None, _Gradients]
    if rtols is None:
        reference, found = own, {None: own.gradients(sizes)}
        notes = ["The reference is reverse mode on the same computation."]
        if own.problem.loss.integrates:
            notes[0] += " Both share the integrator's error; rtols=[...] measures that too."
    else:
        tolerances = _positive("rtols", rtols).tolist()
        tight = max(min(1e-3 * min(tolerances), 1e-11), 400 * epsilon())
        if min(tolerances) < 10 * tight:
            raise InputError(
                f"No solution is far tighter than one with rtol below {10 * tight:.1g}."
            )
        reference = own.at_tolerance(tight, _solver=None)
        found = {rtol: own.at_tolerance(rtol).gradients(sizes) for rtol in tolerances}
        gap = min(reference.gap(reference.differences(step, True)) for step in (1e-3, 1e-4, 1e-5))
        notes = [
            f"The reference is reverse mode with the default solver at rtol {tight:.0e}. Central "
            f"differences of that solution confirm it to {gap:.0e}."
        ]
    labels, times = own.problem.unknowns.labels, {n: own.seconds(m) for n, m in _modes().items()}
    gap = own.gap(own.evaluate(ForwardMode()).gradient)
    notes.append(f"Forward and reverse mode differ by {gap:.1e}, relatively.")
    if scaling:
        notes.append(
            "Gradients and steps are in the optimiser's coordinates, such as a parameter's "
            "logarithm or its ratio to the start; scaling=False gives natural units."
        )
    is_rough = _rough(own.exact, own.differences, own.problem.scale(own.exact))
    if rough := tuple(labels[index] for index in np.flatnonzero(is_rough)):
        notes.append(
            f"Warning: the loss is not smooth in {listing(rough)}. Look for a switch that is not "
            "located (in observe, a step model or a long loop) or an active bound, or tighten the "
            "integrator's rtol."
        )
    gradient = dict(zip(labels, reference.exact.gradient.tolist(), strict=True))
    return GradientCheck(gradient, times, rough, sizes, found, notes)


def _positive(name: str, given: Any) -> np.ndarray:
    if np.ndim(given) != 1:
        raise InputError(f"{name} must be a list of numbers, not {given!r}.")
    if not len(given):
        raise InputError(f"The list of {name} is empty.")
    return np.array([positive_number(f"A {name[:-1]}", value) for value in given])


def _modes() -> dict[str, GradientMode]:
    return {
        "reverse mode": ReverseMode(),
        "forward mode": ForwardMode(),
        "forward differences": FiniteDifference(),
        "central differences": FiniteDifference(central=True),
    }


class _Bench:
    """The gradients of a problem at its start."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._start = problem, Query(problem.start, reference=problem.start)
        self.exact = self.evaluate(ReverseMode())
        if not np.isfinite(self.exact.value):
            problem.refuse_start(self.exact, "The gradient cannot be checked.")

    def evaluate(self, mode: GradientMode) -> Point:
        return self.problem.evaluator(mode)(self._start)

    def differences(self, step: float, central: bool) -> np.ndarray:
        return self.evaluate(FiniteDifference(step=step, central=central)).gradient

    def gradients(self, steps: np.ndarray) -> _Gradients:
        found = [[self.differences(step, central) for step in steps] for central in (False, True)]
        return _Gradients(self.exact.gradient, np.array(found))

    def gap(self, gradient: np.ndarray) -> float:
        exact = self.exact.gradient
        return float(np.linalg.norm(gradient - exact) / (np.linalg.norm(exact) or 1.0))

    def at_tolerance(self, rtol: float, **more: Any) -> "_Bench":
        problem = self.problem
        objective, old = problem.objective, problem.objective._integrator
        if objective._own or not problem.loss.integrates or old is None or old.steps is not None:
            raise InputError(
                "rtols needs a drift model, and an objective that integrates it by adaptive steps."
            )
        new = with_fields(old, rtol=rtol, atol=old.atol * rtol / old.rtol, **more)
        if (method := objective._method) is None:
            objective = with_fields(objective, integrator=new)
        else:
            objective = with_fields(objective, method=with_fields(method, integrator=new))
        return _Bench(Problem(problem.runs, objective, problem.coordinates.scaled))

    def seconds(self, mode: GradientMode) -> float:
        """The best of up to twenty calls, within about half a second."""
        (evaluate := self.problem.evaluator(mode))(self._start)
        times: list[float] = []
        while len(times) < 20 and sum(times) < 0.5:
            began = time.perf_counter()
            evaluate(self._start)
            times.append(time.perf_counter() - began)
        return min(times)


def _rough(
    exact: Point, differences: Callable[[float, bool], np.ndarray], scale: float
) -> np.ndarray:
    """Where one-sided differences fail to close in on the gradient as the step shrinks.

    On a smooth loss their error is proportional to the step; at a kink it stays, and at a jump
    it grows. A switch that the integrator passes over shows only in long steps, since short ones
    leave its steps as they are: there central differences agree with each other, and not with it.
    """

    def error(step: float) -> np.ndarray:
        forward = differences(step, False)
        backward = 2 * differences(step, True) - forward
        return np.maximum(np.abs(forward - exact.gradient), np.abs(backward - exact.gradient))

    fine = 2 * epsilon() ** (1 / 3)
    rounding = 1e3 * epsilon() * (abs(exact.value) + scale) / fine
    kinked = ~(error(fine) <= 0.2 * error(30 * fine) + 1e-4 * np.abs(exact.gradient) + rounding)
    long = np.array([differences(step, True) for step in (0.1, 0.05, 0.025)])
    gaps = np.abs(long - exact.gradient)
    # On a smooth loss, halving the step takes off three quarters of the error.
    missed = (gaps[2] > 0.5 * gaps[:2].max(axis=0)) & (gaps[2] > 2 * np.ptp(long, axis=0))
    return kinked | (missed & (gaps[2] > 1e-2 * np.abs(long[2]) + rounding))
