"""What a fit asks of an objective, and the likelihood as one."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._data.data import Data
from jaxest._data.rows import Rows, rows_for, with_empty_rows
from jaxest._dynamics.integrator import Integrator, check_integrator
from jaxest._dynamics.simulate import run_forwards, simulate
from jaxest._dynamics.timeline import needs_of
from jaxest._errors import InputError
from jaxest._filters.loop import run
from jaxest._filters.method import Method
from jaxest._filters.moments import Moments, available
from jaxest._filters.results import Track, output_moments, within_bounds
from jaxest._filters.runs import Run
from jaxest._filters.verbs import check_method, filter
from jaxest._fitting.objectives.error_models import Errors, ScaledSystem
from jaxest._model.entries import Entry
from jaxest._model.model import Model, system_of
from jaxest._model.system import System
from jaxest._numerics.xla.captured import Captured, with_fields
from jaxest._numerics.xla.compiled import Compiled
from jaxest._report.plots import Curve, Panel
from jaxest._status import Status


class Objective(eqx.Module):
    """What `fit` minimises, summed over the runs."""

    _errors: eqx.AbstractVar[Errors]
    _per_nat: ClassVar[float]
    """The change in the loss for a change of one in the log-likelihood."""
    _label: ClassVar[str]

    def _captured_for(self, runs: Sequence[Run]) -> "Objective":
        """The objective with the user's functions fixed as they are now, for these runs too."""
        return self

    def _own_code(self) -> list[Captured]:
        """Those of them that take the model's place."""
        return []

    def _estimates(self, entry: Entry) -> bool:
        """Whether this objective can estimate a `Param`."""
        return True

    def _check(self, model: Model, data: Data, has_prior: bool) -> None:
        if self._errors.logarithmic:
            for name in self._columns(model, data):
                if np.any(wrong := np.asarray(data[name]) <= 0):
                    when = np.asarray(data.time)[np.argwhere(wrong)[0, 0]]
                    raise InputError(
                        f"{name!r} is not positive at time {when:g}, as Logarithmic needs."
                    )

    def _columns(self, model: Model, data: Data) -> tuple[str, ...]:
        """The columns that are compared with predictions."""
        return model.output_names

    def _prepare(self, model: Model, data: Data, length: int | None) -> Any:
        """The data as compiled code takes them, padded to a common length where possible."""
        return rows_for(needs_of(model._blueprint), data, length)

    @abc.abstractmethod
    def _loss(self, model: Model, start: Model, prepared: Any) -> Float[Array, ""]:
        """NaN if the model fails. `start` is the model as it was before the fit."""

    @abc.abstractmethod
    def _expected(
        self, model: Model, start: Model, prepared: Any, key: Array
    ) -> tuple[Float[Array, "time columns"], Float[Array, "time columns k"]]:
        """The measurements along one random path, without their noise, and a factor of that noise.

        Both are on the scale on which errors are added.
        """

    @abc.abstractmethod
    def _status(self, model: Model, prepared: Any) -> Status | None: ...

    @abc.abstractmethod
    def _panels(self, model: Model, data: Data) -> list[Panel]:
        """The fit, drawn over the measurements."""


class Likelihood(Objective):
    """The negative log-likelihood of a filter's innovations, plus that of any priors.

    Args:
        method: The filter; by default `EKF()`.
        errors: `Relative()` or `Logarithmic()`; `StudentT()` or `Huber()`; or one of each. Heavy
            tails need a model without process noise or initial uncertainty.
    """

    method: Method
    _errors: Errors = eqx.field(static=True)
    _per_nat: ClassVar[float] = 1.0
    _label: ClassVar[str] = "negative log-likelihood"

    def __init__(self, method: Method | None = None, *, errors: Any = None) -> None:
        self.method = check_method(method)
        available(self.method._gaussian or None, "likelihood")
        self._errors = Errors.of(errors)

    def _captured_for(self, runs: Sequence[Run]) -> "Likelihood":
        method = self.method
        for member in runs:
            method = method._captured_for(member.model)
        return with_fields(self, method=method)

    def _check(self, model: Model, data: Data, has_prior: bool) -> None:
        super()._check(model, data, has_prior)
        random = model._blueprint.random
        if not random and not model._blueprint.noise_widths[2]:
            raise InputError(
                "A model without any noise has no likelihood; give it a measurement_noise, or fit "
                "it with objective=LeastSquares()."
            )
        if random and self._errors.tails is not None:
            raise InputError(
                "Heavy tails need a model without process noise or initial uncertainty; to "
                "keep outliers out of a filter, use EKF(gate=...)."
            )

    def _view(self, model: Model, rows: Rows) -> tuple[System, Method, Rows]:
        """The model and the data as the filter sees them."""
        errors, system = self._errors, system_of(model)
        if errors.scaling is None:
            return system, self.method, rows
        rows = eqx.tree_at(lambda r: r.table.outputs, rows, errors.transform(rows.table.outputs))
        return ScaledSystem(system, errors), self.method, rows

    def _run(self, model: Model, rows: Rows) -> Any:
        errors, view = self._errors, self._view(model, rows)

        def excess(_: Any, __: Any, update: Any) -> Array:
            """What heavy tails add to the Gaussian's penalty."""
            residuals = jnp.where(update.present, update.correction.residuals, 0)
            return jnp.sum(errors.temper(residuals) ** 2 - residuals**2) / 2

        _, last, terms = run(*view, excess if errors.tails else lambda *_: None)
        return view[0], last.outcome, (jnp.sum(terms) if errors.tails else 0) - last.log_likelihood

    def _loss(self, model: Model, start: Model, prepared: Rows) -> Array:
        _, outcome, total = self._run(model, prepared)
        if self._errors != Errors():
            measured = prepared.table.outputs
            total += jnp.sum(
                jnp.where(jnp.isnan(measured), 0, self._errors.extra_constant(measured))
            )
        return outcome.spoil(total)

    def _expected(self, model: Model, start: Model, prepared: Rows, key: Array) -> Any:
        system, _, rows = self._view(model, prepared)
        integrator = check_integrator(getattr(self.method, "integrator", None))
        path, outcome = run_forwards(system, rows, integrator, key=key, measured_only=True)
        points = rows.table.time, path.states, path.inputs
        mean, noise = (jax.vmap(f)(*points) for f in (system.observe, system.measurement_noise))
        return outcome.spoil(mean), noise

    def _status(self, model: Model, prepared: Rows) -> Status:
        system, outcome, _ = self._run(model, prepared)
        return outcome.status(system)

    def _panels(self, model: Model, data: Data) -> list[Panel]:
        if not model._blueprint.random:
            return simulated_panels(model, data, getattr(self.method, "integrator", None))
        if self._errors.scaling is None:
            track = filter(model, data, method=self.method, throw=False)._track_ahead
        else:
            track = _track_ahead(
                self, model, self._prepare(model, data, None), owner=model._blueprint
            )
        outputs = output_moments(model, track)
        bands = np.array([outputs._mean, outputs._std])[:, : len(data)].transpose(2, 0, 1)
        curves = (
            within_bounds(model, track, Curve("one step ahead", data.time, *b)) for b in bands
        )
        pairs = zip(model.output_names, curves, strict=True)
        return [over_measurements(name, data, curve) for name, curve in pairs]


@Compiled
def _track_ahead(objective: Likelihood, model: Model, rows: Rows) -> Track:
    def record(carry: Any, row: Any, update: Any) -> Track:
        states = Moments._of(model._blueprint.states, *update.predicted[:2])
        return Track(row.time, carry.clock.inputs, states)

    return run(*objective._view(model, rows), record)[2]


def over_measurements(name: str, data: Data, curve: Curve) -> Panel:
    return Panel(name, [curve, Curve("measured", data.time, data[name], style="points")])


def simulated_panels(model: Model, data: Data, integrator: Integrator | None) -> list[Panel]:
    """The noise-free path, with rows added so that a continuous model draws smoothly."""
    plan, dense = model._blueprint, data
    if plan.drift is not None and len(data) < 200:
        time = np.asarray(data.time)
        first = max(float(data.t0), time[0] - (time[-1] - time[0]) / 4)
        extra = np.setdiff1d(np.linspace(first, time[-1], 256 - len(data)), time)
        dense = with_empty_rows(data, extra, plan.inputs)
    outputs = simulate(model, dense, integrator=integrator, throw=False).outputs
    return [
        over_measurements(name, data, Curve("fit", dense.time, outputs[name]))
        for name in model.output_names
    ]
