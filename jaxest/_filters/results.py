"""The results of `filter`, `smooth` and `forecast`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxest._compile import Compiled
from jaxest._data.censoring import Measured
from jaxest._errors import counted, listing
from jaxest._filters.gaussian.moments import Moments, NotAvailableError, available, symmetric
from jaxest._filters.learning import learned
from jaxest._filters.troubles import troubles_in
from jaxest._jax import is_traced, with_fields
from jaxest._lazy import pd
from jaxest._linalg.jacobians import mapped
from jaxest._model.curves import Abscissa
from jaxest._model.model import Model, system_of
from jaxest._names import Named
from jaxest._report import Curve, Displayable, Panel, Table, time_frame
from jaxest._simulate.simulation import span
from jaxest._status import Status


class Track(NamedTuple):
    time: Float[Array, " time"]
    inputs: Float[Array, "time inputs"]
    states: Moments
    outputs: Moments | None = None
    """If they do not follow from the states' moments."""


class Details(NamedTuple):
    """What a filter knows of each update."""

    predicted: Moments
    """Without its spread, if that follows from the update."""
    gain: Float[Array, "time states outputs"]
    innovations: Float[Array, "time outputs"]
    innovation_cov: Float[Array, "time outputs outputs"] | None
    residuals: Float[Array, "time outputs"] | None
    nis: Float[Array, " time"] | None
    present: Bool[Array, "time outputs"]
    extras: dict[str, Any]

    @property
    def rejected(self) -> np.ndarray:
        """Which measurements the gate has skipped."""
        return np.isfinite(self.innovations) & ~np.asarray(self.present)


class StateEstimate(Displayable, eqx.Module):
    """Estimated states over time, from `smooth` or `forecast`.

    Attributes:
        status: Whether the run reached its end.
    """

    _track: Track
    _measured: Measured
    _log_likelihood: Float[Array, ""] | None
    status: Status
    _model: Model
    _kind: str = eqx.field(static=True)
    _time_unit: str = eqx.field(static=True)

    @property
    def time(self) -> Float[Array, " time"]:
        """The time of each row."""
        return self._track.time

    @property
    def mean(self) -> Named:
        """The states' means by name, each with a leading time axis."""
        return self._track.states.mean

    @property
    def std(self) -> Named:
        """The states' standard deviations by name."""
        return self._track.states.std

    @property
    def cov(self) -> Float[Array, "time states states"]:
        """The covariances, with both axes in the order of `model.state_names`, then any effects."""
        return self._track.states.cov

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-likelihood of the measurements, constants included."""
        return available(self._log_likelihood, "likelihood")

    @property
    def outputs(self) -> Moments:
        """The outputs without measurement noise: `.mean` and `.std` by name, and `.cov`.

        They are linearised about the states' means, or are those of the members or particles.
        """
        return self._track.outputs or output_moments(self._model, self._track)

    @property
    def parameters(self) -> Moments:
        """The paths of the numbers that vary between runs, or that `RPE` estimates."""
        return self._adapted() or learned(self._model, self._track.states)

    def _adapted(self) -> Moments | None:
        return None

    def _columns(self) -> list[tuple[str, Any, Any]]:
        """Effects are shown as the numbers that they give, unless those are tracked states."""
        structure, states = self._model._structure, self._track.states
        columns = _columns(states)
        if structure.has_effect_states:
            own = _columns(learned(self._model, states))
            columns[-len(own) :] = [x for x in own if x[0] not in structure.all_states.labels]
        return columns + ([] if (paths := self._adapted()) is None else _columns(paths))

    def _inputs(self) -> dict[str, Any]:
        return dict(zip(self._model.input_names, np.asarray(self._track.inputs).T, strict=False))

    def to_frame(self) -> "pd.DataFrame":
        """A column for each state's mean, and one named `X.sd` for its standard deviation."""
        columns = list(self._inputs().items()) if self._model._structure.is_curve else []
        for name, mean, sd in self._columns():
            columns += [(name, mean)] + ([] if sd is None else [(f"{name}.sd", sd)])
        return time_frame(self.time, columns)

    def _showable(self) -> bool:
        return not is_traced(self) and self._track.states._mean.ndim == 2

    def _summary(self) -> dict[str, float]:
        if self._log_likelihood is None:
            return {}
        return {"log_likelihood": float(self._log_likelihood)}

    def _notes(self) -> list[str]:
        count = int(np.isfinite(self._measured.values).sum())
        if self._log_likelihood is None:
            return self.status._notes()
        value = float(self._log_likelihood)
        return [
            f"Log-likelihood {value:.10g} from {counted(count, 'measurement')}.",
            *self.status._notes(),
        ]

    def _tables(self) -> list[Table]:
        rows = [
            (name, mean[0], None if sd is None else sd[0], mean[-1], None if sd is None else sd[-1])
            for name, mean, sd in self._columns()
            if len(mean)
        ]
        what = "output" if self._model._structure.is_curve else "state"
        if what == "output" and len(self.time):
            rows[:0] = [(name, x[0], None, x[-1], None) for name, x in self._inputs().items()]
        header = what, "first", "sd", "last", "sd"
        return [Table(f"{self._kind} {what}s: {span(self.time)}", header, rows, self._notes())]

    def _state_columns(self) -> list[tuple[str, Any, Any]]:
        return self._columns()

    def _output_curve(self, curve: Curve, column: int) -> Curve:
        return curve

    def _panels(self) -> list[Panel]:
        label = self._kind.lower()

        def curve(mean: np.ndarray, sd: np.ndarray | None) -> Curve:
            return within_bounds(self._model, self._track, Curve(label, self.time, mean, sd))

        states = {name: curve(mean, sd) for name, mean, sd in self._state_columns()}
        axis, panels = Abscissa.of(self._model._structure, self.time, self._inputs()), []
        for column, (name, mean, sd) in enumerate(_columns(self.outputs)):
            if name in states and np.array_equal(states[name].y, mean, equal_nan=True):
                del states[name]
            title = f"{name} (output)" if name in states else name
            own = self._output_curve(curve(mean, sd), column)
            curves = own, *self._measured.curves(column)
            panels.append(axis.panel(title, list(map(axis.curve, curves))))
        return panels + [Panel(name, [own]) for name, own in states.items()]


class FilterResult(StateEstimate):
    """Filtered states over time, with the details of every update."""

    _details: Details

    @property
    def predicted(self) -> Moments:
        """The states before each row's measurements: `.mean`, `.std` and `.cov`."""
        predicted, gain, _, innovation_cov, *_ = self._details
        if predicted._spread is not None or innovation_cov is None:
            return predicted
        after = self._track.states._spread
        return with_fields(predicted, _spread=after, _undone=(gain, innovation_cov))

    @property
    def gain(self) -> Float[Array, "time states outputs"]:
        """The gain, with zeros in the columns of outputs that were not measured.

        Algebraic states have no row.
        """
        return self._details.gain

    @property
    def innovations(self) -> Named:
        """Measurement less prediction, by output; NaN without a measurement, or for a limit."""
        values = self._measured.without_limits(self._details.innovations)
        return Named(self._model._structure.outputs, values)

    @property
    def innovation_cov(self) -> Float[Array, "time outputs outputs"]:
        """The innovations' covariance, over all outputs in the order of `model.output_names`."""
        return symmetric(available(self._details.innovation_cov, "covariance"))

    @property
    def nis(self) -> Float[Array, " time"]:
        """Each row's normalised innovation squared, summed over its measurements; NaN without any.

        `diagnose` and the reports divide by the number of measurements, so that their ideal is 1.
        """
        return available(self._details.nis, "covariance")

    @property
    def rejected(self) -> "pd.DataFrame":
        """The measurements that the method's gate skipped, each with its distance in sds."""
        details = self._details
        innovations, (rows, outputs) = np.asarray(details.innovations), np.nonzero(details.rejected)
        cov = details.innovation_cov
        sds = 1 if cov is None else np.sqrt(np.asarray(cov)[rows, outputs, outputs])
        columns = {
            "time": np.asarray(self.time)[rows],
            "output": np.array(self._model.output_names)[outputs],
            "value": np.asarray(self._measured.values)[rows, outputs],
            "sds": innovations[rows, outputs] / sds,
        }
        return pd.DataFrame(columns)

    @property
    def adapted_noise(self) -> Float[Array, "time noises"]:
        """The sds that `AdaptiveNoise` added at each row."""
        return self._extra("adapted_noise", "EKF(adaptive=...)")

    @property
    def ess(self) -> Float[Array, " time"]:
        """The effective sample size of a `ParticleFilter`, after each row's measurements."""
        return self._extra("ess", "ParticleFilter")

    def _extra(self, name: str, source: str) -> PyTree:
        if name not in self._details.extras:
            raise NotAvailableError(f"Only {source} gives {name}.")
        return self._details.extras[name]

    def _adapted(self) -> Moments | None:
        return self._details.extras.get("parameters")

    def _notes(self) -> list[str]:
        skipped = np.sum(self._details.rejected)
        notes = [f"The gate skipped {skipped} of them; see .rejected."] if skipped else []
        unseen = np.array(self._model.output_names)[np.isnan(self._measured.values).all(axis=0)]
        notes += [f"Nothing measures {listing(unseen.tolist())}."] if len(unseen) else []
        troubles = troubles_in(self._details.extras, self.time)
        return super()._notes() + notes + [f"Warning: {trouble}" for trouble in troubles]


def within_bounds(model: Model, track: Track, curve: Curve) -> Curve:
    """The band of a state, or of an output that is one, stops at that state's bounds."""
    means = np.asarray(track.states._mean)[: len(curve.y)].T
    limits = model._structure.limits_of(model._structure.all_states, model._values)
    for mean, lower, upper in zip(means, *limits, strict=True):
        if np.array_equal(mean, curve.y, equal_nan=True):
            return dataclasses.replace(curve, limits=(lower, upper))
    return curve


def _columns(moments: Moments) -> list[tuple[str, Any, Any]]:
    mean = np.asarray(moments._mean)
    sd = None if moments._std is None else np.asarray(moments._std)
    return [
        (name, mean[..., index], None if sd is None else sd[..., index])
        for index, name in enumerate(moments._layout.labels)
    ]


def output_moments(model: Model, track: Track) -> Moments:
    return _output_moments(model, track)


@Compiled
def _output_moments(model: Model, track: Track) -> Moments:
    system, states = system_of(model), track.states

    def observe(time: Array, inputs: Array, mean: Array, spread: Array | None) -> Any:
        if spread is not None:
            spread = system.reduced(spread)
            spread = system.reduced(spread.T) if states._is_plain else spread
        observed = functools.partial(system.observe, time, u=inputs)
        return mapped(observed, system.reduced(mean), spread, states._is_plain)

    mean, spread = jax.vmap(observe)(*track[:2], states._mean, states._spread)
    return Moments._of(system.outputs, mean, spread, states._is_plain)
