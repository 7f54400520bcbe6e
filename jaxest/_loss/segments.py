"""Runs that are cut into segments, each of which starts from a state of its own, its *node*."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._data.rows import Rows
from jaxest._integrate import check_integrator
from jaxest._jax import with_fields
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import Group, Loss
from jaxest._loss.objectives.error_models import Errors
from jaxest._model.model import Model, system_of
from jaxest._simulate.simulate import run_forwards

_ROWS_EACH, _MOST_SEGMENTS = 3, 500


@Compiled
def _paths(loss: Loss, mode: GradientMode, z: Array, nodes: list[Array]) -> tuple[Array, ...]:
    """Each row's outputs and states, in one vector, and their slopes in `z` and then in a node.

    A row depends on no node but the last before it, so one shift of them all gives every slope.
    """
    loss = loss.forward_only()
    errors, integrator = loss.objective._errors, check_integrator(loss.objective._integrator)

    def path(model: Model, _: Any, rows: Rows) -> Array:
        found, fault_log = run_forwards(system_of(model), rows, integrator, measured_only=True)
        return fault_log.mask(jnp.concatenate([errors.transform(found.outputs), found.states], 1))

    def paths(point: Array) -> tuple[Array, None]:
        values, shift, parts = loss.coordinates.natural(point[: len(z)]), point[len(z) :], []
        for group, own in zip(loss.groups, nodes, strict=True):
            table, shifted = group.prepared.table, own + shift[None, None, : own.shape[2]]
            table = table._replace(events=jnp.concatenate([table.events, shifted], axis=2))
            rows = dataclasses.replace(group.prepared, table=table)
            parts.append(with_fields(group, prepared=rows).map(path, values).ravel())
        return jnp.concatenate(parts), None

    point = jnp.pad(z, (0, max(own.shape[2] for own in nodes)))
    return mode._differentiate(paths, point, jnp.ones_like(point))[:2]


class _Cells(NamedTuple):
    """What goes with each value of `_paths`."""

    measured: np.ndarray
    """NaN for a state, and where nothing was measured."""
    spread: np.ndarray
    state: np.ndarray
    """Which state it is, if a node follows its row; otherwise -1."""
    firmness: np.ndarray
    """At such a row, a usual segment's length over that of the one that ends there, up to 1."""
    node: np.ndarray
    """Where the node of its segment starts among the entries of all nodes."""
    width: np.ndarray
    """How many entries that node has: none in the first segment of a run."""


def _node_rows(measured: np.ndarray, count: int | None) -> np.ndarray:
    """The rows after which a segment starts. All have as many measured rows, whatever the gaps."""
    rows = np.flatnonzero(np.isfinite(measured).any(axis=1))
    count = max(min(count or min(len(rows) // _ROWS_EACH, _MOST_SEGMENTS), len(rows)), 1)
    return np.isin(np.arange(len(measured)), rows[np.arange(1, count) * len(rows) // count - 1])


def _cells(group: Group, errors: Errors, count: int | None, states: int, nodes: int) -> _Cells:
    """Each of shape (runs, time, outputs + states), given how many states and nodes came before."""
    table, n = group.prepared.table, group.models._structure.states.size
    measured = np.asarray(errors.transform(table.measured.without_limits(table.outputs)), float)
    has_node = np.array([_node_rows(run, count) for run in measured])[..., None]
    passed = np.cumsum(has_node).reshape(has_node.shape) - has_node
    columns = [own[np.isfinite(own)] for own in np.concatenate(measured).T]
    spread = [(own.std() or abs(own[0]) or 1) if len(own) else 1 for own in columns]
    firmness = np.ones(has_node.shape)
    for own, time, t0, rows in zip(
        firmness, table.time, group.prepared.t0, has_node[..., 0], strict=True
    ):
        if (spans := np.diff(np.r_[t0, np.asarray(time)[rows]])).any():
            own[rows, 0] = 1 / np.maximum(spans / np.median(spans[spans > 0]), 1)
    cells = np.broadcast_arrays(
        np.pad(measured, ((0, 0), (0, 0), (0, n)), constant_values=np.nan),
        np.r_[spread, np.ones(n)],
        np.where(has_node, np.r_[np.full(len(columns), -1), states + np.arange(n)], -1),
        firmness,
        nodes + n * (passed - 1),
        n * (passed > passed[:, :1]),
    )
    return _Cells(*cells)


class Shot(NamedTuple):
    """The segments at one point, with sparse Jacobians in the unknowns and then the nodes."""

    errors: np.ndarray
    """Prediction less measurement, over the spread of that output's measurements."""
    ends: np.ndarray
    """Where the segment before each node ends."""
    of_errors: Any
    of_ends: Any


class Segments:
    """The runs of a loss, each in `count` segments."""

    def __init__(self, loss: Loss, mode: GradientMode, count: int | None) -> None:
        self._loss, self._mode, self._size = loss, mode, loss.coordinates.unknowns.size
        self._masks: list[np.ndarray] = []
        self.shots = 0
        parts = []
        for group in loss.groups:
            before = sum(m.shape[2] for m in self._masks), sum(m.sum() for m in self._masks)
            parts.append(cells := _cells(group, loss.objective._errors, count, *before))
            self._masks.append(cells.state[..., group.models._structure.outputs.size :] >= 0)
        self._cells = jax.tree.map(lambda *own: np.concatenate(own, axis=None), *parts)
        self._measured, self._ends = np.isfinite(self._cells.measured), self._cells.state >= 0
        self.states: np.ndarray = self._cells.state[self._ends]
        """Which state each entry of the nodes stands for."""
        self.firmness: np.ndarray = self._cells.firmness[self._ends]

    def shoot(self, z: np.ndarray, nodes: np.ndarray) -> Shot:
        """Where a node is NaN, the run goes on as it is."""
        self.shots += 1
        tables = [np.full(mask.shape, np.nan) for mask in self._masks]
        parts = np.split(nodes, np.cumsum([mask.sum() for mask in self._masks]))
        for table, mask, part in zip(tables, self._masks, parts, strict=False):
            table[mask] = part
        values, slopes = (np.asarray(x, float) for x in _paths(self._loss, self._mode, z, tables))
        errors = (values - self._cells.measured) / self._cells.spread
        jacobians = (self._jacobian(slopes, own) for own in (self._measured, self._ends))
        return Shot(errors[self._measured], values[self._ends], *jacobians)

    def _jacobian(self, slopes: np.ndarray, chosen: np.ndarray) -> Any:
        from scipy import sparse

        _, spread, _, _, node, width = (part[chosen, None] for part in self._cells)
        rows, columns = np.indices((slopes := slopes[chosen] / spread).shape)
        kept = columns < self._size + width
        places = rows[kept], np.where(columns < self._size, columns, columns + node)[kept]
        return sparse.csr_array((slopes[kept], places), (len(rows), self._size + len(self.states)))
