"""What there is to say about the variability of a fit: its table, and its checks in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxest._errors import listing
from jaxest._inference.delta import propagated
from jaxest._inference.population.individuals import Individuals
from jaxest._inference.quantiles import critical_value
from jaxest._inference.uncertainty import Assessment, Uncertainty
from jaxest._loss.parameters.unknowns import Unknowns
from jaxest._model.declarations import Covariance
from jaxest._model.effects import limits_of
from jaxest._model.model import Model
from jaxest._model.structure import fill, parts_of
from jaxest._report import Table, to_digits

_SCALES = "sd", "sd of the logarithm", "sd of the logit"
_MOST_SHIFT, _MOST_GAP, _MUCH_SHRINKAGE = 0.5, 0.5, 0.5


class _Spreads:
    """The rows of the table. Intervals of what a `Covariance` holds are found here."""

    def __init__(self, unknowns: Unknowns, values: np.ndarray, spread: Any) -> None:
        self._places = {label: index for index, label in enumerate(unknowns.labels)}
        self._values, self._spread = values, spread

    def of_sd(self, label: str, value: float) -> list[Any]:
        if self._spread is None or (index := self._places.get(f"variability.{label}")) is None:
            return [value, None, None]
        uncertainty, lower, upper = self._spread
        stderr = np.nan_to_num(uncertainty.stderr[index], nan=upper[index] / 2)
        return to_digits([value, lower[index], upper[index]], stderr)

    def of_matrix(self, matrix: np.ndarray, i: Any, j: Any) -> list[Any]:
        """An sd by its logarithm, and a correlation by Fisher's z."""
        a, b, c = matrix[i, i], matrix[j, j], matrix[i, j]
        value = np.sqrt(a) if i == j else c / np.sqrt(a * b)
        if self._spread is None or "variability[0,0]" not in self._places:
            return [value, None, None]
        slopes, uncertainty = np.zeros((1, len(self._values))), self._spread[0]
        parts = [((i, i), -value / 2 / a), ((j, j), -value / 2 / b), ((i, j), (a * b) ** -0.5)]
        for (row, column), slope in [((i, i), 0.5 / value)] if i == j else parts:
            slopes[0, self._places[f"variability[{row},{column}]"]] = slope
        found = propagated(uncertainty, self._values, np.array([value]), slopes)
        if found.held.any():
            return [round(float(value), 4), None, None]
        stderr = float(found.stderr[0])
        half = np.array([-1, 1]) * critical_value(float(found.dof[0]), 0.95) * stderr
        ends = value * np.exp(half / value) * found.widening[0]
        ends = ends if i == j else np.tanh(np.arctanh(value) + half / (1 - value**2))
        return to_digits([value, *ends], stderr)


@np.errstate(all="ignore")
def variability_table(
    model: Model,
    individuals: Individuals,
    unknowns: Unknowns,
    values: np.ndarray,
    spread: tuple[Uncertainty, np.ndarray, np.ndarray] | None,
) -> Table:
    """`spread` holds the fit's uncertainty and the two ends of its intervals, if it has them."""
    structure, spreads = model._structure, _Spreads(unknowns, values, spread)
    layout, rows, pairs = structure.varying, dict[str, list[Any]](), []
    numbers = [np.asarray(own[0], float) if own else None for own in model._values]
    for part in parts_of(fill(structure.variability, numbers)):
        names = part.names if isinstance(part, Covariance) else part
        labels = [layout.labels[index] for name in names for index in layout.indices(name)]
        if isinstance(part, Covariance):
            rows |= {x: spreads.of_matrix(part.matrix, i, i) for i, x in enumerate(labels)}
            for i, j in zip(*np.tril_indices(len(labels), -1), strict=True):
                own = spreads.of_matrix(part.matrix, i, j)
                pairs.append([f"{labels[j]} with {labels[i]}", "correlation", *own, None])
            continue
        for name, sd in part.items():
            for place, index in enumerate(layout.indices(name)):
                label = layout.labels[index]
                rows[label] = spreads.of_sd(label if sd.ndim else name, sd.flat[place % sd.size])
    scales = np.isfinite(limits_of(structure)).sum(axis=0)
    shrinkage = dict(zip(individuals.labels, individuals.shrinkage, strict=True))
    none = [label for label in rows if not shrinkage[label] < 0.999]
    shown = {x: "" if x in none else f"{max(own, 0):.0%}" for x, own in shrinkage.items()}
    table = [
        [label, _SCALES[scale], *own, shown[label].replace("%", " %")]
        for (label, own), scale in zip(rows.items(), scales, strict=True)
    ]
    header = "between runs", "as", "estimate", "95 % from", "to", "shrinkage"
    return Table("Variability", header, table + pairs, _remarks(shrinkage, none, pairs))


def _remarks(shrinkage: dict[str, float], none: list[str], pairs: Sequence[Any]) -> list[str]:
    notes = []
    if none:
        notes.append(
            f"The spread of {listing(none)} is zero, or too small for these data to show: the runs "
            "differ no more than their noise explains."
        )
    if shrunk := [x for x, own in shrinkage.items() if own > _MUCH_SHRINKAGE and x not in none]:
        notes.append(
            f"One run says little about its own {listing(shrunk)}, so .individual holds values "
            "that are pulled far towards the typical one."
        )
    if tied := [row[0] for row in pairs if abs(row[2]) > 0.999]:
        notes.append(
            f"The correlation of {listing(tied)} is at its limit: the data support fewer effects "
            "than the Covariance has."
        )
    return notes


def approximation(fit: Assessment, with_shift: bool) -> list[str]:
    """How far importance sampling disagrees with the likelihood that the fit went by."""
    if (population := fit.population) is None:
        return []
    gaps, labels = population.gaps, fit.problem.unknowns.labels
    shifts = np.abs(population.shift(fit.curvature.root)) if with_shift else np.zeros(1)
    worst, moved = int(np.argmax(np.abs(gaps))), int(np.argmax(shifts))
    figures = f"Importance sampling changes the log-likelihood by {round(gaps.sum(), 2) + 0:g}"
    if abs(gaps[worst]) <= _MOST_GAP and shifts[moved] <= _MOST_SHIFT:
        moves = f", and the estimates by up to {shifts[moved]:.2f} standard errors" * with_shift
        return [f"{figures}{moves}."]
    figures += f", most in {fit.problem.runs[worst].name!r} ({gaps[worst]:.2g})"
    if with_shift:
        figures += f", and would move {labels[moved]!r} by {shifts[moved]:.2g} standard errors"
    return [
        f"Warning: the approximation of the integral over the effects is poor. {figures}. For one "
        "or two effects, use Likelihood(quadrature=9) or more; else let fewer numbers vary, or "
        "check the fit by its bootstrap."
    ]
