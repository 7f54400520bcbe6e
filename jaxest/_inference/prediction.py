"""States and outputs of a fitted model, with the uncertainty of its estimates."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._arrays import cut, on_device
from jaxest._compile import Compiled
from jaxest._data.data import Data
from jaxest._data.rows import Rows, rows_for, with_empty_rows
from jaxest._errors import InputError, NumericalError, listing
from jaxest._filters.gaussian.moments import Moments
from jaxest._filters.methods.ekf import EKF
from jaxest._filters.results import StateEstimate, Track
from jaxest._filters.runs import Run
from jaxest._inference.bands import Bands, Draws, drawn_bands, gaussian_bands
from jaxest._inference.delta import cautions_on, propagated
from jaxest._inference.fitted import Fitted
from jaxest._inference.paths import Path, path_of
from jaxest._inference.population.new_run import mixture
from jaxest._inference.uncertainty import Uncertainty
from jaxest._integrate import needs_of
from jaxest._jax import Static, with_fields
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import places, put
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.problem import failure
from jaxest._model.curves import variables_of
from jaxest._model.model import Model, traced_as
from jaxest._report import Curve


class Prediction(StateEstimate):
    """A `StateEstimate` whose sds and covariances include the uncertainty of the estimates."""

    _outputs: Moments
    _bands: Bands
    _remarks: tuple[str, ...] = eqx.field(static=True)

    @property
    def outputs(self) -> Moments:
        """The outputs, without measurement noise: `.mean`, `.std` and `.cov`."""
        return self._outputs

    def _columns(self) -> list[tuple[str, Any, Any]]:
        states, moments = super()._columns(), self._outputs
        taken = {name for name, _, _ in states}
        parts = moments._layout.labels, np.asarray(moments._mean).T, np.asarray(moments._std).T
        rows = zip(*parts, strict=True)
        return states + [(f"{n} (output)" if n in taken else n, mean, sd) for n, mean, sd in rows]

    def _state_columns(self) -> list[tuple[str, Any, Any]]:
        return super()._columns()

    def _notes(self) -> list[str]:
        return list(self._remarks)

    def _output_curve(self, curve: Curve, column: int) -> Curve:
        inner, outer = (np.asarray(part)[..., column] for part in self._bands)
        edges = outer if np.isfinite(outer).any() else None
        return dataclasses.replace(curve, inner=inner, outer=edges)


@Compiled
def _with_slopes(
    objective: Likelihood, mode: GradientMode, model: Model, rows: Rows, free: Static, values: Array
) -> tuple[Path, Any]:
    """The path, and the slopes of its means in the estimates."""

    def at(values: Array) -> tuple[Array, Path]:
        own = traced_as(put(model, free.value, values), forward_only=not mode._reverses)
        return (path := path_of(objective, own, rows)).means, path

    if not len(values):
        means, path = at(values)
        return path, jnp.zeros((*means.shape, 0))
    _, slopes, path = mode._differentiate(at, values, jnp.where(values == 0, 1, jnp.abs(values)))
    return path, slopes


def _on_curve(fit: Fitted, values: np.ndarray) -> tuple[Run, np.ndarray]:
    """A run with these values of a curve's one variable, and all its rows."""
    name, model = next(iter(fit.models.items()))
    if not fit.are_alike() or fit.differ_by_sheet():
        raise InputError("Values alone do not say which run to predict; pass a Data.")
    if len(names := variables_of(model._structure)) > 1:
        raise InputError(f"This curve depends on {listing(names)}; pass a Data that has them.")
    rows = np.arange(len(values))
    data = Data(rows, {names[0]: values}) if model.input_names else Data(values)
    return Run(name, model, data), rows


def _at_times(fit: Fitted, times: Any, starts: tuple[float, ...]) -> tuple[Run, np.ndarray]:
    """The fitted run's inputs and events with rows at these times, and which rows those are."""
    name, model, data = fit.runs[0]
    if (structure := model._structure).is_curve:
        return _on_curve(fit, np.atleast_1d(times))
    times = np.asarray(Data(np.atleast_1d(times)).time)
    if (
        not fit.are_alike()
        or fit.differ_by_sheet()
        or len(set(starts)) != 1
        or (len(fit.runs) > 1 and (structure.inputs or structure.events))
    ):
        raise InputError(
            "Times alone do not say which run to predict, or when it starts; pass a Data."
        )
    if times[0] < starts[0]:
        raise InputError(f"The time {times[0]:g} is before the start of the run, {starts[0]:g}.")
    model, drivers = fit.models[name], (*structure.inputs, *structure.event_names)
    if not drivers:
        asked = Data(times, t0=starts[0])
        asked._time_unit = data._time_unit
        return Run(name, model, asked), np.arange(len(times))
    if fit.context is None:
        raise InputError("A loaded fit does not know its inputs; pass a Data that has them.")
    data = data._with_inputs(structure.inputs)
    known = data._like(data.time, {name: data[name] for name in drivers})
    whole = with_empty_rows(known, np.setdiff1d(times, data.time), structure.inputs)
    rows = np.searchsorted(whole.time, times, side="right") - 1
    return Run(name, model, whole[: rows[-1] + 1] if not whole._interpolated else whole), rows


def likelihood_for(objective: Misfit | None, run: Run) -> Likelihood:
    """The filter and the error model of the fit, as far as it has them."""
    if not isinstance(objective, Likelihood) or not objective.method._keeps_past:
        plain = Likelihood(EKF(integrator=None if objective is None else objective._integrator))
        objective = plain if objective is None else with_fields(plain, _errors=objective._errors)
    return objective._captured_for([run])


def predict(
    fit: Fitted, uncertainty: Uncertainty, asked: Any, starts: tuple[float, ...], is_plain: bool
) -> Prediction:
    """`FitResult.predict`. A loaded fit knows only whether its errors were plain ones."""
    paired = isinstance(asked, tuple) and len(asked) == 2 and isinstance(asked[0], Model)
    listed = isinstance(asked, list) and any(isinstance(part, Data | tuple) for part in asked)
    if paired or listed or isinstance(asked, Data | Mapping):
        runs = fit.at_estimates([asked] if paired else asked)
        if len(runs) > 1:
            raise InputError("predict takes one run at a time.")
        run, kept = runs[0][1], np.arange(len(runs[0][1].data))
    else:
        run, kept = _at_times(fit, asked, starts)
    _, model, data = run = run.with_outputs(lenient=True)
    structure, objective = model._structure, likelihood_for(fit.objective, run)
    rows = rows_for(needs_of(structure), data)
    is_known = fit.context is not None or is_plain
    is_random = structure.random or structure.varies
    if uses_data := is_random and bool(np.isfinite(rows.table.outputs).any()):
        objective.method._check_limits(rows)
        if not is_known:
            raise InputError("A saved fit does not hold its error model; load it with its data.")
    entries, indices = places(run, fit.unknowns)
    values, draws, cautions = fit.values[indices], None, list[str]()
    if structure.varies:
        if uses_data:
            objective._check(model, data, False)
        sizes = np.nan_to_num(uncertainty.stderr, posinf=0)[indices]
        sizes = np.where(np.isinf(uncertainty.stderr[indices]), np.abs(values), sizes)
        path, own_slopes, draws, cautions = mixture(objective, run, rows, entries, values, sizes)
    else:
        free = Static(entries), on_device(values)
        path, own_slopes = _with_slopes(objective, fit.mode_for(), model, rows, *free)
    means, factors, noises, inputs, total, status = path
    if not status:
        raise NumericalError(failure(objective, model, data) or status.message)

    means, factors, noises = (np.asarray(x, float)[kept] for x in (means, factors, noises))
    slopes = np.zeros((*means.shape, len(fit.values)))
    slopes[..., indices] = np.asarray(own_slopes)[kept]
    found, n = propagated(uncertainty, fit.values, means, slopes), structure.all_states.size
    sds = np.hypot(np.linalg.norm(factors, axis=-1), found.stderr)
    marks = np.where(np.isfinite(found.stderr), 0, np.nan)[..., None]
    factors = np.concatenate([factors, found.factor, marks], axis=-1)

    def moments(part: slice, layout: Any) -> Moments:
        mean, sd, factor = (on_device(x[:, part].copy()) for x in (means, sds, factors))
        return Moments(mean, sd, factor, layout)

    levels = fit.noise_levels(structure.outputs.labels)
    given_sds = np.sqrt(np.where(noises > 0, noises, 0 * levels + 1))
    noise = np.where(np.isnan(levels), 1, levels) * given_sds
    noise = noise if is_known else np.nan * noise
    if draws is not None:
        draws = Draws._make([*(part[:, kept] for part in draws[:3]), draws.weights])
        draws = draws._replace(sds=np.hypot(draws.sds, found.stderr[:, n:]))
    elif objective._errors.counts is not None:
        draws = Draws(means[None, :, n:], sds[None, :, n:], np.nan_to_num(noise)[None], np.ones(1))
    reach = found.reach(0.95)[:, n:]
    if draws is None:
        bands = gaussian_bands(objective._errors, means[:, n:], sds[:, n:], noise, reach)
    else:
        bands = drawn_bands(objective._errors, model, draws, reach, is_known)
    names = (*structure.all_states.labels, *structure.outputs.labels)
    given = "its measurements, and " if uses_data else ""
    given = f"the variability between runs, {given or 'and '}" if structure.varies else given
    remarks = [f"The sds allow for {given}the uncertainty of the estimates."]
    cautions += cautions_on(names, found, uncertainty, fit.unknowns.labels)
    remarks += [f"Warning: {caution}" for caution in cautions]
    table = rows.table
    time, inputs = (on_device(np.asarray(x)[kept]) for x in (table.time, inputs))
    measured = cut(table.measured, 0, len(data))
    track = Track(time, inputs, moments(slice(n), structure.all_states))
    total = total if objective._errors.scaling is None else None
    shown = model, "Predicted", data._time_unit
    outputs = moments(slice(n, None), structure.outputs)
    return Prediction(track, measured, total, status, *shown, outputs, bands, tuple(remarks))
