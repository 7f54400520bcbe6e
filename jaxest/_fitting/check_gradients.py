"""Automatic differentiation against finite differences."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxest._errors import InputError, listing, positive_number
from jaxest._filters.runs import Runs, split_runs
from jaxest._lazy import pd
from jaxest._linalg.dense import epsilon
from jaxest._loss.evaluation import Point, Query
from jaxest._loss.gradients import FiniteDifference, ForwardMode, ReverseMode
from jaxest._loss.objectives.objective import Objective
from jaxest._loss.problem import Problem, check_objective
from jaxest._model.model import Model
from jaxest._report import Curve, Displayable, Panel, Table

WHOLE = "all parameters"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GradientCheck(Displayable):
    """How far finite differences are from the reverse-mode gradient, step size by step size.

    Attributes:
        gradient: The reverse-mode gradient by parameter, in the optimiser's coordinates.
        times: Seconds per gradient for each mode, once compiled.
        not_smooth: The parameters in which the loss has a kink or a jump near this point, or
            in which long differences show a slope that autodiff misses.
    """

    gradient: dict[str, float]
    times: dict[str, float]
    not_smooth: tuple[str, ...]
    _steps: np.ndarray
    _errors: np.ndarray
    """By scheme, step and parameter, with the whole gradient first."""
    _disagreement: float
    _scaled: bool

    def to_frame(self) -> "pd.DataFrame":
        """Relative errors by parameter and step. `"all parameters"` is that of the whole vector."""
        levels = [self._names(), self._steps]
        index = pd.MultiIndex.from_product(levels, names=["parameter", "step"])
        return pd.DataFrame(self._errors.T.reshape(-1, 2), index, ["forward", "central"])

    def _names(self) -> list[str]:
        return [WHOLE, *self.gradient]

    def _tables(self) -> list[Table]:
        values = [float(np.linalg.norm(list(self.gradient.values()))), *self.gradient.values()]
        rows = []
        for name, value, errors in zip(
            self._names(), values, self._errors.transpose(2, 0, 1), strict=True
        ):
            best = np.argmin(np.nan_to_num(errors, nan=np.inf), axis=1)
            cells = [(f"{errors[i, k]:.1e}", f"{self._steps[k]:.0e}") for i, k in enumerate(best)]
            rows.append((name, value, *cells[0], *cells[1]))
        notes = [f"Forward and reverse mode differ by {self._disagreement:.1e}, relatively."]
        if self._scaled:
            notes.append(
                "Gradients and steps are in the optimiser's coordinates, such as a parameter's "
                "logarithm or its ratio to the start; scaling=False gives natural units."
            )
        if self.not_smooth:
            notes.append(
                f"Warning: the loss is not smooth in {listing(self.not_smooth)}. Look for a "
                "switch that is not located (in observe, a step model or a long loop) or an active "
                "bound, or tighten the integrator's rtol."
            )
        header = "parameter", "gradient", "best forward", "at step", "best central", "at step"
        times = [(mode, 1e3 * seconds) for mode, seconds in self.times.items()]
        return [
            Table("Relative error of finite differences", header, rows, notes),
            Table("Time per gradient", ("mode", "ms"), times),
        ]

    def _panels(self) -> list[Panel]:
        shown = np.maximum(self._errors, 1e-17).transpose(2, 0, 1)
        labels = "error of forward differences", "error of central differences"
        curve, panels = functools.partial(Curve, style="marked"), []
        for name, errors in zip(self._names(), shown, strict=True):
            curves = [curve(label, self._steps, e) for label, e in zip(labels, errors, strict=True)]
            panels.append(Panel(name, curves, "step", ("log", "log")))
        return panels


def check_gradients(
    model: Model,
    data: Runs,
    *,
    objective: Objective | None = None,
    steps: Sequence[float] | None = None,
    scaling: bool = True,
) -> GradientCheck:
    """Compare autodiff with finite differences at the model's present values, and time both.

    Args:
        model: The model.
        data: As for `fit`.
        objective: As for `fit`.
        steps: The step sizes; by default every decade from 1e-1 to 1e-11.
        scaling: As for `fit`.
    """
    given = [float(f"1e-{k}") for k in range(1, 12)] if steps is None else steps
    sizes = np.array([positive_number("A step", step) for step in given])
    if not len(sizes):
        raise InputError("The list of steps is empty.")
    problem = Problem(split_runs(model, data), check_objective(objective, model), scaling)
    modes = {
        "reverse mode": ReverseMode(),
        "forward mode": ForwardMode(),
        "forward differences": FiniteDifference(),
        "central differences": FiniteDifference(central=True),
    }
    start = Query(problem.start, reference=problem.start)
    exact = problem.evaluator(ReverseMode())(start)
    if not np.isfinite(exact.value):
        problem.refuse_start(exact, "The gradient cannot be checked.")

    def differences(step: float, central: bool) -> np.ndarray:
        return problem.evaluator(FiniteDifference(step=step, central=central))(start).gradient

    found = [[differences(step, central) for step in sizes] for central in (False, True)]
    gaps = np.array(found) - exact.gradient
    norm = np.linalg.norm(exact.gradient) or 1.0
    whole = np.linalg.norm(gaps, axis=2, keepdims=True) / norm
    each = np.abs(gaps) / np.where(exact.gradient == 0, norm, np.abs(exact.gradient))
    errors = np.concatenate([whole, each], axis=2)
    labels = problem.unknowns.labels
    rough = _rough(exact, differences, problem.scale(exact))
    forward = problem.evaluator(ForwardMode())(start).gradient
    return GradientCheck(
        dict(zip(labels, exact.gradient.tolist(), strict=True)),
        {name: _seconds(problem.evaluator(mode), start) for name, mode in modes.items()},
        tuple(labels[index] for index in np.flatnonzero(rough)),
        sizes,
        errors,
        float(np.linalg.norm(forward - exact.gradient) / norm),
        bool(scaling),
    )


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


def _seconds(evaluate: Callable[[Query], Any], query: Query) -> float:
    """The best of up to twenty calls, within about half a second."""
    evaluate(query)
    times: list[float] = []
    while len(times) < 20 and sum(times) < 0.5:
        began = time.perf_counter()
        evaluate(query)
        times.append(time.perf_counter() - began)
    return min(times)
