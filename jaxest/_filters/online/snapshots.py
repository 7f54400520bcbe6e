"""The file in which an `Online` filter is saved."""

import hashlib
import json
import math
import os
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._arrays import on_device
from jaxest._compile import Compiled
from jaxest._errors import InputError
from jaxest._filters.online.health import Watch
from jaxest._filters.online.row_stepper import RowStepper, watch_parts
from jaxest._linalg.dense import covariance, epsilon
from jaxest._model.model import Model, system_of, with_leaves
from jaxest._model.structure import NOISES
from jaxest._report import load_json, to_json

FORMAT, VERSION = "jaxest-online", 1
_VALUE = "value of "


class Snapshot(NamedTuple):
    window: float
    t0: float | None
    state: np.ndarray
    oldest: np.ndarray | None
    """The state before the first of the rows that is not `pending`."""
    rows: list[np.ndarray]
    extra: Any
    """Plain data that the command line keeps with the state."""
    pending: int = 0
    """How many of the rows are kept only for their dead times. Files may lack it."""
    has_first: bool = False
    """Whether the rows still begin with the run's first. Files may lack it too."""


@Compiled
def _behaviour(model: Model, t: Array, x: Array, u: Array) -> dict[str, Array]:
    """What the model's functions return near a point. Code has no identity that lasts."""
    system = system_of(model)
    x = x + 0.01 * (jnp.abs(x) + 1e-3) * (1 + jnp.arange(len(x), dtype=float) / len(x))
    u = u + 0.01 * (jnp.abs(u) + 1e-3)
    solved = {"algebraic": system.solved(t, x, u)} if system.structure.algebraics.size else {}
    return solved | {
        "dynamics": system.dynamics(t, x, u),
        "observe": system.observe(t, x, u),
        "events": system.jump(t, x, u, jnp.full(len(system.structure.events), 0.7)),
        "process_noise": jnp.sum(covariance(system.process_noise(t, x, u)), axis=1),
        "measurement_noise": jnp.sum(covariance(system.measurement_noise(t, x, u)), axis=1),
    }


def _identity(stepper: RowStepper) -> dict[str, Any]:
    structure = stepper.model._structure
    pairs = zip(structure.entries, stepper.model._values, strict=True)
    return {
        "method": type(stepper.method).__name__,
        "kind": "drift" if structure.drift else "step",
        "dt": structure.dt,
        "states": structure.all_states.labels,
        "columns": stepper.columns.labels,
        "bounds": dict(structure.bounds),
        **({} if structure.settle is None else {"start": "settled"}),
        **{_VALUE + entry.name: [np.ravel(leaf) for leaf in leaves] for entry, leaves in pairs},
    }


def _checksum(contents: Any) -> str:
    return hashlib.sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()


def encode(stepper: RowStepper, snapshot: Snapshot) -> str:
    behaviour = _behaviour(stepper.model, *stepper.point(snapshot.state))
    about = {"model": _identity(stepper), "behaviour": behaviour}
    fields = snapshot._asdict() | about
    for name in ("state", "oldest"):
        fields[name] = None if fields[name] is None else stepper.layout.unpack(fields[name])
    contents = json.loads(to_json(fields))
    heading = {"format": FORMAT, "version": VERSION, "sha256": _checksum(contents)}
    return json.dumps(heading | {"contents": contents}) + "\n"


def _as_saved(model: Model, saved: dict[str, Any]) -> Model:
    """The model with the saved values of those numbers that it still has."""
    values = list(model._values)
    for index, entry in enumerate(model._structure.entries):
        old = saved.get(_VALUE + entry.name)
        if old is not None and list(map(len, old)) == list(map(math.prod, entry.shapes)):
            pairs = zip(old, values[index], strict=True)
            values[index] = tuple(
                on_device(np.array(a, b.dtype).reshape(b.shape)) for a, b in pairs
            )
    return with_leaves(model, values)


def _change(name: str, old: Any, new: Any) -> str:
    def shown(leaves: Any) -> str:
        numbers = [number for leaf in leaves or () for number in leaf]
        return f"{numbers[0]:g}" if len(numbers) == 1 else "an array" if numbers else "none"

    return f"{name!r} from {shown(old)} to {shown(new)}".replace(" from an array to an array", "")


def decode(
    stepper: RowStepper, path: str | os.PathLike[str], retune: bool
) -> tuple[Snapshot, list[str]]:
    """The saved filter, and with `retune`, what has changed in the model's numbers and noises."""
    stored, file = load_json(path, FORMAT, VERSION), os.fspath(path)
    contents: Any = stored.get("contents")
    if stored.get("sha256") != _checksum(contents):
        raise InputError(f"{file} is damaged: its checksum does not match.")

    def refuse(what: str, is_tunable: bool = False) -> InputError:
        advice = " To go on with the new one, pass retune=True." * is_tunable
        return InputError(
            f"{file} was saved with another model or method: they differ in the {what}.{advice}"
        )

    identity, saved, changes = json.loads(to_json(_identity(stepper))), contents["model"], []
    for name in (name for name in identity | saved if identity.get(name) != saved.get(name)):
        # The inputs that a longer dead time would need are gone.
        is_tunable = name.startswith(_VALUE) and not name.startswith(f"{_VALUE}delay.")
        if not (retune and is_tunable):
            raise refuse(name, is_tunable)
        changes.append(_change(name.removeprefix(_VALUE), saved.get(name), identity.get(name)))

    def flat(parts: dict[str, Any]) -> np.ndarray:
        parts = watch_parts(Watch.fresh(len(stepper.model.output_names))) | parts
        arrays = {name: np.array(value, float) for name, value in parts.items()}
        sizes = dict(zip(stepper.layout.names, map(math.prod, stepper.layout.shapes), strict=True))
        if retune and not arrays["factor"].size:  # The states were certain.
            arrays["factor"] = np.zeros(sizes["factor"])
        if {name: array.size for name, array in arrays.items()} != sizes:
            raise refuse("method's settings, or in the kind of a noise")
        return np.concatenate([arrays[name].ravel() for name in sizes])

    state = flat(contents["state"])
    model = _as_saved(stepper.model, saved) if changes else stepper.model
    for name, values in _behaviour(model, *stepper.point(state)).items():
        old = np.array(contents["behaviour"].get(name, np.nan), float)
        if not np.allclose(values, old, epsilon() ** 0.4, 0, equal_nan=True):
            if not (retune and name in NOISES):
                raise refuse(f"results of the {name} functions", name in NOISES)
            changes += [] if any(name in change for change in changes) else [repr(name)]
    oldest = None if contents["oldest"] is None else flat(contents["oldest"])
    rows = [np.array(row, float) for row in contents["rows"]]
    window, t0, extra = float(contents["window"]), contents["t0"], contents["extra"]
    pending, has_first = int(contents.get("pending", 0)), bool(contents.get("has_first", False))
    return Snapshot(window, t0, state, oldest, rows, extra, pending, has_first), changes
