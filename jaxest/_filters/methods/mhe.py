"""Moving-horizon estimation."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._data.rows import Row, Rows
from jaxest._errors import whole_number
from jaxest._filters.gaussian.projection import project
from jaxest._filters.gaussian.square_root import Gaussian
from jaxest._filters.gaussian.update import Measurement, Update
from jaxest._filters.loop import Carry, filtered_as, own_states, run
from jaxest._filters.method import Belief, Method, without_derivatives
from jaxest._filters.methods.ekf import EKF
from jaxest._filters.methods.map_trajectory import PathProblem, Solution, Stretch
from jaxest._integrate import Clock, Integrator, Interval, check_integrator
from jaxest._linalg.dense import safe_sqrt, variances
from jaxest._model.autocorrelation import without_memory
from jaxest._model.system import System
from jaxest._propagate.delays import timeline_of
from jaxest._propagate.settling import Start
from jaxest._status import Cause, not_finite

_TOLERANCE, _WHOLE_RUN_TOLERANCE = 1e-3, 1e-5
"""The step, in sds, with which a search ends. What remains after it is far less."""
_NO_DERIVATIVES = "MHE has no derivatives, as it is the result of a search; use EKF() for those."


class MHE(Method):
    """Moving-horizon estimation: the most probable path over the last rows, within the `bounds`.

    Earlier rows enter through the arrival cost of Rao, Rawlings and Mayne (2003), an EKF's along
    the path. Its `smooth` is the most probable path over the whole run. Sds are those of the model
    linearised along the path, without bounds. On a linear model it is exact. It has no derivatives.

    Args:
        horizon: How many intervals between rows the path spans.
        integrator: How to integrate a `drift` model.
    """

    horizon: int = eqx.field(static=True)
    integrator: Integrator
    _cannot_fit: ClassVar[str] = "it has no derivatives"

    def __init__(self, horizon: int = 10, *, integrator: Integrator | None = None) -> None:
        self.horizon = whole_number("horizon", horizon)
        self.integrator = check_integrator(integrator)

    @property
    def _ekf(self) -> EKF:
        """The filter that predicts each row, and gives the search its start there."""
        return EKF(integrator=self.integrator)

    def _prepared(self, system: System, rows: Rows) -> System:
        return self._ekf._prepared(system, rows)

    def init(self, system: System, start: Start) -> Belief:
        """The first belief, whose window holds empty rows at the start."""
        belief = self._ekf.init(system, start)
        if not system.structure.random:
            return belief
        first = _row(start.clock, None, jnp.full(system.outputs.size, jnp.nan), belief.state)
        own = {name: jnp.stack([part] * self.horizon) for name, part in first.items()}
        return belief._replace(own=own | _arrival(belief.state) | {"unsettled": jnp.zeros(())})

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        return self._ekf.predict(system, belief, interval)

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        belief, update = self._ekf.update(system, belief, measurement)
        change = measurement.interval.change
        if not system.structure.random:
            return belief, update
        new = _row(measurement, change, measurement.values, belief.state)
        new = without_derivatives(new, _NO_DERIVATIVES)
        window = {name: jnp.concatenate([belief.own[name], new[name][None]]) for name in new}
        arrival = Gaussian(belief.own["arrival_mean"], belief.own["arrival_factor"])
        found = self._solved(system, belief, arrival, window, change is not None, _TOLERANCE)
        window |= {"path": found.path, "sds": found.sds}
        own = {name: part[1:] for name, part in window.items()}
        own |= _arrival(project(system, found.second))
        own["unsettled"] = jnp.where(found.is_settled, 0.0, 1.0)
        fault = belief.fault.otherwise(Cause.PATH, not_finite(found.path.T))
        belief = Belief(Gaussian(found.path[-1], found.last), belief.memory, own, fault)
        return belief, update._replace(extras={"unsettled": ~found.is_settled})

    def _solved(
        self,
        system: System,
        belief: Belief,
        arrival: Gaussian,
        window: dict[str, Array],
        interpolates: bool,
        tolerance: float,
    ) -> Solution:
        rows = Stretch(*(window[name] for name in Stretch._fields))
        rows = rows if interpolates else rows._replace(change=None)
        problem = PathProblem(system, self.integrator, belief.memory, arrival, rows)
        return problem.solve(window["path"], window["sds"], tolerance)

    def _smoothed(self, system: System, rows: Rows) -> Any:
        """The search starts from the path of the filter, whose likelihood it keeps."""

        def record(carry: Carry, row: Row, _: Update) -> dict[str, Array]:
            own = _row(carry.clock, None, row.outputs, carry.belief.state)
            return own | {"change": carry.belief.own["change"][-1]} if is_random else own

        timeline, is_random = timeline_of(system, rows), system.structure.random
        given, system = system, filtered_as(system, self)
        first, last, later = run(system, self, timeline.rows, record)
        means, inputs = later["path"], later["inputs"]
        factors = jnp.zeros((*means.shape, 0))
        if is_random:
            # From a failure onwards, rows are empty and take no time.
            start = {name: first.belief.own[name][0] for name in later}
            window = {n: jnp.concatenate([start[n][None], later[n]]) for n in later}
            order, good = np.arange(len(means) + 1, dtype=np.int32), last.fault_log.rows
            window = {n: part[jnp.minimum(order, good)] for n, part in window.items()}
            window["measured"] = jnp.where((order > good)[:, None], jnp.nan, window["measured"])
            window["events"] = jnp.where((order >= good)[:, None], jnp.nan, window["events"])
            prepared, ramps = self._prepared(system, timeline.rows), any(rows.interpolated)
            settings = window, ramps, _WHOLE_RUN_TOLERANCE
            found = self._solved(prepared, last.belief, first.belief.state, *settings)
            means, factors = found.path[1:], found.factors[1:]
            own = {"unsettled": jnp.where(found.is_settled, 0.0, 1.0)}
            last = last._replace(belief=last.belief._replace(own=own))
        last = last._replace(fault_log=timeline.counted(last.fault_log))
        if system is not given:
            means, inputs = jax.vmap(functools.partial(without_memory, given.structure))(
                means, inputs
            )
            last, factors = own_states(given, last), factors[:, : given.states.size]
        return last, *timeline.own((means, factors, inputs))


def _row(
    clock: Clock | Measurement, change: Any, measured: Array, state: Gaussian
) -> dict[str, Array]:
    """One row of the window. These names go into saved files."""
    change = jnp.zeros_like(clock.inputs) if change is None else change
    row = Stretch(clock.time, clock.inputs, change, clock.events, measured)
    return row._asdict() | {"path": state.mean, "sds": safe_sqrt(variances(state.factor))}


def _arrival(state: Gaussian) -> dict[str, Array]:
    return {"arrival_mean": state.mean, "arrival_factor": state.factor}
