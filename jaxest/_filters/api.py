"""`filter`, `smooth`, `forecast` and `log_likelihood`."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._arrays import cut
from jaxest._compile.compiled import Compiled
from jaxest._data.data import Data
from jaxest._data.rows import Row, Rows, rows_for
from jaxest._errors import InputError, check_type
from jaxest._filters.gaussian.covariance_form import PlainEKF, plain_form
from jaxest._filters.gaussian.moments import Moments, available
from jaxest._filters.loop import Carry, run, total_log_likelihood
from jaxest._filters.method import Method, Update
from jaxest._filters.methods.ekf import EKF
from jaxest._filters.results import Details, FilterResult, Measured, StateEstimate, Track
from jaxest._filters.runs import Runs, split_runs
from jaxest._filters.smoother import smooth_rows
from jaxest._filters.troubles import TROUBLES, warn_of_troubles
from jaxest._integrate.timeline import Clock, needs_of
from jaxest._jax.captured import with_fields
from jaxest._jax.tracing import is_traced, under_transformation
from jaxest._model.analysis.idle import without_idle_noise
from jaxest._model.model import Model, check_model, system_of
from jaxest._propagate.fault_log import Explained, deliver

_DEFAULT = EKF()
_MOST_SHARED = 102_400
"""Numbers in a filter's records, up to which a likelihood uses the same code."""


def check_method(method: Any) -> Method:
    method = _DEFAULT if method is None else method
    check_type("method", method, Method, "a method such as EKF()")
    return method


def _prepare(model: Model, data: Data, method: Any) -> tuple[Model, Method, Rows]:
    method, rows = check_method(method), rows_for(needs_of(check_model(model)), data)
    method._check_limits(rows)
    if not method._gaussian and not under_transformation():
        method._check(model, Clock.before(rows))
    model = without_idle_noise(model)
    return method._suited(model), method._captured_for(model), rows


def _plainly(function: Any, model: Model, method: Method, rows: Rows) -> Any:
    """The result with a plain covariance, or None if that is not worth a try."""
    plain = plain_form(method, model._blueprint, rows)
    return None if plain is None else function(model, plain, rows, owner=model._blueprint)


def filter(
    model: Model, data: Data, *, method: Method | None = None, throw: bool = True
) -> FilterResult:
    """Estimate the state at each row from the measurements up to that row.

    Args:
        model: The model.
        data: Its inputs and measurements.
        method: The estimator; by default `EKF()`.
        throw: Whether a numerical failure raises `NumericalError`. Otherwise, and under a JAX
            transformation, it shows in `.status`, and later rows are NaN.
    """
    arguments = _prepare(model, data, method)
    tried = _plainly(_filter.quick, *arguments)
    series, totals, status = (
        tried if tried and tried[-1] else _filter(*arguments, owner=model._blueprint)
    )

    def result(count: int) -> FilterResult:
        track, details, measured = cut(series, 0, count)
        total = totals[count < len(data)]
        warn_of_troubles(details.extras, track.time, stacklevel=4)
        return FilterResult(
            track,
            Measured(track.time, *measured),
            total,
            status,
            model,
            "Filtered",
            data._time_unit,
            details,
        )

    return deliver(result, len(data), status, throw)


def smooth(
    model: Model, data: Data, *, method: Method | None = None, throw: bool = True
) -> StateEstimate:
    """Estimate the state at each row from all the measurements. Arguments as for `filter`."""
    arguments = _prepare(model, data, method)
    available(arguments[1]._gaussian or None, "smoother")
    series, totals, flags, status = _smooth(*arguments, owner=model._blueprint)
    warn_of_troubles(flags, None, stacklevel=2)

    def result(count: int) -> StateEstimate:
        track, measured = cut(series, 0, count)
        total = totals[count < len(data)]
        return StateEstimate(
            track,
            Measured(track.time, *measured),
            total,
            status,
            model,
            "Smoothed",
            data._time_unit,
        )

    return deliver(result, len(data), status, throw)


def forecast(
    model: Model,
    data: Data,
    future: Data | Any,
    *,
    method: Method | None = None,
    throw: bool = True,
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
    known = cut(rows_for(needs, data).table, 0, len(data))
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
        planned = empty if name in optional and name not in future else future[name]
        columns[name] = xp.concatenate([data[name], planned])
    smooth = [name for name in needs.inputs if future._resolve(name) in future._interpolated]
    own = data._but(_interpolated=(*data._interpolated, *(data._resolve(name) for name in smooth)))
    whole = own._like(xp.concatenate([data.time, future.time]), columns, slice(len(data)))
    filtered = filter(model, whole, method=method, throw=throw)
    track = cut(filtered._track, len(data), len(whole))
    measured = Measured(known.time, known.outputs, known.sides)
    return StateEstimate(
        track,
        measured,
        filtered._log_likelihood,
        filtered.status,
        model,
        "Forecast",
        data._time_unit,
    )


def log_likelihood(
    model: Model, data: Runs, *, method: Method | None = None, throw: bool = True
) -> Float[Array, ""]:
    """The log-likelihood of the measurements, constants included.

    Args:
        model: The model.
        data: A `Data`, or a list of runs, whose log-likelihoods are added.
        method: As for `filter`.
        throw: Whether a numerical failure raises `NumericalError`. Otherwise, and under a JAX
            transformation, the result is NaN; `filter` then says why.
    """
    values = []
    for _, run_model, run_data in split_runs(model, data):
        arguments = _prepare(run_model, run_data, method)
        available(arguments[1]._gaussian or None, "likelihood")
        plan, function = run_model._blueprint, _log_likelihood
        if arguments[1]._cannot_fit and not under_transformation():  # It may have to warn.
            values.append(filter(run_model, run_data, method=method, throw=throw).log_likelihood)
            continue
        if len(run_data) * max(plan.size**2, 100) <= _MOST_SHARED and not under_transformation():
            function = _by_filtering  # type: ignore[assignment]
        tried = _plainly(function, *arguments)
        if tried is not None and math.isfinite(np.asarray(tried)):
            values.append(tried)
            continue
        values.append(function(*arguments, owner=plan))
        if throw and not under_transformation() and not math.isfinite(values[-1]):
            filter(run_model, run_data, method=method)
    return sum(values[1:], values[0])


def _by_filtering(*arguments: Any, owner: Any) -> Array:
    return _filter.quick(*arguments, owner=owner)[1][0]


@Compiled
def _log_likelihood(model: Model, method: Method, rows: Rows) -> Array:
    return total_log_likelihood(system_of(model), method, rows)


def _totals(method: Method, last: Carry) -> tuple[Any, Any]:
    """The log-likelihood of all rows, and of those before a failure."""
    if not method._gaussian:
        return None, None
    return last.fault_log.spoil(last.log_likelihood), last.log_likelihood


@Explained
def _filter(model: Model, method: Method, rows: Rows) -> Any:
    system, plain = system_of(model), isinstance(method, PlainEKF)

    def spread(value: Array) -> Array | None:
        return value if method._gaussian else None

    def record(carry: Carry, row: Row, update: Update) -> Any:
        state, predicted, correction = carry.belief.state, update.predicted, update.correction
        measured, believed = ~jnp.isnan(row.outputs), method._believed(system, carry.belief)
        innovations = jnp.where(measured, row.outputs, 0) - update.observation.mean
        before = Moments._of_states(
            believed, carry.clock, predicted.mean, spread(predicted.spread), plain
        )
        if plain and not system.blueprint.algebraics.size:  # Half of the memory of a long run.
            before = with_fields(before, _spread=None)
        details = Details(
            before,
            correction.gain,
            jnp.where(measured, innovations, jnp.nan),
            spread(update.observation.cov),
            spread(correction.residuals),
            spread(jnp.where(jnp.any(update.present), correction.nis, jnp.nan)),
            update.present,
            {name: value for name, value in update.extras.items() if name != "outputs"},
        )
        states = Moments._of_states(believed, carry.clock, state.mean, spread(state.spread), plain)
        return carry.clock.inputs, states, update.extras.get("outputs"), details

    _, last, records = run(system, method, rows, record)
    # A plain run that fails is never shown.
    *track, details = records if plain else last.fault_log.mask(records)
    series = Track(rows.table.time, *track), details, (rows.table.outputs, rows.table.sides)
    return series, _totals(method, last), last.fault_log.status(system)


@Explained
def _smooth(model: Model, method: Method, rows: Rows) -> Any:
    system = system_of(model)
    if method._keeps_past:
        last, (mean, factor, *_), inputs = smooth_rows(system, method, rows)
    else:
        last, mean, factor, inputs = method._smoothed(system, rows)
    states = Moments._of(system.states, mean, factor)
    if system.blueprint.algebraics.size:
        parts = (rows.table.time, inputs), mean, factor
        states = lax.map(lambda row: Moments._of_states(system, *row), parts)
    series = (
        Track(rows.table.time, inputs, last.fault_log.mask(states)),
        (rows.table.outputs, rows.table.sides),
    )
    flags = {name: last.belief.own[name] for name in TROUBLES if name in last.belief.own}
    return series, _totals(method, last), flags, last.fault_log.status(system)
