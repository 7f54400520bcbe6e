"""The result of `simulate`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxest._data.data import Data
from jaxest._data.rows import Row
from jaxest._errors import counted
from jaxest._jax import is_traced
from jaxest._lazy import pd
from jaxest._model.curves import Abscissa
from jaxest._model.structure import ModelStructure
from jaxest._names import Named
from jaxest._report import Curve, Displayable, Panel, Table, time_frame
from jaxest._status import Status


class Simulation(Displayable, eqx.Module):
    """A simulated run.

    Attributes:
        status: Whether the run reached its end.
    """

    _states: Float[Array, "time states"]
    _outputs: Float[Array, "time outputs"]
    _inputs: Float[Array, "time inputs"]
    _table: Row
    status: Status
    _t0: Any
    _earlier: Data | None
    _constants: dict[str, Any]
    _structure: ModelStructure = eqx.field(static=True)
    _interpolated: tuple[bool, ...] = eqx.field(static=True)
    _time_unit: str = eqx.field(static=True)

    @property
    def time(self) -> Float[Array, " time"]:
        """The time of each row."""
        return self._table.time

    @property
    def states(self) -> Named:
        """The states by name, each with a leading time axis."""
        return Named(self._structure.all_states, self._states)

    @property
    def outputs(self) -> Named:
        """The outputs by name; with a key, they include the measurement noise."""
        return Named(self._structure.outputs, self._outputs)

    @property
    def data(self) -> Data:
        """The outputs, with the inputs as applied and the events: ready to filter or fit."""
        structure = self._structure
        blocks = self._outputs, self._inputs, self._table.events
        outputs, inputs, events = (x if is_traced(x) else np.asarray(x) for x in blocks)
        columns = structure.outputs.unpack(outputs)
        columns |= dict(zip(structure.inputs, inputs.T, strict=True))
        columns |= dict(zip(structure.event_names, events.T, strict=True))
        smooth = [name for name, on in zip(structure.inputs, self._interpolated, strict=True) if on]
        data = Data(self.time, columns, t0=self._t0, interpolate=smooth)
        return data._but(
            _time_unit=self._time_unit, _earlier=self._earlier, _constants=self._constants
        )

    def _series(self) -> list[tuple[str, str, Any]]:
        structure = self._structure
        taken = structure.all_states.places
        shown = [f"{name} (output)" if name in taken else name for name in structure.outputs.labels]
        parts = (
            ("output", shown, self._outputs),
            ("state", structure.all_states.labels, self._states),
            ("input", structure.inputs, self._inputs),
        )
        return [
            (kind, name, np.asarray(block)[..., index])
            for kind, names, block in parts
            for index, name in enumerate(names)
        ]

    def to_frame(self) -> "pd.DataFrame":
        """Outputs, states and inputs by time. An output named like a state gets ` (output)`."""
        return time_frame(self.time, [(name, values) for _, name, values in self._series()])

    def _showable(self) -> bool:
        return not is_traced(self) and self._states.ndim == 2

    def _tables(self) -> list[Table]:
        rows = [
            (name, kind, values[0], values[-1], np.fmin.reduce(values), np.fmax.reduce(values))
            for kind, name, values in self._series()
            if len(values)
        ]
        header = "name", "kind", "first", "last", "min", "max"
        return [Table(f"Simulation: {span(self.time)}", header, rows, self.status._notes())]

    def _panels(self) -> list[Panel]:
        measured = np.asarray(self._table.outputs).T
        smooth = dict(zip(self._structure.inputs, self._interpolated, strict=True))
        inputs = dict(zip(smooth, np.asarray(self._inputs).T, strict=True))
        axis, panels = Abscissa.of(self._structure, self.time, inputs), []
        for index, (kind, name, values) in enumerate(self._series()):
            if kind == "input" and axis.is_curve:
                break
            held = kind == "input" and not smooth[name]
            curves = [Curve("simulated", self.time, values, style="steps" if held else "line")]
            if kind == "output" and not np.isnan(measured[index]).all():
                curves += self._table.measured.curves(index)
            panels.append(axis.panel(name, list(map(axis.curve, curves))))
        return panels


def span(time: Any) -> str:
    time = np.asarray(time)
    return (
        f"{counted(len(time), 'row')}, time {time[0]:g} to {time[-1]:g}" if len(time) else "no rows"
    )
