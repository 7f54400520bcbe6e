"""The model that users write."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxest._errors import InputError, check_type, positive_number, suggestion
from jaxest._model.algebraic import check_index
from jaxest._model.blueprint import NOISES, Blueprint, Collector, Function, fill
from jaxest._model.declarations import Covariance, Normal, name_tuple
from jaxest._model.entries import Leaves
from jaxest._model.namespace import Namespace
from jaxest._model.source import Source
from jaxest._model.switches import Switches
from jaxest._model.system import System, capture, example_point, switches_of, with_code
from jaxest._names import Layout
from jaxest._numerics.xla.compiled import Compiled
from jaxest._numerics.xla.tracing import is_traced
from jaxest._report.tables import Table

Noise = Mapping[str, Any] | Covariance | Function | list[Any] | None


class Model(eqx.Module):
    """A process model: an immutable pytree whose leaves are its numbers.

    Every function takes `(t, x, u, p)`, the time and the states, inputs and parameters by name
    (`x.S` or `x["S"]`), and returns a dict by name. Any number can be wrapped in a `Param` to
    have it estimated.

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
        measurement_noise: The same by output. A function sees the predicted state.
        dt: The time that one `step` takes. Without it, `step` is applied once per distinct time.
        bounds: `(lower, upper)` by state, with None for no bound. A state stops at a bound
            while the dynamics push against it, and estimates are projected onto the bounds.
        events: Jumps by column name. At each row where the column has a value, after the row's
            measurements, the function returns the new values of the states that change. It
            finds the column's value in `u`.
        algebraic: Residuals by state, which are kept at zero. Those states have no dynamics or
            noise, and their `initial` is a first guess. The equations must be solvable for them.
        settle: Whether to start at the steady state that the model reaches from `initial`: True
            under the first row's inputs, or a dict of values for some or all inputs.
        delay: Dead times by input. Before the first row, an input has its first value.
    """

    _values: tuple[Leaves, ...]
    _blueprint: Blueprint = eqx.field(static=True)

    def __init__(
        self,
        *,
        drift: Function | None = None,
        step: Function | None = None,
        observe: Function,
        initial: Mapping[str, Any] | Function | list[Any],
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
    ) -> None:
        if (drift is None) == (step is None):
            raise InputError(
                "A model takes either drift (continuous time) or step (discrete time)."
            )
        if dt is not None and step is None:
            raise InputError("dt belongs to step models; a drift model takes any times.")
        check_type("events", events or {}, Mapping, "a dict of functions by column name")
        functions = {"drift" if step is None else "step": step or drift, "observe": observe}
        functions |= {f"The event {name!r}": jump for name, jump in (events or {}).items()}
        functions |= {} if algebraic is None else {"algebraic": algebraic}
        if settle is not None and not isinstance(settle, bool):
            check_type("settle", settle, Mapping, "True, or a dict of values by input")
        settles = settle is True or isinstance(settle, Mapping)
        for what, function in functions.items():
            if not callable(function) or type(function).__hash__ is None:
                raise InputError(f"{what} must be a function of (t, x, u, p), not {function!r}.")
        inputs = name_tuple("The inputs", inputs)
        name_tuple("The inputs and events", (*inputs, *(events or {})))
        numbers = Collector()
        blueprint = Blueprint(
            drift=drift,
            step=step,
            observe=observe,
            dt=None if dt is None else positive_number("dt", dt),
            inputs=inputs,
            events=tuple((events or {}).items()),
            bounds=_bounds(bounds),
            params=numbers.params(params),
            initial=numbers.initial(initial),
            process_noise=numbers.noise("process_noise", process_noise),
            measurement_noise=numbers.noise("measurement_noise", measurement_noise),
            algebraic=algebraic,
            settle=numbers.by_input("settle", "input", {} if settle is True else settle, inputs)
            if settles
            else None,
            delay=numbers.by_input("delay", "delay", {} if delay is None else delay, inputs),
            entries=tuple(numbers.entries),
        )
        self._values = tuple(numbers.values)
        self._blueprint = _rehearse(blueprint, self._values)
        _check_start(self)
        _check_delays(self)
        if drift is not None:
            lines = switches_of(self._blueprint, self._values, False).unhandled
            for line in dict.fromkeys([*lines, *_algebraic_switches(self)]):
                warnings.warn(
                    "A switch cannot be located, so steps may pass over it and derivatives may "
                    "miss its jump. Write it with comparisons of arrays, outside algebraic "
                    f"equations, long loops and custom derivatives. It is in {line}",
                    RuntimeWarning,
                    stacklevel=3,
                )

    @property
    def state_names(self) -> tuple[str, ...]:
        """One label per state entry, such as `"X"` or `"C[3,1]"`: the axes of covariances."""
        return self._blueprint.all_states.labels

    @property
    def output_names(self) -> tuple[str, ...]:
        """One label per output entry: the columns that the model looks for in data."""
        return self._blueprint.outputs.labels

    @property
    def input_names(self) -> tuple[str, ...]:
        """The input columns, in their declared order."""
        return self._blueprint.inputs

    @property
    def params(self) -> Namespace:
        """The parameters at their present values, as the model's functions see them."""
        return Source.of(self._blueprint, self._values).params

    def free_values(self) -> dict[str, Any]:
        """The value of every `Param`, by name."""
        pairs = zip(self._blueprint.entries, self._values, strict=True)
        return {entry.name: entry.assemble(leaves) for entry, leaves in pairs if entry.free}

    def with_values(self, values: Mapping[str, Any]) -> "Model":
        """A copy with new values for some numbers, estimated or fixed. It is differentiable.

        Names are like `"mu_max"`, `"process_noise.X"`, `"initial.X"` or `"initial.X.sd"`.
        Shapes stay as they are, so nothing recompiles.
        """
        check_type("The values", values, Mapping, "a dict by name")
        entries = self._blueprint.entries
        places = {entry.name: index for index, entry in enumerate(entries)}
        changed = list(self._values)
        for name, value in values.items():
            if name not in places:
                raise InputError(
                    f"The model has no number named {name!r}; {suggestion(name, places)}"
                )
            changed[places[name]] = entries[places[name]].accept(value)
        return with_leaves(self, changed)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some of the constructor's arguments replaced whole."""
        arguments = declaration(self)
        for name in changes:
            if name not in arguments:
                raise InputError(f"Model has no argument {name!r}; {suggestion(name, arguments)}")
        return Model(**(arguments | changes))

    def _table(self) -> Table:
        plan = self._blueprint
        rows = [
            (entry.name, _shown(entry.assemble(leaves)), "estimated" if entry.free else "fixed")
            for entry, leaves in zip(plan.entries, self._values, strict=True)
        ]
        parts = {
            "states": plan.states.names,
            "algebraic states": plan.algebraics.names,
            "inputs": plan.inputs,
            "outputs": plan.outputs.names,
        }
        notes = [f"{what}: {', '.join(names)}" for what, names in parts.items() if names]
        title = "Model in continuous time" if plan.drift else "Model in discrete time"
        return Table(title, ("name", "value", ""), rows, notes)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def system_of(model: Model) -> System:
    return System(model._blueprint, model._values)


@Compiled
def _initial_factor(model: Model) -> jax.Array:
    return system_of(model).initial(jnp.zeros(len(model.input_names)))[1]


def initial_factor(model: Model) -> jax.Array:
    """Of the initial covariance."""
    return _initial_factor(model, owner=model._blueprint)


def with_leaves(model: Model, values: Sequence[Leaves]) -> Model:
    """A copy with other arrays, unchecked."""
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(list(values)))


def check_model(model: object) -> Blueprint:
    check_type("The model", model, Model, "a jaxest.Model")
    assert isinstance(model, Model)
    return model._blueprint


def declaration(model: Model) -> dict[str, Any]:
    """The constructor's arguments that would give this model."""
    plan = model._blueprint
    values = [e.declaration(v) for e, v in zip(plan.entries, model._values, strict=True)]
    arguments = {name: getattr(plan, name) for name in ("drift", "step", "observe", "inputs", "dt")}
    arguments |= {
        name: fill(getattr(plan, name), values) for name in ("params", "initial", *NOISES)
    }
    arguments |= {"algebraic": plan.algebraic, "delay": fill(plan.delay, values)}
    arguments["settle"] = plan.settle is not None and (fill(plan.settle, values) or True)
    return arguments | {"bounds": dict(plan.bounds), "events": dict(plan.events)}


def _shown(value: Any) -> Any:
    if not eqx.is_array(value):
        return type(value).__name__
    if is_traced(value) or value.size > 6 or value.ndim > 1:
        return f"array of shape {value.shape}"
    return ", ".join(f"{number:.6g}" for number in np.ravel(value))


def _bounds(bounds: Any) -> tuple[tuple[str, tuple[float, float]], ...]:
    check_type("bounds", bounds or {}, Mapping, "a dict of (lower, upper) by state")
    pairs = []
    for name, pair in (bounds or {}).items():
        try:
            lower, upper = pair
            lower = -math.inf if lower is None else float(lower)
            upper = math.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not lower < upper:
            raise InputError(
                f"The bounds of {name!r} must be a rising (lower, upper), not {pair!r}."
            )
        pairs.append((name, (lower, upper)))
    return tuple(pairs)


def _layout(what: str, values: Mapping[str, Any]) -> Layout:
    layout = Layout.of(values)
    if not layout.size:
        raise InputError(f"The model has no {what}; it needs at least one.")
    name_tuple(f"The names of the {what}", layout.labels)
    return layout


def _with_algebraics(plan: Blueprint, values: Any, starts: Mapping[str, Any]) -> Blueprint:
    t, x, u = (jnp.zeros(part.shape) for part in example_point(plan))
    names, means = Source.of(plan, values).named_residuals(t, x, None, u), Source.means(starts)
    for name in names:
        if isinstance(starts[name], Normal) or any(
            e.free and e.name == f"initial.{name}" for e in plan.entries
        ):
            raise InputError(
                f"'initial.{name}' is only a first guess, since that state is algebraic; give a "
                "plain number."
            )
    moving = _layout("states with dynamics", {n: v for n, v in means.items() if n not in names})
    fixed = Layout.of({name: value for name, value in means.items() if name in names})
    plan = dataclasses.replace(plan, states=moving, algebraics=fixed)
    if fixed.size:
        source, x = Source.of(plan, values), x[: moving.size]
        check_index(plan, lambda t, z: source.residuals(t, x + t, z, u + t))
    return plan


def _algebraic_switches(model: Model) -> list[str]:
    """The lines of those within the algebraic equations, whose solver hides them."""
    plan, n = model._blueprint, model._blueprint.states.size
    if not plan.algebraics.size:
        return []
    shapes = (), (n + plan.algebraics.size,), (len(plan.inputs),)
    point = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    code = capture(plan, model._values, lambda s, t, x, u: s.residuals(t, x[:n], x[n:], u), *point)
    return Switches({"dynamics": code}, (model._values, *point), False).lines


def _check_delays(model: Model) -> None:
    plan = model._blueprint
    for entry, leaves in zip(plan.entries, model._values, strict=True):
        if entry.kind != "delay" or plan.drift is not None:
            continue
        steps = 0 if is_traced(leaves) or not plan.dt else float(leaves[0]) / plan.dt
        if entry.free or not plan.dt or abs(steps - round(steps)) > 1e-6:
            raise InputError(
                f"In a step model, {entry.name!r} must be a fixed, whole number of steps of dt; "
                "for any other dead time, use a drift model."
            )


def _rehearse(blueprint: Blueprint, values: Sequence[Leaves]) -> Blueprint:
    """Learn the layouts of the states and the outputs, and capture the functions."""

    def trace(values: Sequence[Leaves]) -> None:
        nonlocal blueprint
        starts = Source.of(blueprint, values).starts()
        states = _layout("states", Source.means(starts))
        blueprint = dataclasses.replace(blueprint, states=states, all_states=states)
        if blueprint.algebraic is not None:
            blueprint = _with_algebraics(blueprint, values, starts)
        point = (jnp.zeros(part.shape) for part in example_point(blueprint))
        outputs = _layout("outputs", Source.of(blueprint, values).named_outputs(*point))
        blueprint = dataclasses.replace(blueprint, outputs=outputs)

    jax.eval_shape(trace, values)
    blueprint = with_code(blueprint, tuple(values))
    for name in blueprint.outputs.labels:
        if name in blueprint.inputs or name in blueprint.event_names:
            raise InputError(f"{name!r} names both an output and an input or event; rename one.")
    return blueprint


def _check_start(model: Model) -> None:
    plan = model._blueprint
    lower, upper = plan.limits_of(plan.all_states)
    for entry, leaves in zip(plan.entries, model._values, strict=True):
        if entry.kind == "mean" and not is_traced(leaves):
            indices = plan.all_states.indices(entry.name.removeprefix("initial."))
            for index, value in zip(indices, np.ravel(leaves[0]), strict=True):
                if not lower[index] <= value <= upper[index]:
                    raise InputError(
                        f"'initial.{plan.all_states.labels[index]}' is {value:g}, which is outside "
                        f"the state's bounds [{lower[index]:g}, {upper[index]:g}]."
                    )
