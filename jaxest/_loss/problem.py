"""One fit's runs, loss and start, with the compiled calls that evaluate it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import Array

from jaxest._arrays import as_numbers, check_fields
from jaxest._compile import LARGEST_MODEL, Compiled, slots_for, stored_bytes
from jaxest._data.data import Data
from jaxest._data.rows import Rows
from jaxest._errors import InputError, NumericalError, UnfitError, check_type
from jaxest._filters.api import log_likelihood
from jaxest._filters.marginal import NO_MODE
from jaxest._filters.runs import Run
from jaxest._integrate import Effort
from jaxest._jax import is_black_box, is_traced, numpy_for, under_transformation, with_fields
from jaxest._loss.evaluation import MOST_CURVED, Evaluator, Point, Query, gradient_evaluation
from jaxest._loss.gradients import FiniteDifference, ForwardMode, GradientMode, ReverseMode
from jaxest._loss.loss import Loss, common_lengths, models_at
from jaxest._loss.objectives.error_models import Errors, Relative
from jaxest._loss.objectives.least_squares import LeastSquares, SumOfSquares
from jaxest._loss.objectives.likelihood import Likelihood, OwnLikelihood
from jaxest._loss.objectives.objective import Comparison, Misfit, Objective
from jaxest._loss.objectives.own import OwnFunction, checked_number
from jaxest._loss.parameters.coordinates import Coordinates
from jaxest._loss.parameters.unknowns import Unknowns, collect, flatten
from jaxest._model.entries import Entry
from jaxest._model.model import Model, check_model, traced_as
from jaxest._propagate.fault_log import replay
from jaxest._status import Status


@Compiled
def _status(objective: Misfit, model: Model, prepared: Rows) -> Status:
    return objective._status(traced_as(model, forward_only=True, explains=True), prepared)


@Compiled
def _prior(loss: Loss, z: Array) -> Array:
    return loss.prior(z)


@Compiled
def _prior_curvature(loss: Loss, z: Any) -> Any:
    return jax.jacfwd(jax.jacfwd(loss.prior))(z)


def failure(objective: Misfit, model: Model, data: Data) -> str | None:
    """Why the model cannot be run as the objective runs it, if it cannot."""
    if objective._own is None:
        status = _status(objective, model, objective._prepare(model, data, None))
        replay(model, status)
        return None if status else str(status.message)
    try:
        objective._own.function(model, data)  # Outside any trace, a failure raises its error.
    except NumericalError as error:
        return str(error)
    return None


def check_objective(objective: Any, model: Model) -> Misfit:
    """By default the likelihood, or for a curve without any noise, the sum of squares."""
    if objective is log_likelihood:
        raise InputError("The objective is minimised; for the likelihood, pass Likelihood().")
    if objective is None:
        structure = check_model(model)
        return (
            LeastSquares() if structure.is_curve and not structure.noise_widths[2] else Likelihood()
        )
    if callable(objective) and not isinstance(objective, type | Objective):
        return OwnLikelihood(Errors(), OwnFunction(objective, checked_number))
    wanted = "Likelihood(), LeastSquares(), EquationError() or a function of (model, data)"
    check_type("objective", objective, Objective, wanted)
    if type(objective).loss is Misfit.loss:
        check_fields(objective)
        return objective
    if isinstance(objective, SumOfSquares):
        raise InputError(
            "A sum of squares cannot have its loss replaced, since its standard errors rest on the "
            "residuals; give it a penalty, or derive from Objective and return a negative "
            "log-likelihood."
        )
    own = OwnFunction(objective.loss, checked_number, penalty=objective._penalty)
    return OwnLikelihood(Errors(), own)


def unknowns_for(
    runs: Sequence[Run], objective: Misfit, can_estimate: Callable[[Entry], bool]
) -> tuple[Unknowns, Any, tuple[str, ...]]:
    """What a fit estimates, the values at which it starts, and the `Param`s that it holds."""

    def wanted(entry: Entry) -> bool:
        is_held = objective._is_squares and entry.kind in ("sd", "time", "covariance")
        return not is_held and can_estimate(entry)

    entries = (entry for run in runs for entry in run.model._structure.entries)
    held = tuple(dict.fromkeys(e.name for e in entries if e.free and not wanted(e)))
    return *collect(runs, wanted), held


def count_measurements(objective: Misfit, model: Model, data: Data) -> Any:
    columns = [data[name] for name in objective._columns(model, data)]
    if (xp := numpy_for(*columns)) is np:
        return sum(int(np.isfinite(own).sum()) for own in columns) if columns else len(data)
    return xp.sum(xp.isfinite(xp.stack(columns)), dtype=float)


class Problem:
    """The values of models and data that are traced go unchecked; see `has_flaws`."""

    def __init__(
        self,
        runs: Sequence[Run],
        objective: Misfit,
        scaling: bool = True,
        lengths: list[int] | None = None,
        can_estimate: Callable[[Entry], bool] = lambda _: True,
        starts: int = 1,
        may_be_traced: bool = False,
    ) -> None:
        if under_transformation() and not may_be_traced:
            raise InputError(
                "This runs a Python loop and cannot be traced; estimate is the fit that can."
            )
        runs = objective._with_params(runs)
        self.runs = runs = runs if objective._own else [run.with_outputs() for run in runs]
        self.objective = objective = objective._captured_for(runs)

        self.unknowns, self.start_values, self.held = unknowns_for(runs, objective, can_estimate)
        self.coordinates = Coordinates.around(self.unknowns, self.start_values, bool(scaling))
        self.start = self.coordinates.encode(self.start_values)
        self._lengths = lengths or common_lengths(runs)
        self.loss = Loss.of(objective, self.coordinates, runs, self._lengths)
        code = [captured for run in runs for _, captured in run.model._structure.code]
        code += objective._own.code if objective._own else []
        self.has_only_reverse_mode = any(captured.has_only_reverse_mode for captured in code)
        self.is_black_box = any(is_black_box(captured.program) for captured in code)
        self.numbers = sum(map(np.size, jax.tree.leaves(self.loss)))
        size = self.loss._code_cache.size
        self.working_bytes = sum(stored_bytes(length, size) for length in self._lengths)
        self.default_mode = self._default_mode(starts)
        for _, model, data in runs:
            objective._check(model, data, self.loss.has_prior)
        self.measurements = sum(count_measurements(objective, *run[1:]) for run in runs)
        if not is_traced(self.measurements) and not self.measurements:
            raise UnfitError("There is nothing to fit: every measurement in the data is NaN.")

    def _default_mode(self, starts: int) -> GradientMode:
        """Forward mode compiles in half the time, but each parameter adds to the cost of a call.

        That cost is far greater where a covariance is carried along. Without one, many starts gain
        by the curvature that comes with forward mode, and so does a model whose calls are dear.
        """
        if self.is_black_box:
            return FiniteDifference()
        carries = any(self.objective._filters(run.model) for run in self.runs)
        is_large = self.loss.integrates and self.loss._code_cache.size > LARGEST_MODEL
        most = 3 if carries else MOST_CURVED if is_large else 24 if starts >= 8 else 12
        is_few = self.unknowns.size <= (MOST_CURVED if self.loss.has_effects else most)
        return ForwardMode() if is_few and not self.has_only_reverse_mode else ReverseMode()

    def check_mode(self, mode: GradientMode) -> GradientMode:
        if self.is_black_box and mode._is_exact:
            raise InputError(
                "The model calls jax.pure_callback, which autodiff cannot see into; fit it with "
                "gradient=FiniteDifference(), or give the callback a jax.custom_jvp."
            )
        if self.has_only_reverse_mode and isinstance(mode, ForwardMode):
            raise InputError(
                "The objective has a jax.custom_vjp, and so no forward mode; use "
                "gradient=ReverseMode() or FiniteDifference()."
            )
        return mode

    def with_data(self, datasets: Sequence[Data], lengths: list[int] | None = None) -> "Problem":
        """The same problem with other measurements. The user's code stays as it was captured."""
        other, objective = copy.copy(self), self.objective
        runs = [run._replace(data=d) for run, d in zip(self.runs, datasets, strict=True)]
        other.runs = runs = runs if objective._own else [run.with_outputs() for run in runs]
        other._lengths = lengths or self._lengths
        loss = Loss.of(objective, self.coordinates, runs, other._lengths)
        penalties = {run: group.penalty for group in self.loss.groups for run in group.runs}
        groups = (with_fields(group, penalty=penalties[group.runs[0]]) for group in loss.groups)
        other.loss = with_fields(loss, groups=tuple(groups))
        other.measurements = sum(count_measurements(objective, *run[1:]) for run in runs)
        return other

    def slots(self, members: int, curvature: bool) -> int:
        """How many of so many problems like this one go into a chunk."""
        numbers = self.numbers + curvature * len(self.start) ** 2
        return slots_for(members, numbers, self.working_bytes)

    def evaluator(self, mode: GradientMode, curvature: bool = False) -> Callable[[Query], Point]:
        """The function that gives the loss and its derivatives."""
        evaluation = gradient_evaluation(self.loss, self.check_mode(mode), curvature)
        evaluator = Evaluator([evaluation], [self.start], self.slots(1, curvature))
        return lambda query: evaluation.point(query.z, evaluator({0: query})[0])

    def warn_if_slow(self, point: Point) -> None:
        models = (group.models for group in self.loss.groups for _ in group.runs)
        for model, *own in zip(models, *point.effort, strict=False) if point.effort else ():
            Effort(*own).warn_if_slow(model._structure.states.labels, stacklevel=8)

    def comparisons(self, point: Point) -> list[Comparison]:
        """Each run's comparison at a point; none if the objective is the user's own."""
        found = {
            place: Comparison(*parts[:, index, : len(self.runs[place].data)])
            for group, parts in zip(self.loss.groups, point.compared, strict=False)
            for index, place in enumerate(group.runs)
        }
        return [found[place] for place in sorted(found)]

    def scale(self, point: Point) -> float:
        return float(self.loss.scale(point.value, point.compared, self.measurements))

    def nat(self, point: Point) -> float:
        """The change in the loss that is worth about one unit of log-likelihood."""
        return 2 * self.scale(point) / self.measurements

    def encode(self, values: Mapping[str, Any]) -> np.ndarray:
        """The start with some values, in natural units, replaced."""
        check_type("A start", values, Mapping, "a dict of values by name")
        vector, labels = self.start_values.copy(), self.unknowns.labels
        for name, value in values.items():
            if name in labels and not any(member.name == name for member in self.unknowns.parts):
                if (number := as_numbers(repr(name), value)).shape or not np.isfinite(number):
                    raise InputError(f"The start of {name!r} must be one finite number.")
                vector[labels.index(name)] = number
                continue
            for member in self.unknowns.find(name):
                vector[member.span] = flatten(member.entry, member.entry.accept(value))
        return self.coordinates.encode(vector)

    def models(self, z: np.ndarray) -> dict[str, Model]:
        """Each run's model at `z`."""
        runs = [run.with_constants() for run in self.runs]
        return models_at(runs, self.unknowns, self.coordinates.natural(z))

    def prior(self, z: np.ndarray) -> float:
        return float(_prior(self.loss, z)) if self.loss.has_prior else 0.0

    def prior_curvature(self, z: np.ndarray) -> np.ndarray:
        if not self.loss.has_prior:
            return np.zeros((len(z),) * 2)
        return np.asarray(_prior_curvature(self.loss, z), float)

    def _zero_prediction(self, point: Point) -> str | None:
        """Relative errors without a floor have no density there."""
        if self.objective._errors.scaling != Relative():
            return None
        for (_, model, data), compared in zip(self.runs, self.comparisons(point), strict=True):
            for index, name in enumerate(self.objective._columns(model, data)):
                zero = (compared.predicted[:, index] == 0) & np.isfinite(data[name])
                if zero.any():
                    return (
                        f"At time {np.asarray(data.time)[zero][0]:.6g}, the prediction of "
                        f"{name!r} is zero, and so Relative() gives it no noise; set "
                        "Relative(floor=...) to the size below which its errors stop shrinking."
                    )
        return None

    def _impossible_count(self, point: Point) -> str | None:
        errors = self.objective._errors
        for (_, model, data), compared in zip(self.runs, self.comparisons(point), strict=False):
            for index in np.flatnonzero(errors.counted(model._structure)):
                name, mean = model.output_names[index], compared.predicted[:, index]
                if (
                    wrong := (mean < np.where(data[name] > 0, 1e-300, -1e-6))
                    & np.isfinite(data[name])
                ).any():
                    return (
                        f"At time {np.asarray(data.time)[wrong][0]:.6g}, the mean of the count "
                        f"{name!r} is {mean[wrong][0]:.3g}; it has to be positive."
                    )
        return None

    def explain(self, point: Point) -> str:
        """Why the loss is not finite at a point."""
        if reason := self._zero_prediction(point) or self._impossible_count(point):
            return reason
        for run, model in zip(self.runs, self.models(point.z).values(), strict=True):
            if reason := failure(self.objective, model, run.data):
                return f"In {run.name!r}: {reason}" if len(self.runs) > 1 else reason
        if not np.isfinite(self.prior(point.z)):
            if self.objective._penalty:
                return "The penalty is not finite, or a prior has no density at these values."
            return "A prior has no density at these values."
        if self.loss.has_effects:
            return NO_MODE
        wrong = ~np.isfinite(point.gradient)
        if wrong.any() and not wrong.all():
            label = self.unknowns.labels[int(np.argmax(wrong))]
            return (
                f"The derivative with respect to {label!r} is infinite or undefined, as that of a "
                "root or power is at zero; start that state away from zero, or smooth it."
            )
        return (
            "The loss or its derivative is infinite or undefined; look for a root, power or "
            "logarithm of a state or prediction that is zero, and move it away from zero."
        )

    def refuse_start(self, point: Point, opening: str = "The fit cannot start.") -> NoReturn:
        raise NumericalError(f"{opening} {self.explain(point)}")
