"""`sensitivity`, and its local method."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._data.data import Data
from jaxest._data.rows import rows_for
from jaxest._errors import InputError, check_type, listing
from jaxest._filters.runs import Run, abscissa
from jaxest._integrate import Integrator, check_integrator, needs_of
from jaxest._jax import Static, is_black_box
from jaxest._loss.gradients import FiniteDifference, ForwardMode, GradientMode
from jaxest._loss.parameters.unknowns import Unknown, Unknowns, flatten, is_large
from jaxest._model.model import Model, check_model, for_values
from jaxest._selection.sensitivity.result import Plan, Sensitivity, outputs_at, peaks_of, table_of
from jaxest._selection.sensitivity.sobol import Sobol, points_for, sobol_indices
from jaxest._simulate.simulate import simulate

_OF_NOISE = "sd", "time", "covariance"


@Compiled
def _slopes(model: Model, mode: GradientMode, plan: Plan, values: Array) -> tuple[Array, Array]:
    units = jnp.where(values == 0, 1, jnp.abs(values))
    return mode._differentiate(lambda x: (outputs_at(model, plan, x), None), values, units)[:2]


@np.errstate(all="ignore")
def _local(
    run: Run, labels: list[str], values: np.ndarray, plan: Plan, notes: list[str]
) -> Sensitivity:
    _, model, data = run
    is_opaque = any(is_black_box(code.program) for _, code in model._structure.code)
    mode = FiniteDifference(central=True) if is_opaque else ForwardMode()
    found = _slopes(for_values(model, kinks=True), mode, plan, values)
    outputs, slopes = (np.asarray(x, float)[: len(data)] for x in found)
    if np.isnan(outputs).any():
        simulate(model, data, integrator=plan.integrator)  # It raises, with the reason.
    if (undefined := ~np.isfinite(slopes).all(axis=(0, 1))).any():
        names = listing(np.array(labels, object)[undefined])
        notes.append(f"Warning: some derivatives by {names} are infinite or undefined.")
    if np.any(values == 0):
        zeros = listing(np.array(labels, object)[values == 0])
        notes.append(f"A share of {zeros} is zero, so see the derivatives in to_frame().")
    scaled, axis = slopes * values, abscissa(model, data)
    sizes = np.linalg.norm(scaled, axis=0) / np.linalg.norm(outputs, axis=0)[:, None]
    columns = {"relative": sizes, f"largest at {axis.name}": peaks_of(axis, scaled)}
    notes.insert(0, "Relative: the change of the output in %, as an RMS over the rows, per 1 %.")
    table = table_of("Local sensitivity", run, labels, columns, notes)
    return Sensitivity(run, labels, {"derivative": slopes, "scaled": scaled}, table)


def _studied(run: Run) -> tuple[Unknowns, np.ndarray, tuple[int, ...], list[str]]:
    """The numbers, their values, their places among the model's entries, and any remark."""
    entries = run.model._structure.entries
    chosen = [e for e in entries if run.estimates(e) and e.kind not in _OF_NOISE]
    if not chosen:
        pairs = zip(entries, run.model._values, strict=True)
        chosen = [
            e for e, own in pairs if e.kind == "parameter" and own and own[0].dtype.kind == "f"
        ]
    large = [entry.name for entry in chosen if is_large(entry)]
    if not (chosen := [entry for entry in chosen if not is_large(entry)]):
        raise InputError("The model has no parameter of up to 40 numbers to study.")
    places = tuple(map(entries.index, chosen))
    values = [flatten(entries[k], list(map(np.asarray, run.model._values[k]))) for k in places]
    starts = np.cumsum([0, *map(len, values)]).tolist()
    parts = (
        Unknown.of(entry.name, entry, *own)
        for entry, *own in zip(chosen, starts, values, strict=False)
    )
    notes = [f"Held at their values, as too large to list: {listing(large)}."] * bool(large)
    return Unknowns(tuple(parts)), np.concatenate(values), places, notes


def sensitivity(
    model: Model,
    data: Data | Any,
    *,
    method: Sobol | None = None,
    integrator: Integrator | None = None,
) -> Sensitivity:
    """How the outputs of the noise-free simulation depend on the `Param`s, at each row.

    A model without any `Param` but its noises is studied by all its `params`.

    Args:
        model: The model.
        data: The times, or a `Data` with the times, the inputs and any events.
        method: By default, derivatives at the present values; or `Sobol()`.
        integrator: How to integrate a `drift` model.
    """
    needs = needs_of(check_model(model))
    if method is not None:
        check_type("method", method, Sobol, "None or Sobol()")
    optional = needs.outputs
    if not isinstance(data, Data):
        data, optional = Data(data), optional + needs.events
    run = Run("the run", model, data).with_constants()
    unknowns, values, places, notes = _studied(run)
    rows = rows_for(needs._replace(optional=optional), data)
    rest = Plan(Static(places), rows, check_integrator(integrator)), notes
    if method is None:
        result = _local(run, unknowns.labels, values, *rest)
    else:
        result = sobol_indices(run, unknowns.labels, points_for(unknowns, values, method), *rest)
    for note in (note for note in notes if note.startswith("Warning: ")):
        warnings.warn(note.removeprefix("Warning: "), RuntimeWarning, stacklevel=2)
    return result
