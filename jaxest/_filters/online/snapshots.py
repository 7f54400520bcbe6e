"""The file in which an `Online` filter is saved."""

import hashlib
import json
import os
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._errors import InputError
from jaxest._filters.online.row_stepper import RowStepper
from jaxest._linalg.dense import covariance, epsilon
from jaxest._model.model import Model, system_of
from jaxest._report import load_json, to_json

FORMAT, VERSION = "jaxest-online", 1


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
        **{
            f"value of {entry.name}": [np.ravel(leaf) for leaf in leaves] for entry, leaves in pairs
        },
    }


def _probe(stepper: RowStepper, state: np.ndarray) -> dict[str, Array]:
    point = (stepper.part(state, name) for name in ("time", "mean", "inputs"))
    return _behaviour(stepper.model, *point)


def _checksum(contents: Any) -> str:
    return hashlib.sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()


def encode(stepper: RowStepper, snapshot: Snapshot) -> str:
    about = {"model": _identity(stepper), "behaviour": _probe(stepper, snapshot.state)}
    fields = snapshot._asdict() | about
    for name in ("state", "oldest"):
        fields[name] = None if fields[name] is None else stepper.layout.unpack(fields[name])
    contents = json.loads(to_json(fields))
    heading = {"format": FORMAT, "version": VERSION, "sha256": _checksum(contents)}
    return json.dumps(heading | {"contents": contents}) + "\n"


def decode(stepper: RowStepper, path: str | os.PathLike[str]) -> Snapshot:
    stored, file = load_json(path, FORMAT, VERSION), os.fspath(path)
    contents: Any = stored.get("contents")
    if stored.get("sha256") != _checksum(contents):
        raise InputError(f"{file} is damaged: its checksum does not match.")

    def refuse(what: str) -> InputError:
        return InputError(
            f"{file} was saved with another model or method: they differ in the {what}."
        )

    identity = json.loads(to_json(_identity(stepper)))
    for name in {**identity, **contents["model"]}:
        if identity.get(name) != contents["model"].get(name):
            raise refuse(name)

    def flat(parts: dict[str, Any]) -> np.ndarray:
        arrays = {name: np.array(value, float) for name, value in parts.items()}
        shapes = dict(zip(stepper.layout.names, stepper.layout.shapes, strict=True))
        if {name: array.size for name, array in arrays.items()} != {
            n: np.prod(s) for n, s in shapes.items()
        }:
            raise refuse("method's settings")
        return np.concatenate([arrays[name].ravel() for name in shapes])

    state = flat(contents["state"])
    for name, values in _probe(stepper, state).items():
        if not np.allclose(
            values,
            np.array(contents["behaviour"].get(name, np.nan), float),
            epsilon() ** 0.4,
            0,
            equal_nan=True,
        ):
            raise refuse(f"results of the {name} functions")
    oldest = None if contents["oldest"] is None else flat(contents["oldest"])
    rows = [np.array(row, float) for row in contents["rows"]]
    window, t0, extra = float(contents["window"]), contents["t0"], contents["extra"]
    pending, has_first = int(contents.get("pending", 0)), bool(contents.get("has_first", False))
    return Snapshot(window, t0, state, oldest, rows, extra, pending, has_first)
