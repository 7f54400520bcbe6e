"""What a fit found, as plain numbers that can be stored."""

import dataclasses
import os
from typing import Any, NamedTuple

import numpy as np

from jaxest._errors import InputError
from jaxest._inference.criteria import Criteria
from jaxest._inference.intervals import LEVELS
from jaxest._inference.population.individuals import Individuals
from jaxest._inference.uncertainty import Uncertainty
from jaxest._report import load_json

FORMAT, VERSION = "jaxest-fit", 1


@dataclasses.dataclass(frozen=True)
class Record:
    objective: str
    labels: list[str]
    values: np.ndarray
    loss: float
    converged: bool
    message: str
    history: np.ndarray
    runs: list[str]
    held: list[str]
    """`Param`s that this kind of fit does not estimate."""
    start_losses: np.ndarray
    tie: float
    """The difference within which two starts have reached the same loss."""
    start_times: tuple[float, ...]
    """Each run's `t0`."""
    has_plain_errors: bool
    optima: np.ndarray
    """A row for each, best first: its loss, its count of starts, and its values."""
    moved: int
    """How many starts were moved because the model failed there."""
    trajectory: np.ndarray
    """The values at each step of the history, or no rows."""
    reached: int | None
    """The step at which finite differences got no further by themselves."""
    cost: dict[str, list[float]]
    constants: dict[str, dict[str, float]]
    """The row of a sheet, for each run that has one."""
    recipes: dict[str, Any]
    """Of the `objective` and the `gradient`; None for one that cannot be stored."""
    learning: np.ndarray
    """Of a training, a row for each check: its step, and the training and validation losses."""


class Stored(NamedTuple):
    record: Record
    criteria: Criteria
    uncertainty: Uncertainty | None
    profiled: np.ndarray | None
    """The ends of the intervals that come from a profile."""
    findings: list[str]
    """What only the data could tell, in words."""
    individuals: Individuals | None = None


def encode(stored: Stored) -> dict[str, Any]:
    record, criteria, uncertainty, profiled, findings, individuals = stored
    fields = dataclasses.asdict(record)
    estimates = dict(zip(fields.pop("labels"), fields.pop("values"), strict=True))
    return {
        "format": FORMAT,
        "version": VERSION,
        "estimates": estimates,
        **fields,
        "criteria": dataclasses.asdict(criteria),
        "uncertainty": None if uncertainty is None else dataclasses.asdict(uncertainty),
        "profiled": profiled,
        "findings": findings,
        **({} if individuals is None else {"individuals": dataclasses.asdict(individuals)}),
    }


def _root(stderr: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(np.nan_to_num(correlation))
    sds = np.where(np.isinf(stderr), np.nan, np.nan_to_num(stderr))
    return sds[:, None] * axes * np.sqrt(np.maximum(sizes, 0))


def decode(path: str | os.PathLike[str]) -> Stored:
    """The keys that are read with a default are optional."""
    stored = load_json(path, FORMAT, VERSION)

    def numbers(values: Any, *shape: int) -> np.ndarray:
        return np.array(values, float).reshape(shape)

    try:
        p = len(stored["estimates"])
        loss, values = float(stored["loss"]), numbers(list(stored["estimates"].values()), p)
        losses = numbers(stored["start_losses"], -1)
        tie = float(stored.get("tie", 1e-5 * abs(loss)))
        only = [[loss, np.sum(losses <= loss + tie), *values]] if np.isfinite(loss) else []
        record = Record(
            str(stored["objective"]),
            list(stored["estimates"]),
            values,
            loss,
            bool(stored["converged"]),
            str(stored["message"]),
            numbers(stored["history"], -1),
            list(map(str, stored["runs"])),
            list(map(str, stored["held"])),
            losses,
            tie,
            tuple(map(float, stored.get("start_times", ()))),
            bool(stored.get("has_plain_errors", True)),
            numbers(stored.get("optima", only), -1, 2 + p),
            int(stored.get("moved", 0)),
            numbers(stored.get("trajectory", []), -1, p),
            None if stored.get("reached") is None else int(stored["reached"]),
            {str(stage): numbers(own, 4).tolist() for stage, own in stored.get("cost", {}).items()},
            {
                str(run): {str(name): float(value) for name, value in row.items()}
                for run, row in stored.get("constants", {}).items()
            },
            dict(stored.get("recipes", {})),
            numbers(stored.get("learning", []), -1, 3),
        )
        given = stored["criteria"]
        counts = int(given["measurements"]), int(given["parameters"])
        criteria = Criteria(float(given["log_likelihood"]), *counts)
        findings = list(map(str, stored.get("findings", [])))
        if (own := stored.get("individuals")) is not None:
            names = list(map(str, own["labels"]))
            tables = (numbers(own[key], len(record.runs), len(names)) for key in ("values", "sds"))
            own = Individuals(
                names, next(tables), next(tables), numbers(own["shrinkage"], len(names))
            )
        if (given := stored["uncertainty"]) is None:
            return Stored(record, criteria, None, None, findings, own)
        stderr, correlation = numbers(given["stderr"], p), numbers(given["correlation"], p, p)
        uncertainty = Uncertainty(
            stderr,
            correlation,
            numbers(given["flat"], len(given["flat"]), p),
            numbers(given["on_bound"], p),
            float(given["dof"]),
            float(given["per_nat"]),
            numbers(given.get("dofs", [given["dof"]] * p), p),
            numbers(given.get("widening", [1] * p), p),
            numbers(given.get("is_level", [0] * p), p) > 0,
            numbers(given.get("on_plateau", [0] * p), p) > 0,
            numbers(given["root"], p, len(given["root"][0]))
            if "root" in given
            else _root(stderr, correlation),
        )
        shape = p, len(LEVELS), 2
        profiled = numbers(stored.get("profiled", np.full(shape, np.nan)), *shape)
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{os.fspath(path)} is damaged: a part of the fit is missing.") from None
    return Stored(record, criteria, uncertainty, profiled, findings, own)
