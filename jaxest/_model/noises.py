"""What a model's declared noises are made of."""

import itertools

from jaxest._model.declarations import Covariance
from jaxest._model.entries import Entry
from jaxest._model.structure import Blueprint, fill, parts_of


def concerned(plan: Blueprint, entry: Entry) -> list[int]:
    """The states or outputs that an entry of a noise or of the start belongs to."""
    group, _, name = entry.name.partition(".")
    layout = plan.outputs if group == "measurement_noise" else plan.states
    if entry.kind == "covariance":
        parts = fill(getattr(plan, group), plan.entries)
        names = next(part.names for part in parts if isinstance(part, Covariance))
    else:
        names = [name.removesuffix(".sd") if group == "initial" and entry.kind == "sd" else name]
    return [index for name in names for index in layout.indices(name)]


def entries_read(plan: Blueprint, function: str) -> list[Entry]:
    """The numbers on which one of the captured functions depends."""
    read = iter(dict(plan.code)[function].arguments_read)
    flags = [list(itertools.islice(read, len(entry.shapes))) for entry in plan.entries]
    return [entry for entry, own in zip(plan.entries, flags, strict=True) if any(own)]


def params_read(plan: Blueprint, function: str) -> list[Entry]:
    """Those of them that are `Param`s."""
    return [entry for entry in entries_read(plan, function) if entry.free]


def noise_moves(plan: Blueprint) -> bool:
    """Whether the measurement noise is a function of the states or of estimated parameters."""
    _, of_states, _ = dict(plan.code)["measurement_noise"].arguments_read[-3:]
    return of_states or any(e.kind == "parameter" for e in params_read(plan, "measurement_noise"))


def may_be_correlated(plan: Blueprint) -> bool:
    """Whether the measurement noise is more than sds by name."""
    parts = parts_of(fill(plan.measurement_noise, plan.entries))
    return any(isinstance(part, Covariance) or callable(part) for part in parts)
