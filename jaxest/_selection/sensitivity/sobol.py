"""Sobol's indices, from one batch of simulations."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxest._compile import Compiled, map_states
from jaxest._errors import InputError, NumericalError, listing, whole_number
from jaxest._filters.runs import Run, abscissa
from jaxest._loss.parameters.coordinates import Coordinates
from jaxest._loss.parameters.starts import quantiles
from jaxest._loss.parameters.unknowns import Unknowns
from jaxest._model.model import Model, for_values
from jaxest._optimise.batches.progress import bar
from jaxest._selection.sensitivity.result import Plan, Sensitivity, outputs_at, peaks_of, table_of
from jaxest._simulate.simulate import key_data

_PARTS, _MOST_NUMBERS, _MOST_FAILED = 16, 2**22, 0.05


@dataclasses.dataclass(frozen=True)
class Sobol:
    """Sobol's indices: the shares of an output's variance that are due to each `Param`.

    Each follows its prior, or else is uniform between its two bounds. The estimators are those of
    Saltelli and others (2010).

    Args:
        samples: How many points, rounded up to a power of two. Each takes a simulation for every
            parameter, and two more.
        key: The seed or JAX key that scrambles them.
    """

    samples: int = 4096
    key: Any = 0

    def __post_init__(self) -> None:
        samples = whole_number("samples", self.samples, least=64)
        object.__setattr__(self, "samples", 1 << (samples - 1).bit_length())


@Compiled
def _at_points(model: Model, plan: Plan, points: Array) -> Float[Array, "points rows outputs"]:
    return map_states(math.inf, lambda values: outputs_at(model, plan, values), points)


def points_for(unknowns: Unknowns, values: np.ndarray, method: Sobol) -> np.ndarray:
    """Of shape (samples, 2 + parameters, parameters): two points, and the first with each entry
    in turn from the second."""
    from scipy.stats import qmc

    size, seed = unknowns.size, np.asarray(key_data(method.key))
    shares = qmc.Sobol(2 * size, seed=np.random.default_rng(seed)).random(method.samples)
    shares = shares.reshape(-1, size).clip(1e-12, 1 - 1e-12)
    coordinates = Coordinates.around(unknowns, values, True)
    centre = np.nan_to_num(
        np.array(list(map(coordinates.place, range(size), values))), posinf=0, neginf=0
    )
    drawn = {p.name: quantiles(p, coordinates, centre, shares[:, p.span]) for p in unknowns.parts}
    if lacking := [name for name, own in drawn.items() if own is None]:
        raise InputError(
            f"Sobol needs a range for {listing(lacking)}: give each two bounds or a proper prior, "
            "or make it a plain number."
        )
    pairs = np.concatenate(list(drawn.values()), axis=1).reshape(-1, 2, size)  # type: ignore[arg-type]
    return np.concatenate(
        [pairs, np.where(np.eye(size, dtype=bool), pairs[:, 1:], pairs[:, :1])], 1
    )


def _moments(found: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, ...]:
    """The sums over some samples that the indices need, with the parameters along the last axis."""
    found = np.moveaxis(found - centre, 1, -1)
    both, changes = found[..., :2], found[..., 2:] - found[..., :1]
    terms = [both.mean(-1, keepdims=True), (both**2).mean(-1, keepdims=True), changes]
    terms += [found[..., 1:2] * changes, changes**2 / 2]
    return np.array(float(len(found))), *(term.sum(axis=0) for term in terms)


def _indices(count: np.ndarray, *sums: np.ndarray) -> np.ndarray:
    """The two indices by row, and in a last row, over all rows by their variances."""
    mean, square, change, product, total = (own / count for own in sums)
    parts = np.stack(np.broadcast_arrays(product - mean * change, total, square - mean**2))
    parts = np.concatenate([parts, parts.sum(axis=1, keepdims=True)], axis=1)
    return np.asarray(parts[:2] / np.where(parts[2] > 0, parts[2], np.nan))


@np.errstate(all="ignore")
def sobol_indices(
    run: Run, labels: list[str], points: np.ndarray, plan: Plan, notes: list[str]
) -> Sensitivity:
    model, data, (samples, each, size) = for_values(run.model), run.data, points.shape
    cells = each * len(plan.rows.table.time) * len(model.output_names)
    block = min(samples // _PARTS, 1 << max(_MOST_NUMBERS // cells, 1).bit_length() - 1)
    parts: list[Any] = [(0.0,) * 6] * _PARTS
    centre = None
    with bar("Simulating", samples, None) as show:
        for first in range(0, samples, block):
            found = _at_points(model, plan, points[first : first + block].reshape(-1, size))
            found = np.asarray(found, float)[:, : len(data)].reshape(block, each, len(data), -1)
            found = found[np.isfinite(found).all(axis=(1, 2, 3))]
            if len(found):
                centre, at = found[0, 0] if centre is None else centre, first * _PARTS // samples
                parts[at] = tuple(map(np.add, parts[at], _moments(found, centre)))
            show(first + block, lambda: f"{samples} samples")
    sums: Any = tuple(map(sum, zip(*parts, strict=True)))
    if (failed := 1 - sums[0] / samples) > _MOST_FAILED:
        raise NumericalError(
            f"The model fails at {failed:.0%} of the samples; narrow the bounds or the priors."
        )
    notes += [f"Warning: {failed:.2%} of the samples fail, and are left out."] if failed else []
    # The jackknife over parts of the sequence, which err more than it does as a whole.
    others = [_indices(*map(np.subtract, sums, part)) for part in parts]
    (firsts, totals), errors = _indices(*sums), np.sqrt((_PARTS - 1) * np.var(others, axis=0))
    figures = {
        "first": firsts,
        "first.stderr": errors[0],
        "total": totals,
        "total.stderr": errors[1],
    }
    axis, (_, mean, square, *_) = abscissa(model, data), sums
    peaks = peaks_of(axis, totals[:-1] * (square - mean**2 / sums[0]))
    columns = {"total": totals[-1], "std. error": errors[1, -1], "first order": firsts[-1]}
    columns |= {"its std. error": errors[0, -1], f"largest at {axis.name}": peaks}
    notes.insert(0, "Each is a share of the output's variance, summed over the rows.")
    table = table_of(f"Sobol indices from {samples} samples", run, labels, columns, notes)
    return Sensitivity(run, labels, {name: own[:-1] for name, own in figures.items()}, table)
