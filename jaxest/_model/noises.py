"""What a model's declared noises are made of."""

import itertools

from jaxest._model.declarations import Covariance
from jaxest._model.entries import Entry
from jaxest._model.structure import ModelStructure, fill, parts_of

OF_SENSORS = "measurement_noise", "correlation_times"


def concerned(structure: ModelStructure, entry: Entry) -> list[int]:
    """The states or outputs that an entry of a noise or of the start belongs to."""
    group, _, name = entry.name.partition(".")
    layout = structure.outputs if group == "measurement_noise" else structure.states
    if entry.kind == "covariance":
        parts = fill(getattr(structure, group), structure.entries)
        names = next(part.names for part in parts if isinstance(part, Covariance))
    else:
        names = [name.removesuffix(".sd") if group == "initial" and entry.kind == "sd" else name]
    return [index for name in names for index in layout.indices(name)]


def entries_read(structure: ModelStructure, function: str) -> list[Entry]:
    """The numbers on which one of the captured functions depends."""
    read = iter(dict(structure.code)[function].arguments_read)
    flags = [list(itertools.islice(read, len(entry.shapes))) for entry in structure.entries]
    return [entry for entry, own in zip(structure.entries, flags, strict=True) if any(own)]


def params_read(structure: ModelStructure, function: str) -> list[Entry]:
    """The `Param`s on which one of the captured functions depends."""
    return [entry for entry in entries_read(structure, function) if entry.free]


def noise_moves(structure: ModelStructure) -> bool:
    """Whether the measurement noise is a function of the states or of estimated parameters."""
    code = {name: own for name, own in structure.code if name in OF_SENSORS}
    of_states = any(own.arguments_read[-2] for own in code.values())
    estimated = (entry for name in code for entry in params_read(structure, name))
    return of_states or any(entry.kind == "parameter" for entry in estimated)


def may_be_correlated(structure: ModelStructure) -> bool:
    """Whether the measurement noise is more than sds by name."""
    parts = parts_of(fill(structure.measurement_noise, structure.entries))
    return any(isinstance(part, Covariance) or callable(part) for part in parts)
