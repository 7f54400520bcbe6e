"""Objectives that are sums of squared errors."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._data.data import Data
from jaxest._data.rows import Rows
from jaxest._dynamics.integrator import Integrator, check_integrator
from jaxest._dynamics.outcome import Outcome
from jaxest._dynamics.simulate import Path, run_forwards
from jaxest._errors import InputError, suggestion
from jaxest._filters.loop import run
from jaxest._filters.restart import Restart, measured_states
from jaxest._filters.runs import Run
from jaxest._fitting.objectives.error_models import Errors
from jaxest._fitting.objectives.objective import Objective, over_measurements, simulated_panels
from jaxest._model.entries import Entry
from jaxest._model.model import Model, system_of
from jaxest._model.source import call, named_arrays
from jaxest._names import Layout, Named
from jaxest._numerics.linalg.dense import safe_sqrt, variances
from jaxest._numerics.xla.captured import Captured, with_fields
from jaxest._numerics.xla.compiled import Compiled, signature
from jaxest._report.plots import Curve, Panel
from jaxest._status import Status


class Comparison(NamedTuple):
    predicted: Float[Array, "time columns"]
    measured: Float[Array, "time columns"]
    """NaN where nothing is compared."""
    sd: Float[Array, "time columns"]
    """Zero where the model gives none."""
    spoil: Callable[[Array], Array] = lambda values: values


class Totals(NamedTuple):
    measurements: Array
    unweighted: Array
    """How many of the residuals have no sd from the model."""
    constant: Array
    """What to add to half the sum of squares to get the negative log-likelihood."""
    magnitude: Array
    """The sum of squares that a prediction off by 100 % would give."""


class SumOfSquares(Objective):
    _per_nat: ClassVar[float] = 2.0
    _label: ClassVar[str] = "sum of squares"
    integrator: eqx.AbstractVar[Integrator]

    def _estimates(self, entry: Entry) -> bool:
        return entry.kind not in ("sd", "covariance")

    def _check(self, model: Model, data: Data, has_prior: bool) -> None:
        super()._check(model, data, has_prior)
        if (has_prior or self._errors.tails) and not model._blueprint.noise_widths[2]:
            what = (
                "A prior is weighed against" if has_prior else "Heavy tails begin at a multiple of"
            )
            raise InputError(
                f"{what} the measurement noise, so the model needs a measurement_noise."
            )

    @abc.abstractmethod
    def _path(self, model: Model, rows: Rows) -> tuple[Path, Array, Outcome]:
        """The predictions, the measurements that they are compared with, and the outcome."""

    def _compare(self, model: Model, start: Model, prepared: Any) -> Comparison:
        path, measured, outcome = self._path(model, prepared)
        # The weights keep the starting parameters, or a fit could win by inflating the noise.
        noise = jax.vmap(system_of(start).measurement_noise)(
            prepared.table.time, path.states, path.inputs
        )
        return Comparison(path.outputs, measured, safe_sqrt(variances(noise)), outcome.spoil)

    def _weighted(self, model: Model, start: Model, prepared: Any) -> tuple[Array, Totals]:
        """The residuals, zero where there is no measurement, and their totals."""
        errors, compared = self._errors, self._compare(model, start, prepared)
        present = ~jnp.isnan(compared.measured)
        predicted, measured = (jnp.where(present, part, 1) for part in compared[:2])
        given = present & (compared.sd != 0)
        sd = jnp.where(given, compared.sd, 1) * errors.size(predicted)
        residuals = errors.temper((errors.transform(measured) - errors.transform(predicted)) / sd)
        constants = jnp.log(sd) + math.log(2 * math.pi) / 2 + errors.extra_constant(measured)
        sizes = (1 if errors.logarithmic else measured) / sd
        parts = 1.0, jnp.where(given, 0.0, 1.0), constants, sizes**2
        totals = Totals(*(jnp.sum(jnp.where(present, part, 0.0)) for part in parts))
        return compared.spoil(residuals.ravel()), totals

    def _loss(self, model: Model, start: Model, prepared: Any) -> Array:
        return jnp.sum(self._weighted(model, start, prepared)[0] ** 2)

    def _expected(self, model: Model, start: Model, prepared: Any, key: Array) -> Any:
        predicted, _, sd, spoil = self._compare(model, start, prepared)
        sd = jnp.where(sd != 0, sd, 1) * self._errors.size(predicted)
        return spoil(self._errors.transform(predicted)), jax.vmap(jnp.diag)(sd)

    def _status(self, model: Model, prepared: Any) -> Status | None:
        return self._path(model, prepared)[2].status(system_of(model))

    def _predicted_panels(self, model: Model, data: Data, label: str) -> list[Panel]:
        prepared = self._prepare(model, data, None)
        predicted = np.asarray(_predictions(self, model, prepared, owner=model._blueprint))
        return [
            over_measurements(name, data, Curve(label, data.time, values[: len(data)]))
            for name, values in zip(self._columns(model, data), predicted.T, strict=True)
        ]


@Compiled
def _predictions(objective: SumOfSquares, model: Model, prepared: Any) -> Array:
    return objective._compare(model, model, prepared).predicted


@dataclasses.dataclass(frozen=True)
class _Predict:
    """A user's `predict`, captured for each signature of a model and its data."""

    function: Callable[[Model, Data], Any] = dataclasses.field(compare=False)
    captured: tuple[tuple[Any, Captured], ...] = ()

    def captured_for(self, runs: Sequence[Run]) -> "_Predict":
        captured, function = self.captured, functools.partial(_own_predictions, self.function)
        for _, model, data in runs:
            form = signature((model, data))
            if not any(form == known for known, _ in captured):
                captured = (*captured, (form, Captured(function, model, data)))
        return self if captured is self.captured else _Predict(self.function, captured)

    def code_for(self, model: Model, data: Data) -> Captured:
        form = signature((model, data))
        return next(code for known, code in self.captured if known == form)

    def _essence(self) -> Any:
        return self.captured


class LeastSquares(SumOfSquares):
    """The sum of squared simulation errors, each over its channel's sd if the model gives one.

    Noise `Param`s are held fixed. Where the model gives no noise, standard errors are scaled by
    the sum of squares per degree of freedom.

    Args:
        predict: A function from `(model, data)` to a dict of predictions by column, in place of
            the simulation. It must be traceable.
        integrator: How to integrate a `drift` model.
        errors: `Relative()` or `Logarithmic()`; `StudentT()` or `Huber()`; or one of each.
    """

    _predict: _Predict | None = eqx.field(static=True)
    integrator: Integrator
    _errors: Errors = eqx.field(static=True)

    def __init__(
        self,
        predict: Callable[[Model, Data], Any] | None = None,
        *,
        integrator: Integrator | None = None,
        errors: Any = None,
    ) -> None:
        if predict is not None and (not callable(predict) or isinstance(predict, Integrator)):
            raise InputError(f"predict must be a function of (model, data), not {predict!r}.")
        if predict is not None and integrator is not None:
            raise InputError(
                "predict does its own integrating; pass the integrator to simulate there."
            )
        self._predict, self.integrator = (
            None if predict is None else _Predict(predict),
            check_integrator(integrator),
        )
        self._errors = Errors.of(errors)

    @property
    def predict(self) -> Callable[[Model, Data], Any] | None:
        """The function that takes the simulation's place, if any."""
        return None if self._predict is None else self._predict.function

    def _captured_for(self, runs: Sequence[Run]) -> "LeastSquares":
        return with_fields(self, _predict=self._predict and self._predict.captured_for(runs))

    def _own_code(self) -> list[Captured]:
        return [] if self._predict is None else [code for _, code in self._predict.captured]

    def _path(self, model: Model, rows: Rows) -> tuple[Path, Array, Outcome]:
        path, outcome = run_forwards(system_of(model), rows, self.integrator, measured_only=True)
        return path, rows.table.outputs, outcome

    def _prepare(self, model: Model, data: Data, length: int | None) -> Any:
        return super()._prepare(model, data, length) if self.predict is None else data

    def _columns(self, model: Model, data: Data) -> tuple[str, ...]:
        if self._predict is None:
            return model.output_names
        return self._predict.code_for(model, data).shapes._layout.labels

    def _compare(self, model: Model, start: Model, prepared: Any) -> Comparison:
        if self._predict is None:
            return super()._compare(model, start, prepared)
        named = self._predict.code_for(model, prepared)(model, prepared)
        layout, predicted = named._layout, named._flat
        measured = jnp.stack([prepared[label] for label in layout.labels], axis=1)
        system = system_of(start)
        if "measurement_noise" not in system.constant_noises:
            raise InputError("With predict, measurement_noise must be numbers, not a function.")
        known = safe_sqrt(variances(system.constant_noises["measurement_noise"]))
        sds = dict(zip(system.outputs.labels, known, strict=True))
        sd = jnp.asarray([sds.get(label, 0.0) for label in layout.labels])
        return Comparison(predicted, measured, jnp.broadcast_to(sd, predicted.shape))

    def _status(self, model: Model, prepared: Any) -> Status | None:
        return super()._status(model, prepared) if self.predict is None else None

    def _panels(self, model: Model, data: Data) -> list[Panel]:
        if self.predict is None:
            return simulated_panels(model, data, self.integrator)
        return self._predicted_panels(model, data, "fit")


def _own_predictions(predict: Any, model: Model, data: Data) -> Named:
    values = named_arrays("predict", call("predict", predict, model, data))
    if not values:
        raise InputError("predict returns no columns.")
    for name, value in values.items():
        if value.shape[:1] != (len(data),):
            raise InputError(
                f"predict returns shape {value.shape} for {name!r}, not {len(data)} rows."
            )
    layout = Layout(tuple(values), tuple(value.shape[1:] for value in values.values()))
    for label in layout.labels:
        if label not in data or data[label].ndim != 1:
            hint = suggestion(label, data._layout.labels)
            raise InputError(
                f"predict returns {label!r}, which is not a column of the data; {hint}"
            )
    columns = [jnp.reshape(value, (len(data), -1)) for value in values.values()]
    return Named(layout, jnp.concatenate(columns, axis=1))


class EquationError(SumOfSquares):
    """The sum of squared one-step errors: the model restarts from the data at every row.

    A state restarts where an output equals it and has a measurement; other states run on. Noise
    is treated as in `LeastSquares`.

    Args:
        integrator: How to integrate a `drift` model.
        errors: As for `LeastSquares`.
    """

    integrator: Integrator
    _errors: Errors = eqx.field(static=True)

    def __init__(self, *, integrator: Integrator | None = None, errors: Any = None) -> None:
        self.integrator, self._errors = check_integrator(integrator), Errors.of(errors)

    def _prepare(self, model: Model, data: Data, length: int | None) -> Any:
        rows = super()._prepare(model, data, length)
        return _Restarted(rows.table, rows.t0, rows.interpolated, measured_states(model))

    def _path(self, model: Model, rows: Any) -> tuple[Path, Array, Outcome]:
        def record(carry: Any, _: Any, update: Any) -> Path:
            return Path(update.predicted.mean, update.observation.mean, carry.clock.inputs)

        _, last, path = run(system_of(model), Restart(self.integrator, rows.sources), rows, record)
        # A row at the starting time has had no step.
        stepped = (rows.table.time > rows.t0)[:, None]
        return path, jnp.where(stepped, rows.table.outputs, jnp.nan), last.outcome

    def _expected(self, model: Model, start: Model, prepared: Any, key: Array) -> Any:
        raise InputError(
            "EquationError gives no model from which to draw new data; to bootstrap, fit with "
            "Likelihood() or LeastSquares()."
        )

    def _panels(self, model: Model, data: Data) -> list[Panel]:
        return self._predicted_panels(model, data, "one step ahead")


class _Restarted(Rows):
    sources: tuple[int, ...] = eqx.field(static=True)
