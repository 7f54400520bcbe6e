"""How a model meets the data of a run: outputs that they lack, and values from their sheet."""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxest._data.data import Data
from jaxest._errors import InputError, caseless_match, check_type, suggestion
from jaxest._jax import is_traced
from jaxest._model.entries import Entry
from jaxest._model.model import Model
from jaxest._model.structure import NOISES, ModelStructure
from jaxest._names import entry_labels

_GROUPS = "initial", *NOISES, "delay", "settle", "bounds", "variability"


def may_be_meant(name: str, columns: Iterable[str]) -> bool:
    """Whether one of these columns looks like a misspelling of a name."""
    folded, others = name.casefold(), [column.casefold() for column in columns]
    word = re.compile(rf"(?<![^\W_]){re.escape(folded)}(?![^\W_])")
    return bool(difflib.get_close_matches(folded, others)) or any(map(word.search, others))


def with_outputs(model: Model, data: Data, lenient: bool = False) -> Data:
    """The data with an empty column for each output that they lack.

    Unless `lenient`, one that may be missing by mistake stays so, to be refused where it is needed.
    """
    check_type("The data", data, Data, "a jaxest.Data (see Data.from_frame and read)")
    outputs, structure = model.output_names, model._structure
    absent = [name for name in outputs if name not in data]
    if absent and not lenient:
        taken = set(map(data._resolve, (*structure.inputs, *structure.event_names, *outputs)))
        spare = [n for n in data._layout.labels if n not in taken and n not in data._constants]
        doubted = (
            len(absent) == len(outputs)
            or name.partition("[")[0] in data
            or may_be_meant(name, spare)
            or any(f"column {name!r}".casefold() in note.casefold() for note in data.notes)
            for name in absent
        )
        absent = [name for name, is_doubted in zip(absent, doubted, strict=True) if not is_doubted]
    if not absent or np.ndim(data.time) != 1:
        return data
    if (key := (structure.inputs, *absent)) not in data._cache:
        whole = data._with_inputs(structure.inputs)
        columns = {name: whole[name] for name in whole._layout.labels}
        whole = whole._like(whole.time, columns | dict.fromkeys(absent, np.full(len(data), np.nan)))
        if is_traced(whole):
            return whole
        data._cache[key] = whole
    return data._cache[key]  # type: ignore[no-any-return]


def _named(structure: ModelStructure, names: Iterable[str]) -> Iterator[tuple[str, Entry, Any]]:
    """Each name that is of a number of the model, with its entry and the places in that."""
    arrays = [entry for entry in structure.entries if entry.fixtures == (None,)]
    for name in names:
        for entry in (entry for entry in arrays if name.startswith(entry.name)):
            labels = np.reshape(entry_labels(entry.name, entry.shapes[0]), entry.shapes[0])
            if (places := (labels == name) | (name == entry.name)).any():
                yield name, entry, places


def given_by_sheet(structure: ModelStructure, data: Data) -> set[str]:
    """The numbers of the model that this run's sheet sets. A traced cell counts as filled."""
    filled = (name for name, x in data._constants.items() if is_traced(x) or not np.isnan(x))
    return {entry.name for _, entry, _ in _named(structure, filled)}


def has_empty_cells(structure: ModelStructure, data: Data) -> Any:
    """Whether a traced cell that stands for a `Param` is empty after all."""
    named = (data._constants[n] for n, entry, _ in _named(structure, data._constants) if entry.free)
    return jnp.any(jnp.isnan(jnp.array([cell for cell in named if is_traced(cell)], float)))


def with_constants(model: Model, constants: Mapping[str, Any]) -> Model:
    """The model with the values that a run's sheet gives. An empty cell leaves one as it is."""
    if not constants:
        return model
    structure, values = model._structure, dict[str, Any]()
    found = list(_named(structure, constants))
    _check_others(structure, constants.keys() - {name for name, *_ in found})
    for name, entry, places in found:
        if entry.free and not places.all():
            raise InputError(
                f"The sheet gives {name!r}, but the whole of {entry.name!r} is one Param; make "
                "that entry a number of its own."
            )
        old = values.get(entry.name, model._values[structure.entries.index(entry)][0])
        xp: Any = jnp if is_traced((old, constants[name])) else np
        values[entry.name] = xp.where(places & ~xp.isnan(constants[name]), constants[name], old)
    try:
        return model.with_values(values)
    except InputError as error:
        raise InputError(f"In the sheet, {error}") from None


def _check_others(structure: ModelStructure, names: Iterable[str]) -> None:
    numbers = [entry.name for entry in structure.entries]
    for name in sorted(n for n in names if not caseless_match(n, structure.inputs)):
        start = f"If it is the start of a state, call it 'initial.{name}'."
        if caseless_match(name, structure.outputs.labels + structure.event_names):
            raise InputError(
                f"The sheet has a column {name!r}, whose value would count as measured, or as an "
                f"event, in every row. {start}"
            )
        group, dot, _ = name.partition(".")
        if dot and difflib.get_close_matches(group.casefold(), _GROUPS, cutoff=0.75):
            hint = suggestion(name, numbers)
            raise InputError(f"The sheet gives {name!r}, which is no number of the model; {hint}")
        state = caseless_match(re.sub("_?0$", "", name), structure.all_states.places)
        close = difflib.get_close_matches(name, numbers, n=1, cutoff=0.8)
        meant = caseless_match(name, numbers) or (state and f"initial.{state}") or "".join(close)
        if meant:
            warnings.warn(
                f"The model does not use the sheet's column {name!r}; did you mean {meant!r}?",
                stacklevel=5,
            )
