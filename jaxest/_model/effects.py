"""Random effects: how one run's numbers differ from the typical ones.

An effect adds to the logarithm of the distance from a number's one bound, to the logit of its
share between two, and otherwise to the number itself.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._errors import InputError, listing, suggestion
from jaxest._model.declarations import Covariance, name_tuple
from jaxest._model.entries import NOT_NEGATIVE, Entry, Leaves
from jaxest._model.structure import ModelStructure, fill, parts_of
from jaxest._names import Layout

_NOT_LEARNED = "delay", "input", "bound"
"""Kinds of numbers that cannot depend on the states."""


def is_spread(entry: Entry) -> bool:
    return entry.name.partition(".")[0] == "variability" and entry.kind != "parameter"


def layout_of(structure: ModelStructure, values: Sequence[Leaves]) -> Layout:
    """The numbers that `variability` names, checked."""
    parts = parts_of(fill(structure.variability, structure.entries))
    named = (part.names if isinstance(part, Covariance) else part for part in parts)
    names = name_tuple("The names in variability", [name for own in named for name in own])
    places = {e.name: i for i, e in enumerate(structure.entries) if not is_spread(e)}
    for name in names:
        if name not in places:
            hint = suggestion(name, places)
            if f"initial.{name}" in places:
                hint = f"the start of that state is 'initial.{name}'."
            elif name.partition("[")[0] in places:
                hint = "name the whole array, with an sd of zero for what does not vary."
            raise InputError(f"variability names {name!r}, which is no number of the model; {hint}")
        entry, leaves = structure.entries[places[name]], values[places[name]]
        is_plain = entry.treedef.num_nodes == 1 and jnp.issubdtype(leaves[0].dtype, jnp.floating)
        if not is_plain or entry.kind == "covariance":
            raise InputError(f"{name!r} cannot vary between runs; only numbers and arrays can.")
        if entry.per_run:
            raise InputError(f"{name!r} is per_run, so it cannot have a variability too.")
        if entry.kind == "delay" and structure.drift is None:
            raise InputError(
                f"In a step model, {name!r} is a whole number of steps, and cannot vary."
            )
    if any(is_spread(entry) and entry.kind == "time" for entry in structure.entries):
        raise InputError("A variability is a plain sd, and cannot be Autocorrelated.")
    return Layout(names, tuple(structure.entries[places[name]].shapes[0] for name in names))


def varying_entries(structure: ModelStructure) -> dict[int, Entry]:
    """Those that vary, by their place among the model's."""
    places = {entry.name: index for index, entry in enumerate(structure.entries)}
    return {places[name]: structure.entries[places[name]] for name in structure.varying.names}


def effect_states(structure: ModelStructure) -> Layout:
    """The states in which a filter holds the effects."""
    varying = structure.varying
    return Layout(tuple(f"effect.{name}" for name in varying.names), varying.shapes)


def unlearned(structure: ModelStructure) -> str:
    """The varying numbers that no filter can carry as states, if there are any."""
    names = [e.name for e in varying_entries(structure).values() if e.kind in _NOT_LEARNED]
    return listing(names) if names else ""


def limits_of(structure: ModelStructure) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the varying numbers."""
    sides = []
    for entry in varying_entries(structure).values():
        lower, upper = map(np.ravel, entry.limits(entry.shapes[0]))
        # `discretize` makes parameters of the process noise.
        is_positive = entry.kind in NOT_NEGATIVE or entry.name.startswith("process_noise.")
        sides.append([np.maximum(lower, 0) if is_positive else lower, upper])
    lower, upper = np.concatenate(sides, axis=1)
    return lower, upper


def own_values(
    structure: ModelStructure, values: Sequence[Leaves], effects: Float[Array, " q"]
) -> Float[Array, " q"]:
    """The varying numbers of a run with these effects."""
    typical = jnp.concatenate([jnp.ravel(values[i][0]) for i in varying_entries(structure)])
    below, above = map(np.isfinite, limits := limits_of(structure))
    lower, upper = (jnp.asarray(np.where(np.isfinite(x), x, 0), float) for x in limits)
    own, growth = typical + effects, jnp.exp(jnp.where(below | above, effects, 0))
    if (one := below ^ above).any():
        own = jnp.where(one, lower + upper + (typical - (lower + upper)) * growth, own)
    if (both := below & above).any():
        odds, rest = (typical - lower) * growth, upper - typical
        own = jnp.where(both, lower + (upper - lower) * odds / jnp.where(both, odds + rest, 1), own)
    return own


def with_own_values(structure: ModelStructure, values: Sequence[Leaves], own: Any) -> list[Leaves]:
    """The model's numbers with these for the varying ones, and with no variability left."""
    changed: dict[int, Any] = {
        index: (structure.varying.take(own, entry.name),)
        for index, entry in varying_entries(structure).items()
    }
    for index, entry in enumerate(structure.entries):
        if is_spread(entry):
            changed[index] = (np.zeros(entry.shapes[0], own.dtype),)
    return [changed.get(index, leaves) for index, leaves in enumerate(values)]
