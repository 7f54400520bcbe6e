"""What a fit found, as plain numbers that can be stored."""

import dataclasses
import math
import os
from typing import Any

import numpy as np

from jaxest._errors import InputError
from jaxest._fitting.inference.uncertainty import Uncertainty
from jaxest._report.files import load_json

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


@dataclasses.dataclass(frozen=True)
class Criteria:
    log_likelihood: float
    measurements: int
    parameters: int

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.measurements) * self.parameters - 2 * self.log_likelihood


def encode(record: Record, criteria: Criteria, uncertainty: Uncertainty | None) -> dict[str, Any]:
    fields = dataclasses.asdict(record)
    estimates = dict(zip(fields.pop("labels"), fields.pop("values"), strict=True))
    return {
        "format": FORMAT,
        "version": VERSION,
        "estimates": estimates,
        **fields,
        "criteria": dataclasses.asdict(criteria),
        "uncertainty": None if uncertainty is None else dataclasses.asdict(uncertainty),
    }


def decode(path: str | os.PathLike[str]) -> tuple[Record, Criteria, Uncertainty | None]:
    stored = load_json(path, FORMAT, VERSION)

    def numbers(values: Any, *shape: int) -> np.ndarray:
        return np.array(values, float).reshape(shape)

    try:
        p = len(stored["estimates"])
        record = Record(
            str(stored["objective"]),
            list(stored["estimates"]),
            numbers(list(stored["estimates"].values()), p),
            float(stored["loss"]),
            bool(stored["converged"]),
            str(stored["message"]),
            numbers(stored["history"], -1),
            list(map(str, stored["runs"])),
            list(map(str, stored["held"])),
            numbers(stored["start_losses"], -1),
        )
        given = stored["criteria"]
        criteria = Criteria(
            float(given["log_likelihood"]), int(given["measurements"]), int(given["parameters"])
        )
        if (given := stored["uncertainty"]) is None:
            return record, criteria, None
        uncertainty = Uncertainty(
            numbers(given["stderr"], p),
            numbers(given["correlation"], p, p),
            numbers(given["flat"], len(given["flat"]), p),
            numbers(given["on_bound"], p),
            float(given["dof"]),
            float(given["per_nat"]),
        )
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{os.fspath(path)} is damaged: a part of the fit is missing.") from None
    return record, criteria, uncertainty
