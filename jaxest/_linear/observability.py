"""Which states the outputs can reveal."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._compile import Compiled, rolled_scan
from jaxest._data.data import Data
from jaxest._data.rows import Row, Rows, rows_for
from jaxest._errors import InputError, listing, positive_number
from jaxest._integrate import Clock, Integrator, Memory, anchored, needs_of, set_scales
from jaxest._lazy import pd
from jaxest._linalg.dense import epsilon, matmul
from jaxest._linalg.jacobians import linearise
from jaxest._linear.linearize import jacobians, operating_point
from jaxest._model.model import Model, check_states, initial_factor, system_of
from jaxest._propagate.delays import timeline_of
from jaxest._propagate.propagate import Leg, propagate
from jaxest._propagate.settling import start_of
from jaxest._report import Curve, Displayable, Panel, Table
from jaxest._simulate.simulate import simulate


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Observability(Displayable):
    """The singular values of the scaled map from the state to the outputs that follow it.

    Attributes:
        rank: How many directions of the state can be seen.
        condition: The largest singular value over the smallest.
        singular_values: All of them, falling.
        unobservable: The states that have a part in a direction that cannot be seen.
    """

    rank: int
    condition: float
    singular_values: np.ndarray
    unobservable: tuple[str, ...]
    _names: tuple[str, ...]
    _directions: np.ndarray

    def to_frame(self) -> "pd.DataFrame":
        """Each state's hidden share, and its part in the weakest visible direction."""
        weakest = self._directions[self.rank - 1] ** 2 if self.rank else np.nan
        hidden = np.sum(self._directions[self.rank :] ** 2, axis=0)
        columns = {"hidden": hidden, "weakest direction": weakest}
        return pd.DataFrame(columns, pd.Index(self._names, name="state"))

    def _tables(self) -> list[Table]:
        verdict = "Every state can be observed."
        if self.unobservable:
            verdict = f"The outputs cannot reveal {listing(self.unobservable)}."
        frame = self.to_frame().round(4)
        title = f"Observability: rank {self.rank} of {len(frame)}, condition {self.condition:.3g}"
        rows = list(frame.itertuples(name=None))
        return [Table(title, ("state", *frame.columns), rows, [verdict])]

    def _panels(self) -> list[Panel]:
        values = np.maximum(self.singular_values, 1e-18 * max(self.singular_values[0], 1e-100))
        curve = Curve("singular values", 1 + np.arange(len(values)), values, style="marked")
        return [Panel("scaled singular values", [curve], "direction", ("linear", "log"))]


def observability(
    model: Model,
    data: Data | None = None,
    *,
    state: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    time: Any = 0.0,
    dt: float | None = None,
    scale: Mapping[str, float] | None = None,
) -> Observability:
    """Find which states the outputs reveal, at one point or along a trajectory.

    Args:
        model: The model.
        data: Follow the noise-free path through these times and inputs, counting the outputs
            where the data have them, or everywhere if they have no column for one. Without data,
            the model is linearised at one point.
        state: The point, as for `linearize`, like `inputs` and `time`.
        dt: At a point of a `drift` model, the time between samples; by default it is watched
            continuously.
        scale: Scales by state. The default is a state's size, or else its initial sd, or else 1.
    """
    structure, n = check_states(model, "Observability"), model._structure.states.size
    if data is not None and (state, inputs, dt) != (None, None, None):
        raise InputError(
            "Give either data, for a trajectory, or the state, inputs and dt of a point."
        )
    if dt is not None and structure.drift is None:
        raise InputError("dt belongs to drift models here; a step model has its own.")
    given = set_scales(Integrator(scale=scale), structure.states)
    sds = np.linalg.norm(initial_factor(model), axis=1)
    if data is None:
        t, x, u = operating_point(model, state, inputs, time)
        (f, _), (h, _) = jax.tree.map(np.asarray, jacobians(model, t, x, u))
        sizes, levels = np.abs(x), np.abs(system_of(model).observe(t, x, u))
    else:
        path = simulate(model, data)
        sizes = np.abs([path.states[name] for name in structure.states.labels]).max(axis=1)
        levels = np.abs(path._outputs).max(axis=0)
    scales = np.select([given > 0, sizes > 0, sds > 0], [given, sizes, sds], 1.0)
    if data is None:
        blocks = _powers(f * scales / scales[:, None], h * scales, structure.drift is not None, dt)
    else:
        needs = needs_of(structure)
        rows = rows_for(needs._replace(optional=needs.outputs), data)
        blocks = np.asarray(_sensitivities(model, rows))[: len(data)] * scales
        always = np.ones(len(data), bool)
        seen = np.stack([~np.isnan(data[n]) if n in data else always for n in needs.outputs], 1)
        blocks = np.where(seen[:, :, None], blocks, 0)
    if not np.isfinite(blocks).all():
        raise InputError(
            "The model's Jacobians are not finite there; choose a point away from zero."
        )
    lengths = np.linalg.norm(blocks, axis=2, keepdims=True)
    if data is None and structure.drift is not None and dt is None:
        levels = lengths  # Each derivative has its own unit.
    else:
        levels = np.where(levels > 0, levels, lengths.max(axis=0)[:, 0])[None, :, None]
    matrix = (blocks / np.where(levels > 0, levels, 1)).reshape(-1, n)
    _, values, directions = np.linalg.svd(np.r_[matrix, np.zeros((n, n))], full_matrices=False)
    rank = int(np.sum(values > epsilon() ** 0.7 * values[0]))
    hidden = np.flatnonzero(np.linalg.norm(directions[rank:], axis=0) > 1e-4)
    condition = float(values[0] / values[-1]) if values[-1] else np.inf
    names = structure.states.labels
    unobservable = tuple(names[index] for index in hidden)
    return Observability(rank, condition, values, unobservable, names, directions)


def _powers(f: np.ndarray, h: np.ndarray, continuous: bool, dt: float | None) -> np.ndarray:
    from scipy.linalg import expm

    if dt is not None and np.isfinite(f).all():
        f = expm(f * positive_number("dt", dt))
    elif continuous:
        f = f / (np.abs(f).max() or 1)
    blocks = [h]
    while len(blocks) < len(f):
        blocks.append(blocks[-1] @ f)
    return np.array(blocks)


@Compiled
def _sensitivities(model: Model, rows: Rows) -> Array:
    """The derivative of every row's outputs with respect to the initial state."""
    system = system_of(model)
    rows = (timeline := timeline_of(system, rows)).rows
    x, _, clock, _ = start_of(system, Clock.before(rows))

    def step(carry: tuple[Array, Array, Memory, Clock], row: Row) -> Any:
        x, matrix, memory, clock = carry
        interval, clock = clock.tick(row, rows.interpolated, jnp.array(True))
        end, memory, fault = propagate(Leg(system, Integrator(), interval, memory), x, matrix)
        assert end.factor is not None
        clock, fault = anchored(system, clock, end.mean, fault)
        matrix = end.factor[:, : len(x)] * jnp.where(fault.ok, 1, jnp.nan)
        _, h = linearise(lambda x: system.observe(clock.time, x, clock.inputs), end.mean)
        return (end.mean, matrix, memory, clock), matmul(h, matrix)

    return timeline.own(rolled_scan(step, (x, jnp.eye(len(x)), Memory.of(x), clock), rows.table)[1])
