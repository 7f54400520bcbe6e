"""The Jacobians of a model at one point."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxest._arrays import as_numbers
from jaxest._compile import Compiled
from jaxest._errors import InputError, NumericalError, check_type, suggestion
from jaxest._integrate import Clock
from jaxest._jax import is_traced, under_transformation
from jaxest._lazy import pd
from jaxest._model.model import Model, check_model, for_values, system_of
from jaxest._model.structure import ModelStructure, fill
from jaxest._model.system import System
from jaxest._names import Layout
from jaxest._propagate.fault_log import Checked, Explained, FaultLog
from jaxest._propagate.settling import settled
from jaxest._report import Curve, Displayable, Panel, Table
from jaxest._status import Fault, Status


class Linearization(Displayable, eqx.Module):
    """Jacobians, with their axes in the model's order of states, inputs and outputs.

    Attributes:
        F: Of the drift or step, with respect to the states.
        B: Of the drift or step, with respect to the inputs.
        H: Of the outputs, with respect to the states.
        D: Of the outputs, with respect to the inputs.
    """

    F: Float[Array, "states states"]
    B: Float[Array, "states inputs"]
    H: Float[Array, "outputs states"]
    D: Float[Array, "outputs inputs"]
    _structure: ModelStructure = eqx.field(static=True)

    def to_frame(self) -> "pd.DataFrame":
        """The block matrix `[[F, B], [H, D]]`."""
        structure = self._structure
        pattern = "d{}/dt" if structure.drift else "next {}"
        rows = [*map(pattern.format, structure.states.labels), *structure.outputs.labels]
        block = np.block(jax.tree.map(np.asarray, [[self.F, self.B], [self.H, self.D]]))
        columns = [*structure.states.labels, *structure.inputs]
        return pd.DataFrame(block, pd.Index(rows, name="of"), columns)

    def _showable(self) -> bool:
        return not is_traced(self) and self.F.ndim == 2

    def _tables(self) -> list[Table]:
        frame = self.to_frame()
        notes = ["See to_frame() for the other columns."] if frame.shape[1] > 10 else []
        rows = [(name, *values[:10]) for name, *values in frame.itertuples(name=None)]
        return [Table("Jacobians [[F, B], [H, D]]", ("of", *frame.columns[:10]), rows, notes)]

    def _panels(self) -> list[Panel]:
        poles = np.linalg.eigvals(self.F)
        curve = Curve("eigenvalues", poles.real, poles.imag, style="points")
        return [Panel("eigenvalues of F, imaginary part", [curve], "real part")]


def linearize(
    model: Model,
    *,
    state: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    time: Any = 0.0,
) -> Linearization:
    """The Jacobians of a model at a point, by automatic differentiation. It is traceable.

    Args:
        model: The model.
        state: Values by state; those left out take their initial means, or with `settle` their
            steady state under the inputs. Algebraic states are solved for, and have no axis.
        inputs: A value for every input.
        time: The time.
    """
    (f, b), (h, d) = jacobians(model, *operating_point(model, state, inputs, time))
    return Linearization(f, b, h, d, model._structure)


@Compiled
def jacobians(model: Model, t: Array, x: Array, u: Array) -> list[tuple[Array, Array]]:
    """`(F, B), (H, D)`."""
    system, count = system_of(model), len(model._structure.inputs)
    both = (jax.jacfwd(f, argnums=(1, 2))(t, x, u) for f in (system.dynamics, system.observe))
    return [(of_states, of_inputs[:, :count]) for of_states, of_inputs in both]


def input_vector(model: Model, inputs: Any) -> Array:
    """The inputs, from values by name. Those that `settle` gives may be left out."""
    structure = check_model(model)
    values = [e.assemble(own) for e, own in zip(structure.entries, model._values, strict=True)]
    defaults = fill(structure.settle, values) or {}
    return _vector("inputs", Layout.of_scalars(structure.inputs), inputs, defaults)


def _raising(checked: Checked) -> PyTree[Array]:
    if not under_transformation() and not checked.status:
        raise NumericalError(checked.status.message)
    return checked.value


def _status(system: System, t: Array, x: Array, u: Array, fault: Fault) -> Status:
    return FaultLog.begin(Clock(t, u, jnp.zeros(0)), x, x, fault).status(system)


@Explained
def _settled(model: Model, t: Array, u: Array) -> Checked:
    system = system_of(model)
    x, u, fault, _ = settled(system, t, system.initial(u)[0], u)
    return Checked(system.complete(t, x, u), _status(system, t, x, u, fault))


@Compiled
def _declared(model: Model, t: Array, u: Array) -> Array:
    system = system_of(model)
    return system.complete(t, system.initial(u)[0], u, system.guess())


def starting_point(model: Model, t: Array, u: Array, settle: bool) -> Array:
    """All states, as declared or once they have settled under these inputs."""
    if not settle:
        return _declared(model, t, u)
    return _raising(_settled(for_values(model, kinks=True), t, u))


@Explained
def _consistent(model: Model, t: Array, whole: Array, u: Array) -> Checked:
    system = system_of(model)
    x, u = system.separated(t, whole, u)
    fault = system.check_anchor(t, x, u, system.no_fault(t, x))
    return Checked((x, u), _status(system, t, x, u, fault))


def time_of(time: Any) -> Array:
    return jnp.asarray(as_numbers("time", time), float)


def operating_point(model: Model, state: Any, inputs: Any, time: Any) -> tuple[Array, Array, Array]:
    """A time, states and inputs by name, as the flat `(t, x, u)`."""
    structure, t, u = check_model(model), time_of(time), input_vector(model, inputs)
    is_given = isinstance(state, Mapping) and all(name in state for name in structure.states.names)
    start = starting_point(model, t, u, settle=structure.settle is not None and not is_given)
    x = _vector("state", structure.all_states, state, structure.all_states.unpack(start))
    x, u = (x, u) if len(x) == structure.states.size else _raising(_consistent(model, t, x, u))
    return t, x, u


def _vector(what: str, layout: Layout, given: Any, defaults: dict[str, Any]) -> Array:
    check_type(what, {} if given is None else given, Mapping, "a dict by name")
    values = dict(defaults)
    for name, value in (given or {}).items():
        if name not in layout.names:
            raise InputError(
                f"{what} has the unknown name {name!r}; {suggestion(name, layout.names)}"
            )
        values[name], shape = as_numbers(repr(name), value), layout.places[name][1]
        if values[name].shape != shape:
            raise InputError(f"{name!r} has shape {shape}, not {values[name].shape}.")
    for name in layout.names:
        if name not in values:
            raise InputError(f"{what} needs a value for {name!r}.")
    return layout.pack(values)
