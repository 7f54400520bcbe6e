"""Objectives that are sums of squared errors."""

import abc
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._data.data import Data
from jaxest._data.rows import Row, Rows, check_autocorrelated
from jaxest._errors import InputError, UnfitError, listing
from jaxest._filters.loop import Carry, run
from jaxest._filters.methods.restart import Restart, measured_states
from jaxest._integrate import Effort, Integrator, check_integrator, needs_of
from jaxest._jax import eval_context, is_traced, select
from jaxest._linalg.dense import eliminate, join, rounding_floor, safe_sqrt, variances
from jaxest._loss.objectives.error_models import Errors, Relative
from jaxest._loss.objectives.objective import Comparison, Expected, Misfit, Terms, Weights
from jaxest._loss.objectives.own import OwnFunction, checked_predictions
from jaxest._model.autocorrelation import times_along, whitened
from jaxest._model.model import Model, system_of
from jaxest._model.noises import concerned, may_be_correlated, noise_moves, params_read
from jaxest._model.system import example_point
from jaxest._propagate.fault_log import FaultLog
from jaxest._simulate.simulate import Trajectory, run_forwards
from jaxest._status import Status


class _Prediction(NamedTuple):
    predicted: Float[Array, "time columns"]
    measured: Float[Array, "time columns"]
    """NaN where nothing is compared."""
    noise: Float[Array, "time columns k"]
    """A factor of the errors' covariance, with a row of zeros where the model gives none."""
    nan_if_failed: Callable[[Array], Array] = lambda values: values
    effort: Effort | None = None
    times: Float[Array, "time columns"] | None = None
    """The errors' correlation times, if any has one."""


def _decorrelated(noise: Array, errors: Array) -> tuple[Array, Array]:
    """Each error of a row given those before it, and its sd."""
    done = eliminate(noise, rounding_floor(variances(noise)), errors)
    return done.passengers, safe_sqrt(done.pivots)


class SumOfSquares(Misfit):
    _is_squares: ClassVar[bool] = True
    integrator: eqx.AbstractVar[Integrator]

    def _reweights(self, model: Model) -> bool:
        return isinstance(self._errors.scaling, Relative) or noise_moves(model._structure)

    def _check(self, model: Model, data: Data, has_prior: bool) -> None:
        super()._check(model, data, has_prior)
        if model._structure.varies or self._errors.counts is not None:
            what = "variability" if model._structure.varies else "A distribution of counts"
            raise InputError(
                f"{what} has no place in a sum of squares; fit by Likelihood(), with any unknown "
                "measurement_noise as a Param."
            )
        if self._own and not is_traced(data):
            check_autocorrelated(needs_of(model._structure), data)
        if data._has_limits(self._columns(model, data)):
            raise UnfitError(
                "Some measurements are limits, which have no squared error; fit them with "
                "Likelihood(), and a measurement_noise that may be a Param."
            )
        prior = "A penalty" if self._penalty else "A prior"
        if (has_prior or self._errors.tails) and not model._structure.noise_widths[2]:
            what = (
                f"{prior} is weighed against" if has_prior else "Heavy tails begin at a multiple of"
            )
            raise InputError(
                f"{what} the measurement noise, so the model needs a measurement_noise."
            )
        if has_prior and (guessed := self._without_known_noise(model, data)):
            raise InputError(
                f"{prior} is weighed against the measurement noise, but that of {listing(guessed)} "
                "is missing or a Param, which a sum of squares does not estimate; fit with "
                "Likelihood() and that noise as a Param, or give it as a number."
            )

    def _without_known_noise(self, model: Model, data: Data) -> list[str]:
        """The measured columns that are weighted by a guess."""
        structure = model._structure
        known: np.ndarray = np.ones(structure.outputs.size, bool)
        with eval_context():  # A traced sd counts as given.
            stand_in = jax.tree.map(
                lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, model
            )
            is_read = all(not is_traced(code.program.consts) for _, code in structure.code)
            if is_read and "measurement_noise" in (noises := system_of(stand_in).constant_noises):
                known = np.any(np.asarray(noises["measurement_noise"]), axis=1)
        for entry in params_read(structure, "measurement_noise"):
            known[slice(None) if entry.kind == "parameter" else concerned(structure, entry)] = False
        given = set(itertools.compress(structure.outputs.labels, known))
        columns = self._columns(model, data)
        columns = tuple(n for n in columns if is_traced(data) or np.isfinite(data[n]).any())
        return [name for name in columns if name not in given]

    @abc.abstractmethod
    def _path(self, model: Model, rows: Rows) -> tuple[Trajectory, Array, FaultLog]:
        """The predictions, the measurements that they are compared with, and any fault."""

    def _prediction(self, model: Model, noisy: Model, prepared: Any) -> _Prediction:
        path, measured, fault_log = self._path(model, prepared)
        points = prepared.table.time, path.states, path.inputs
        noise = jax.vmap((system := system_of(noisy)).measurement_noise)(*points)
        times = times_along(system, *points) if noisy._structure.autocorrelated else None
        rest = fault_log.nan_if_failed, fault_log.effort, times
        return _Prediction(path.outputs, measured, noise, *rest)

    def _terms(self, model: Model, weights: Weights, prepared: Any) -> Terms:
        errors, own = self._errors, self._prediction(model, weights.start, prepared)
        present = ~jnp.isnan(own.measured)
        predicted, measured = (jnp.where(present, part, 1) for part in own[:2])
        noise, basis, times = own.noise, predicted, own.times
        if weights.reference is not None and weights.is_held is not None:
            held = self._prediction(weights.reference, weights.reference, prepared)
            is_held = held.noise, jnp.where(present, held.predicted, 1), held.times
            noise, basis, times = select(weights.is_held, is_held, (noise, basis, times))
        size, noise = errors.size(basis), jnp.where(present[:, :, None], noise, 0)
        gaps = (errors.transform(measured) - errors.transform(predicted)) / size
        if may_be_correlated(model._structure) and noise.shape[1] > 1 and noise.size:
            gaps, sd = jax.vmap(_decorrelated)(noise, gaps)
        else:
            sd = safe_sqrt(variances(noise))
        given, sd = sd != 0, jnp.where(sd != 0, sd, 1)
        residuals = gaps / sd
        if times is not None:
            time = prepared.time if self._own else prepared.table.time
            residuals, shares = whitened(time, times, jnp.where(present, residuals, jnp.nan))
            sd *= shares
        shown = jnp.where(present, residuals, jnp.nan)
        compared = Comparison(own.predicted, shown, sd * size, given.astype(sd.dtype))
        values = own.nan_if_failed(errors.robust_residuals(residuals).ravel())
        return Terms(values, lax.stop_gradient(compared), effort=own.effort)

    def _expected(self, model: Model, prepared: Rows, key: Array) -> Expected:
        predicted, _, noise, nan_if_failed, _, times = self._prediction(model, model, prepared)
        units = jax.vmap(jnp.diag)(jnp.where(variances(noise) == 0, 1.0, 0.0))
        noise = jax.vmap(join)(noise, units) * self._errors.size(predicted)[:, :, None]
        return Expected(nan_if_failed(self._errors.transform(predicted)), noise, times)

    def _status(self, model: Model, prepared: Rows) -> Status:
        return self._path(model, prepared)[2].status(system_of(model))


class LeastSquares(SumOfSquares):
    """The sum of squared simulation errors, weighted by the measurement noise if there is one.

    Weights that depend on the estimates are held during a search, and renewed until they settle.
    Noise `Param`s are held fixed. Where the noise is such a guess, or is not given, standard
    errors go by the size of the residuals.

    Args:
        predict: A function from `(model, data)` to a dict of predictions by column, in place of
            the simulation. It must be traceable.
        integrator: How to integrate a `drift` model.
        errors: `Relative()` or `Logarithmic()`; `StudentT()` or `Huber()`; or one of each.
    """

    integrator: Integrator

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
        self._own = None if predict is None else OwnFunction(predict, checked_predictions)
        self.integrator, self._errors = check_integrator(integrator), Errors.of(errors)

    @property
    def predict(self) -> Callable[[Model, Data], Any] | None:
        """The function that takes the simulation's place, if any."""
        return None if self._own is None else self._own.function

    def _path(self, model: Model, rows: Rows) -> tuple[Trajectory, Array, FaultLog]:
        path, fault_log = run_forwards(system_of(model), rows, self.integrator, measured_only=True)
        return path, rows.table.outputs, fault_log

    def _columns(self, model: Model, data: Data) -> tuple[str, ...]:
        if self._own is None:
            return model.output_names
        return self._own.code_for(model, data).shapes._layout.labels

    def _prediction(self, model: Model, noisy: Model, prepared: Any) -> _Prediction:
        if self._own is None:
            return super()._prediction(model, noisy, prepared)
        named = self._own(model, prepared)
        labels, system = named._layout.labels, system_of(noisy)
        measured = jnp.stack([prepared[label] for label in labels], axis=1)
        code = system.code.get("correlation_times")
        if "measurement_noise" not in system.constant_noises or (
            code and any(code.arguments_read[-3:])
        ):
            raise InputError("With predict, measurement_noise must be numbers, not a function.")

        def by_column(rows: Array) -> Array:
            known = dict(zip(system.outputs.labels, rows, strict=True))
            own = jnp.stack([known.get(label, jnp.zeros_like(rows[0])) for label in labels])
            return jnp.broadcast_to(own, (len(measured), *own.shape))

        anywhere = (jnp.zeros((1, *part.shape)) for part in example_point(system.structure))
        times = by_column(times_along(system, *anywhere)[0]) if code else None
        noise = by_column(system.constant_noises["measurement_noise"])
        return _Prediction(named._flat, measured, noise, times=times)


class EquationError(SumOfSquares):
    """The sum of squared one-step errors: the model restarts from the data at every row.

    A state restarts where an output equals it and has a measurement; other states run on. Noise
    is treated as in `LeastSquares`.

    Args:
        integrator: How to integrate a `drift` model.
        errors: As for `LeastSquares`.
    """

    integrator: Integrator
    _restarts: ClassVar[bool] = True

    def __init__(self, *, integrator: Integrator | None = None, errors: Any = None) -> None:
        self.integrator = check_integrator(integrator)
        self._errors, self._own = Errors.of(errors), None

    def _prepare(self, model: Model, data: Data, length: int | None) -> "_Restarted":
        if is_traced(model):
            raise InputError(
                "EquationError's loss cannot be traced; its fits can use any gradient."
            )
        rows = super()._prepare(model, data, length)
        return _Restarted(**vars(rows), sources=measured_states(model))

    def _path(self, model: Model, rows: Any) -> tuple[Trajectory, Array, FaultLog]:
        def record(carry: Carry, _: Row, update: Any) -> Trajectory:
            return Trajectory(update.predicted.mean, update.observation.mean, carry.clock.inputs)

        _, last, path = run(system_of(model), Restart(self.integrator, rows.sources), rows, record)
        # A row at the starting time has had no step.
        stepped = (rows.table.time > rows.t0)[:, None]
        return path, jnp.where(stepped, rows.table.outputs, jnp.nan), last.fault_log

    def _expected(self, model: Model, prepared: Any, key: Array) -> Any:
        raise InputError(
            "EquationError gives no model from which to draw new data; to bootstrap, fit with "
            "Likelihood() or LeastSquares()."
        )


class _Restarted(Rows):
    sources: tuple[int, ...] = eqx.field(static=True)
