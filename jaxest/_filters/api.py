"""`filter`, `smooth`, `forecast` and `log_likelihood`."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._arrays import check_fields, cut
from jaxest._compile import Compiled
from jaxest._data.data import Data
from jaxest._data.rows import Row, Rows, rows_for
from jaxest._errors import InputError, NumericalError, check_type
from jaxest._filters.gaussian.covariance_form import PlainGaussian
from jaxest._filters.gaussian.moments import Moments, available
from jaxest._filters.gaussian.update import Update
from jaxest._filters.learning import learning
from jaxest._filters.loop import Carry, run, total_log_likelihood
from jaxest._filters.marginal import NO_MODE, Cells, laplace
from jaxest._filters.method import Method
from jaxest._filters.methods.ekf import EKF, in_covariance_form
from jaxest._filters.results import Details, FilterResult, StateEstimate, Track
from jaxest._filters.runs import Runs, split_runs
from jaxest._filters.smoother import smooth_rows
from jaxest._filters.troubles import TROUBLES, warn_of_troubles
from jaxest._integrate import Clock, needs_of
from jaxest._jax import is_traced, under_transformation, with_fields
from jaxest._model.idle import without_idle_noise
from jaxest._model.model import Model, check_model, for_values, system_of
from jaxest._propagate.fault_log import Checked, Explained, deliver
from jaxest._propagate.matching import with_constants, with_outputs

_DEFAULT = EKF()


def check_method(method: Any) -> Method:
    method = _DEFAULT if method is None else method
    check_type("method", method, Method, "a method such as EKF()")
    check_fields(method)
    return method


def _prepare(model: Model, data: Data, method: Any) -> tuple[Model, Method, Rows]:
    method, needs = check_method(method), needs_of(check_model(model))
    rows = rows_for(needs, with_outputs(model, data))
    model = with_constants(model, data._constants)
    method._check_limits(rows)
    if not method._gaussian and not under_transformation():
        method._check(model, Clock.before(rows))
    model = without_idle_noise(model)
    return for_values(model, method._differentiates), method._captured_for(model), rows


def filter(
    model: Model, data: Data, *, method: Method | None = None, throw: bool = True
) -> FilterResult:
    """Estimate the state at each row from the measurements up to that row.

    Args:
        model: The model.
        data: Its inputs and measurements. An output that nobody measures needs no column.
        method: The estimator; by default `EKF()`.
        throw: Whether a numerical failure raises `NumericalError`. Otherwise, and under a JAX
            transformation, it shows in `.status`, and later rows are NaN.
    """
    model = learning(model, check_method(method))
    ready, method, rows = _prepare(model, data, method)
    plain = in_covariance_form(method, ready._structure, rows)
    first = plain and _filter.unexplained(ready, plain, rows)
    (series, totals), status = first if first and first.status else _filter(ready, method, rows)

    def result(count: int) -> FilterResult:
        track, details, measured = cut(series, 0, count)
        total = totals[count < len(data)]
        warn_of_troubles(details.extras, track.time, stacklevel=4)
        shown = with_constants(model, data._constants), "Filtered", data._time_unit
        return FilterResult(track, measured, total, status, *shown, details)

    return deliver(result, len(data), status, throw)


def smooth(
    model: Model, data: Data, *, method: Method | None = None, throw: bool = True
) -> StateEstimate:
    """Estimate the state at each row from all the measurements. Arguments as for `filter`."""
    model = learning(model, check_method(method))
    arguments = _prepare(model, data, method)
    available(arguments[1]._gaussian or None, "smoother")
    (series, totals, flags), status = _smooth(*arguments)
    warn_of_troubles(flags, None, stacklevel=2)

    def result(count: int) -> StateEstimate:
        track, measured = cut(series, 0, count)
        total = totals[count < len(data)]
        shown = with_constants(model, data._constants), "Smoothed", data._time_unit
        return StateEstimate(track, measured, total, status, *shown)

    return deliver(result, len(data), status, throw)


def forecast(
    model: Model, data: Data, future: Any, *, method: Method | None = None, throw: bool = True
) -> StateEstimate:
    """Filter the data, then predict the state at later times.

    Args:
        model: The model.
        data: The inputs and measurements so far.
        future: The times, over which the last inputs hold; or a `Data` with the times, the
            planned inputs and any events. Its measurements are not used.
        method: As for `filter`.
        throw: As for `filter`.
    """
    needs = needs_of(check_model(model))
    known = cut(rows_for(needs, data := with_outputs(model, data)).table, 0, len(data))
    optional = needs.events + needs.outputs
    if not isinstance(future, Data):
        future, optional = Data(future), optional + needs.inputs
    data, future = data._with_inputs(needs.inputs), future._with_inputs(needs.inputs)
    if not is_traced((data, future)) and future.time[0] < data.time[-1]:
        raise InputError(
            f"The forecast starts at {future.time[0]:g}, before the data end at {data.time[-1]:g}."
        )
    xp: Any = jnp if is_traced((data, future)) else np
    empty = np.full(len(future), np.nan)
    columns = {name: xp.concatenate([data[name], empty]) for name in needs.outputs}
    for name in needs.inputs + needs.events:
        planned = (
            empty if name in (*optional, *data._constants) and name not in future else future[name]
        )
        columns[name] = xp.concatenate([data[name], planned])
    smooth = [name for name in needs.inputs if future._resolve(name) in future._interpolated]
    own = data._but(_interpolated=(*data._interpolated, *(data._resolve(name) for name in smooth)))
    whole = own._like(xp.concatenate([data.time, future.time]), columns, slice(len(data)))
    filtered = filter(model, whole, method=method, throw=throw)
    track = cut(filtered._track, len(data), len(whole))
    shown = filtered._model, "Forecast", data._time_unit
    return StateEstimate(track, known.measured, filtered._log_likelihood, filtered.status, *shown)


def log_likelihood(
    model: Model, data: Runs, *, method: Method | None = None, throw: bool = True
) -> Float[Array, ""]:
    """The log-likelihood of the measurements, constants included.

    With `variability` it is the marginal one, by Laplace's approximation as in a fit.

    Args:
        model: The model.
        data: A `Data`, or a list of runs, whose log-likelihoods are added.
        method: As for `filter`.
        throw: Whether a numerical failure raises `NumericalError`. Otherwise, and under a JAX
            transformation, the result is NaN; `filter` then says why.
    """
    values = [_of_run(run.model, run.data, method, throw) for run in split_runs(model, data)]
    return sum(values[1:], values[0])


def _of_run(model: Model, data: Data, method: Method | None, throw: bool) -> Array:
    if (method := check_method(method))._cannot_fit or getattr(method, "gate", None):
        model = learning(model, method)
    ready, method, rows = _prepare(model, data, method)
    available(method._gaussian or None, "likelihood")
    if under_transformation():
        return _log_likelihood(ready, method, rows)
    if model._structure.varies:
        whole = with_fields(ready, _structure=model._structure)  # Its search needs the kinks.
        if not math.isfinite(np.asarray(value := _log_likelihood(whole, method, rows))) and throw:
            deliver(lambda _: None, len(data), _filter(ready, method, rows).status, throw)
            raise NumericalError(NO_MODE)
        return value
    if not method._cannot_fit:  # The others may have to warn.
        for form in in_covariance_form(method, ready._structure, rows), method:
            if form and math.isfinite(np.asarray(value := _log_likelihood(ready, form, rows))):
                return value
        if not throw:
            return value
    return filter(model, data, method=method, throw=throw).log_likelihood


@Compiled
def _log_likelihood(model: Model, method: Method, rows: Rows) -> Array:
    if not model._structure.varies:
        return total_log_likelihood(system_of(model), method, rows)

    def conditional(own: Model) -> tuple[Array, Cells, None]:
        _, last, cells = run(system_of(own), method, rows, lambda _, *row: Cells.of(*row))
        return -last.fault_log.nan_if_failed(last.log_likelihood), cells, None

    return -laplace(conditional, model)[0].value


def _totals(method: Method, last: Carry) -> tuple[Array | None, Array | None]:
    """The log-likelihood of all rows, and of those before a failure."""
    if not method._gaussian:
        return None, None
    return last.fault_log.nan_if_failed(last.log_likelihood), last.log_likelihood


@Explained
def _filter(model: Model, method: Method, rows: Rows) -> Checked:
    system = system_of(model)

    def spread(value: Array) -> Array | None:
        return value if method._gaussian else None

    def record(carry: Carry, row: Row, update: Update) -> Any:
        state, predicted, correction = carry.belief.state, update.predicted, update.correction
        plain = isinstance(state, PlainGaussian)
        measured, believed = ~jnp.isnan(row.outputs), method._believed(system, carry.belief)
        innovations = jnp.where(measured, row.outputs, 0) - update.observation.mean
        prior = predicted.mean, spread(predicted.spread)
        before = Moments._of_states(believed, carry.clock, *prior, plain)
        if plain and before._mean.shape == state.mean.shape:  # Half of the memory of a long run.
            before = with_fields(before, _spread=None)
        nis = jnp.where(jnp.any(update.present), correction.nis, jnp.nan)
        cov, residuals, total = map(spread, (update.observation.cov, correction.residuals, nis))
        extras = {name: value for name, value in update.extras.items() if name != "outputs"}
        errors = jnp.where(measured, innovations, jnp.nan)
        judged = errors, cov, residuals, total, update.present
        details = Details(before, correction.gain, *judged, extras)
        states = Moments._of_states(believed, carry.clock, state.mean, spread(state.spread), plain)
        return carry.clock.inputs, states, update.extras.get("outputs"), details

    _, last, records = run(system, method, rows, record)
    # A plain run that fails is never shown.
    is_plain = isinstance(last.belief.state, PlainGaussian)
    *track, details = records if is_plain else last.fault_log.mask(records)
    series = Track(rows.table.time, *track), details, rows.table.measured
    return Checked((series, _totals(method, last)), last.fault_log.status(system))


@Explained
def _smooth(model: Model, method: Method, rows: Rows) -> Checked:
    system = system_of(model)
    if method._keeps_past:
        last, (mean, factor, *_), inputs = smooth_rows(system, method, rows)
    else:
        last, mean, factor, inputs = method._smoothed(system, rows)
    table = rows.table
    states = Moments._of_states(system, Clock(table.time, inputs, table.events), mean, factor)
    track = Track(table.time, inputs, last.fault_log.mask(states))
    series = track, table.measured
    flags = {name: last.belief.own[name] for name in TROUBLES if name in last.belief.own}
    return Checked((series, _totals(method, last), flags), last.fault_log.status(system))
