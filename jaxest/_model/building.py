"""From the arguments of `Model` to its numbers and its structure, with all their checks."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxest._errors import InputError, check_type, positive_number
from jaxest._jax import is_traced
from jaxest._model.algebraic import check_index
from jaxest._model.curves import check_curve, no_dynamics
from jaxest._model.declarations import Normal, name_tuple
from jaxest._model.effects import effect_states, layout_of, unlearned
from jaxest._model.entries import Leaves
from jaxest._model.source import Source
from jaxest._model.structure import Collector, ModelStructure, Tracked, parts_of
from jaxest._model.system import example_point, switches_of, with_code, without_kinks
from jaxest._names import Layout


def build(
    given: Mapping[str, Any], tracked: tuple[Tracked, ...]
) -> tuple[tuple[Leaves, ...], ModelStructure]:
    drift, step, observe, dt = (given[name] for name in ("drift", "step", "observe", "dt"))
    events, algebraic = given["events"], given["algebraic"]
    settle, delay = given["settle"], given["delay"]
    if drift is None and step is None and not parts_of(given["initial"]):
        check_curve(given)
        step = no_dynamics
    if (drift is None) == (step is None):
        raise InputError("A model takes either drift (continuous time) or step (discrete time).")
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
    inputs = name_tuple("The inputs", given["inputs"])
    name_tuple("The inputs and events", (*inputs, *(events or {})))
    numbers = Collector()
    structure = ModelStructure(
        drift=drift,
        step=step,
        observe=observe,
        dt=None if dt is None else positive_number("dt", dt),
        inputs=inputs,
        events=tuple((events or {}).items()),
        params=numbers.params(given["params"]),
        initial=numbers.initial(given["initial"]),
        process_noise=numbers.noise("process_noise", given["process_noise"]),
        measurement_noise=numbers.noise("measurement_noise", given["measurement_noise"]),
        algebraic=algebraic,
        settle=numbers.by_input("settle", "input", {} if settle is True else settle, inputs)
        if settles
        else None,
        delay=numbers.by_input("delay", "delay", {} if delay is None else delay, inputs),
        bounds=numbers.bounds(given["bounds"]),
        variability=numbers.variability(given["variability"]),
        entries=tuple(numbers.entries),
        tracked=tracked,
    )
    values = tuple(numbers.values)
    bare = dataclasses.replace(structure, varying=layout_of(structure, values))
    structure = _rehearse(bare, values)
    if bare.varies and not unlearned(bare):
        structure = dataclasses.replace(structure, learning=_learning(bare, values))
    _check_start(structure, values)
    _check_delays(structure, values)
    if drift is not None:
        for line in dict.fromkeys(switches_of(without_kinks(structure), values, False).unhandled):
            warnings.warn(
                "A switch cannot be located, so steps may pass over it and derivatives may miss "
                "its jump. Write it with comparisons of arrays, outside long loops and custom "
                f"derivatives. It is in {line}",
                RuntimeWarning,
                stacklevel=4,
            )
    return values, structure


def _learning(bare: ModelStructure, values: Sequence[Leaves]) -> ModelStructure:
    """It is traced now, since the functions may read other things by the time it is needed."""
    tracked = *bare.tracked, *(Tracked(name, False, False) for name in effect_states(bare).names)
    step = functools.partial(no_dynamics) if bare.step is no_dynamics else bare.step  # No curve.
    changed = dataclasses.replace(bare, step=step, tracked=tracked, has_effect_states=True)
    return _rehearse(changed, values)


def _layout(what: str, values: Mapping[str, Any]) -> Layout:
    layout = Layout.of(values)
    if not layout.size:
        raise InputError(f"The model has no {what}; it needs at least one.")
    name_tuple(f"The names of the {what}", layout.labels)
    return layout


def _with_algebraics(
    structure: ModelStructure, values: Any, starts: Mapping[str, Any]
) -> ModelStructure:
    t, x, u = (jnp.zeros(part.shape) for part in example_point(structure))
    names, means = Source.of(structure, values).named_residuals(t, x, None, u), Source.means(starts)
    for name in names:
        is_free = any(e.free and e.name == f"initial.{name}" for e in structure.entries)
        if is_free or isinstance(starts[name], Normal):
            raise InputError(
                f"'initial.{name}' is only a first guess, since that state is algebraic; give a "
                "plain number."
            )
        if any(
            e.kind == "bound" and e.name.startswith(f"bounds.{name}.") for e in structure.entries
        ):
            raise InputError(
                f"The bounds of {name!r} only choose its root, since that state is algebraic; give "
                "plain numbers."
            )
    moving = _layout("states with dynamics", {n: v for n, v in means.items() if n not in names})
    fixed = Layout.of({name: value for name, value in means.items() if name in names})
    structure = dataclasses.replace(structure, states=moving, algebraics=fixed)
    if fixed.size:
        source, x = Source.of(structure, values), x[: moving.size]
        check_index(structure, lambda t, z: source.residuals(t, x + t, z, u + t))
    return structure


def _check_delays(structure: ModelStructure, values: Sequence[Leaves]) -> None:
    for entry, leaves in zip(structure.entries, values, strict=True):
        if entry.kind != "delay" or structure.drift is not None:
            continue
        steps = 0 if is_traced(leaves) or not structure.dt else float(leaves[0]) / structure.dt
        if entry.free or not structure.dt or abs(steps - round(steps)) > 1e-6:
            raise InputError(
                f"In a step model, {entry.name!r} must be a fixed, whole number of steps of dt; "
                "for any other dead time, use a drift model."
            )


def _rehearse(structure: ModelStructure, values: Sequence[Leaves]) -> ModelStructure:
    """Learn the layouts of the states and the outputs, and capture the functions."""

    def trace(values: Sequence[Leaves]) -> None:
        nonlocal structure
        starts = Source.of(structure, values).starts()
        is_curve = structure.step is no_dynamics
        states = structure.states if is_curve else _layout("states", Source.means(starts))
        kept = tuple(own for own in structure.tracked if own.name in states.names)
        structure = dataclasses.replace(structure, states=states, all_states=states, tracked=kept)
        if structure.algebraic is not None:
            structure = _with_algebraics(structure, values, starts)
        point = [jnp.zeros(part.shape) for part in example_point(structure)]
        outputs = _layout("outputs", Source.of(structure, values).named_outputs(*point))
        structure = dataclasses.replace(structure, outputs=outputs)
        names = Source.of(structure, values).named_correlation_times(*point)
        drifting = tuple(index for name in names for index in outputs.indices(name))
        structure = dataclasses.replace(structure, autocorrelated=drifting)

    jax.eval_shape(trace, values)
    structure = with_code(structure, tuple(values))
    for name in structure.outputs.labels:
        if name in structure.inputs or name in structure.event_names:
            raise InputError(f"{name!r} names both an output and an input or event; rename one.")
    return structure


def _check_start(structure: ModelStructure, values: Sequence[Leaves]) -> None:
    lower, upper = structure.limits_of(structure.all_states, values)
    for entry, leaves in zip(structure.entries, values, strict=True):
        if entry.kind == "mean" and not is_traced((leaves, lower)):
            indices = structure.all_states.indices(entry.name.removeprefix("initial."))
            for index, value in zip(indices, np.ravel(leaves[0]), strict=True):
                if not lower[index] <= value <= upper[index]:
                    raise InputError(
                        f"'initial.{structure.all_states.labels[index]}' is {value:g}, which is "
                        f"outside the state's bounds [{lower[index]:g}, {upper[index]:g}]."
                    )
