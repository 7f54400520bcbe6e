"""A model that takes its values from the results of a fit."""

import warnings
from pathlib import Path

import numpy as np

from jaxest._errors import InputError, listing
from jaxest._fitting.record import decode
from jaxest._loss.parameters.unknowns import Unknown
from jaxest._model.model import Model


def with_estimates(model: Model, path: Path) -> Model:
    """Numbers are matched by name, so the model may be another than the one that was fitted."""
    record = decode(path := path / "fit.json" if path.is_dir() else path).record
    left, values = dict(zip(record.labels, record.values, strict=True)), {}
    for unknown in (Unknown(entry.name, entry, 0) for entry in model._structure.entries):
        if unknown.labels and left.keys() >= set(unknown.labels):
            values[unknown.name] = unknown.value(np.array(list(map(left.pop, unknown.labels))))
    if not values:
        raise InputError(f"The model has none of the numbers of {path}, which are {listing(left)}.")
    if unused := [name for name in left if not any(f"[{run}]" in name for run in record.runs)]:
        warnings.warn(f"The model has no use for the estimates of {listing(unused)}.", stacklevel=1)
    if guesses := [name for name in model.free_values() if name not in values]:
        warnings.warn(
            f"{path} has no estimate of {listing(guesses)} for a new run, so the model's value "
            "stands unless a sheet gives one.",
            stacklevel=1,
        )
    if not record.converged:
        warnings.warn(f"The fit of {path} has not converged.", stacklevel=1)
    return model.with_values(values)
