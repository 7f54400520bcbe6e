"""The model that users write."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._compile import CodeCache, Compiled
from jaxest._errors import InputError, check_type, suggestion
from jaxest._jax import AnyArray, is_traced, under_transformation, with_fields
from jaxest._linalg.dense import matvec
from jaxest._model.building import build
from jaxest._model.declarations import Covariance
from jaxest._model.effects import own_values, with_own_values
from jaxest._model.entries import Leaves
from jaxest._model.namespace import Namespace
from jaxest._model.source import Source
from jaxest._model.structure import NOISES, Function, ModelStructure, Tracked, fill
from jaxest._model.system import System, TraceOptions, without_kinks
from jaxest._report import Printable, Table

Noise = Mapping[str, Any] | Covariance | Function | list[Any] | None
_FORWARD_ONLY = TraceOptions(forward_only=True)


class Model(Printable, eqx.Module):
    """A process model: an immutable pytree whose leaves are its numbers.

    Every function takes `(t, x, u, p)`, the time and the states, inputs and parameters by name
    (`x.S` or `x["S"]`), and returns a dict by name. Any number can be wrapped in a `Param` to
    have it estimated. Without `initial`, `drift` and `step` it is a curve, and `x` is empty.

    Args:
        drift: The time derivative of every state, for a continuous-time model.
        step: The next value of every state, for a discrete-time model. It receives the time and
            the inputs at the start of the step.
        observe: The outputs, without noise.
        initial: The states, in order, with their values at the start: a number or array if it
            is exact, a `Normal` if not. It, or any value in it, may be a function of `p`.
        inputs: The names of the data columns that drive the model.
        params: Numbers, arrays or pytrees by name.
        process_noise: Standard deviations by state, per square root of time for `drift` and per
            step for `step`; or a `Covariance`; or a function that returns either; or a list of
            these for different states. A state left out has none.
        measurement_noise: The same by output, where an sd may also be `Autocorrelated`. A function
            sees the predicted state.
        dt: The time that one `step` takes. Without it, `step` is applied once per distinct time.
        bounds: `(lower, upper)` by state, with None for no bound. A state stops at a bound
            while the dynamics push against it, and estimates are projected onto the bounds. One
            that is a `Param` is named like `bounds.level.upper`.
        events: Jumps by column name. At each row where the column has a value, after the row's
            measurements, the function returns the new values of the states that change. It
            finds the column's value in `u`.
        algebraic: Residuals by state, which are kept at zero. Those states have no dynamics or
            noise, and their `initial` is a first guess. The equations must be solvable for them.
        settle: Whether to start at the steady state that the model reaches from `initial`: True
            under the first row's inputs, or a dict of values for some or all inputs.
        delay: Dead times by input. Before the run, an input has the value that the model settled
            under, or else its first value.
        variability: Sds between runs, by the name of any of the model's numbers; or a
            `Covariance`; or a list of these. An sd is of the logarithm for a number with one
            bound, of the logit for two, and else in its own units. It is named like
            `variability.ka`.
    """

    _values: tuple[Leaves, ...]
    _structure: ModelStructure = eqx.field(static=True)
    _options: TraceOptions = eqx.field(static=True)

    def __init__(
        self,
        *,
        drift: Function | None = None,
        step: Function | None = None,
        observe: Function,
        initial: Mapping[str, Any] | Function | list[Any] | None = None,
        inputs: Sequence[str] = (),
        params: Mapping[str, Any] | None = None,
        process_noise: Noise = None,
        measurement_noise: Noise = None,
        dt: float | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        events: Mapping[str, Function] | None = None,
        algebraic: Function | None = None,
        settle: bool | Mapping[str, Any] = False,
        delay: Mapping[str, Any] | None = None,
        variability: Mapping[str, Any] | Covariance | list[Any] | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name != "self"}
        self._values, self._structure = build(arguments, ())
        self._options = TraceOptions()

    @property
    def _code_cache(self) -> CodeCache:
        return self._structure.code_cache

    @property
    def state_names(self) -> tuple[str, ...]:
        """One label per state entry, such as `"X"` or `"C[3,1]"`: the axes of covariances."""
        return self._structure.all_states.labels

    @property
    def output_names(self) -> tuple[str, ...]:
        """One label per output entry: the columns that the model looks for in data."""
        return self._structure.outputs.labels

    @property
    def input_names(self) -> tuple[str, ...]:
        """The input columns, in their declared order."""
        return self._structure.inputs

    @property
    def params(self) -> Namespace:
        """The parameters at their present values, as the model's functions see them."""
        return Source.of(self._structure, self._values).params

    def free_values(self) -> dict[str, Any]:
        """The value of every `Param`, by name."""
        pairs = zip(self._structure.entries, self._values, strict=True)
        return {entry.name: entry.assemble(leaves) for entry, leaves in pairs if entry.free}

    def with_values(self, values: Mapping[str, Any]) -> "Model":
        """A copy with new values for some numbers, estimated or fixed. It is differentiable.

        Names are like `"mu_max"`, `"process_noise.X"`, `"initial.X"` or `"initial.X.sd"`.
        Shapes stay as they are, so nothing recompiles.
        """
        check_type("The values", values, Mapping, "a dict by name")
        entries = self._structure.entries
        places = {entry.name: index for index, entry in enumerate(entries)}
        changed = list(self._values)
        for name, value in values.items():
            if name not in places:
                hint = suggestion(name, places)
                raise InputError(f"The model has no number named {name!r}; {hint}")
            changed[places[name]] = entries[places[name]].accept(value)
        return with_leaves(self, changed)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some of the constructor's arguments replaced whole."""
        return rebuilt(self, changes, self._structure.tracked)

    def _tables(self) -> list[Table]:
        structure = self._structure
        rows = [
            (entry.name, _shown(entry.assemble(leaves)), "estimated" if entry.free else "fixed")
            for entry, leaves in zip(structure.entries, self._values, strict=True)
        ]
        parts = {"states": structure.states.names, "algebraic states": structure.algebraics.names}
        parts |= {"inputs": structure.inputs, "outputs": structure.outputs.names}
        notes = [f"{what}: {', '.join(names)}" for what, names in parts.items() if names]
        title = "Model in continuous time" if structure.drift else "Model in discrete time"
        title = "Model without states" if structure.is_curve else title
        return [Table(title, ("name", "value", ""), rows, notes)]


def system_of(model: Model) -> System:
    return System(model._structure, model._values, model._options)


def traced_as(model: Model, **options: bool) -> Model:
    """The same model with other `TraceOptions`."""
    return with_fields(model, _options=model._options._replace(**options))


@Compiled
def initial_factor(model: Model) -> jax.Array:
    """A factor of the initial covariance."""
    return system_of(model).initial(jnp.zeros(len(model.input_names)))[1]


def with_leaves(model: Model, values: Sequence[Leaves]) -> Model:
    """A copy with other arrays, unchecked."""
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(list(values)))


def effects_factor(model: Model) -> Float[Array, "q q"]:
    """A factor of the covariance of a run's effects."""
    return dict(model._structure.code)["effects"](model._values)  # type: ignore[no-any-return]


def varied(model: Model, deviates: Float[Array, " q"]) -> Float[Array, " q"]:
    """The varying numbers of a run, from the standard normal deviates behind its effects."""
    return own_values(model._structure, model._values, matvec(effects_factor(model), deviates))


def individual(model: Model, own: AnyArray) -> Model:
    """The model of one run, which has these values of the varying numbers."""
    return with_leaves(model, with_own_values(model._structure, model._values, own))


def check_model(model: object) -> ModelStructure:
    check_type("The model", model, Model, "a jaxest.Model")
    assert isinstance(model, Model)
    return model._structure


def check_states(model: Model, what: str) -> ModelStructure:
    if (structure := check_model(model)).is_curve:
        raise InputError(f"{what} needs states, and this model has none.")
    return structure


def declaration(model: Model) -> dict[str, Any]:
    """The constructor's arguments that would give this model."""
    structure = model._structure
    values = [e.declaration(v) for e, v in zip(structure.entries, model._values, strict=True)]
    as_given = "drift", "observe", "inputs", "dt", "algebraic"
    arguments = {name: getattr(structure, name) for name in as_given}
    for name in "params", "initial", *NOISES, "delay", "variability":
        arguments[name] = fill(getattr(structure, name), values)
    arguments["settle"] = structure.settle is not None and (fill(structure.settle, values) or True)
    arguments["step"] = None if structure.is_curve else structure.step
    bounds = {name: tuple(fill(side, values) for side in pair) for name, pair in structure.bounds}
    return arguments | {"bounds": bounds, "events": dict(structure.events)}


def rebuilt(model: Model, changes: Mapping[str, Any], tracked: tuple[Tracked, ...]) -> Model:
    """The one way to derive a model from another: whatever is not changed is carried along."""
    arguments = declaration(model)
    for name in changes:
        if name not in arguments:
            raise InputError(f"Model has no argument {name!r}; {suggestion(name, arguments)}")
    values, structure = build(arguments | dict(changes), tracked)
    return with_fields(model, _values=values, _structure=structure)


def for_values(model: Model, kinks: bool = False) -> Model:
    """The cheapest form of a model for a call that the user cannot differentiate.

    Only a call that takes forward derivatives itself needs its `kinks` located.
    """
    if under_transformation():
        return model
    structure = model._structure if kinks else without_kinks(model._structure)
    return with_fields(model, _structure=structure, _options=_FORWARD_ONLY)


def _shown(value: Array) -> str:
    if not eqx.is_array(value):
        return type(value).__name__
    if is_traced(value) or value.size > 6 or value.ndim > 1:
        return f"array of shape {value.shape}"
    return ", ".join(f"{number:.6g}" for number in np.ravel(value))
