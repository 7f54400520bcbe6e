"""Intervals, and what there is to say about a fit in words."""

from typing import Any

import numpy as np

from jaxest._errors import InputError, listing, positive_number
from jaxest._fitting.record import Criteria, Record
from jaxest._fitting.uncertainty import Uncertainty
from jaxest._fitting.unknowns import Unknowns, flatten

_MOST_REMARKS = 6


def check_level(level: Any) -> float:
    if positive_number("level", level) >= 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def critical_value(uncertainty: Uncertainty, level: float) -> float:
    """How many standard errors an interval reaches: Student's t if the noise was estimated."""
    from scipy import special

    tail, dof = (1 + level) / 2, uncertainty.dof
    return float(special.ndtri(tail) if np.isinf(dof) else special.stdtrit(max(dof, 1), tail))


def limits(unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of every number, in natural units."""
    lower, upper = np.full((2, unknowns.size), [[-np.inf], [np.inf]])
    for member in unknowns.members:
        entry = member.entry
        if entry.kind == "covariance":
            lower[member.span] = flatten(entry, [np.where(np.eye(entry.shapes[0][0]), 0, -np.inf)])
        else:
            sides = zip(*map(entry.limits, entry.shapes), strict=True)
            lower[member.span], upper[member.span] = (flatten(entry, side) for side in sides)
    return lower, upper


def intervals(
    unknowns: Unknowns, values: np.ndarray, uncertainty: Uncertainty, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Wald intervals, taken in the log or logit of a bounded number and mapped back."""
    lower, upper = limits(unknowns)
    below, above = values - lower, upper - values
    half = critical_value(uncertainty, level) * uncertainty.stderr

    def end(sign: int) -> np.ndarray:
        # The odds below / above change by this factor; a missing bound drops out of them.
        ratio = np.exp(sign * half * (1 / below + 1 / above))
        both = lower + (upper - lower) / (1 + above / (below * ratio))
        one = np.where(np.isfinite(lower), lower + below * ratio, upper - above / ratio)
        count = np.isfinite(lower) * 1 + np.isfinite(upper)
        return np.choose(count, [values + sign * half, one, both])

    with np.errstate(all="ignore"):
        return end(-1), end(1)


def remarks(record: Record, criteria: Criteria, uncertainty: Uncertainty | None) -> list[str]:
    notes = [record.message]
    if np.isfinite(record.loss):
        runs = f" in {len(record.runs)} runs" * (len(record.runs) > 1)
        notes.append(
            f"{criteria.measurements} measurements{runs}; "
            f"AIC {criteria.aic:.6g}, BIC {criteria.bic:.6g}."
        )
    if len(losses := record.start_losses) > 1:
        same = np.sum(losses <= record.loss + 1e-5 * abs(record.loss))
        failed = f" {np.isinf(losses).sum()} failed." * bool(np.isinf(losses).any())
        notes.append(f"{same} of {len(losses)} starts reached this loss.{failed}")
    if record.held:
        notes.append(
            f"Held fixed, as this kind of fit does not estimate them: {listing(record.held)}."
        )
    if uncertainty is None:
        return notes + ["Standard errors have not been computed; see .stderr."] * bool(
            np.isfinite(record.loss)
        )
    if np.isfinite(uncertainty.dof):
        notes.append(
            f"Standard errors use the residuals' variance, "
            f"on {uncertainty.dof:g} degrees of freedom."
        )
    return (
        notes + _bounds(record.labels, uncertainty) + _identifiability(record.labels, uncertainty)
    )


def _bounds(labels: list[str], uncertainty: Uncertainty) -> list[str]:
    return [
        f"{labels[index]!r} ended on its bound, {uncertainty.on_bound[index]:g}; the other "
        "standard errors take it as fixed."
        for index in np.flatnonzero(~np.isnan(uncertainty.on_bound))[:_MOST_REMARKS]
    ]


def _identifiability(labels: list[str], uncertainty: Uncertainty) -> list[str]:
    notes = []
    if len(uncertainty.flat):
        notes.append(f"Not identifiable: rank {uncertainty.rank} of {len(labels)}.")
    for row in uncertainty.flat[:_MOST_REMARKS]:
        involved = np.flatnonzero(row)
        names = listing(labels[index] for index in involved)
        if len(involved) == 1:
            notes.append(f"The data say nothing about {names}.")
        else:
            ratio = " : ".join(f"{row[index]:.4g}" for index in involved[:8])
            notes.append(
                f"{names} are tangled: changes in the ratio {ratio} leave the loss as it is."
            )
    strength = np.nan_to_num(np.abs(np.triu(uncertainty.correlation, 1)))
    i, j = np.unravel_index(np.argmax(strength), strength.shape)
    if strength[i, j] > 0.99:
        value = uncertainty.correlation[i, j]
        notes.append(
            f"{labels[i]!r} and {labels[j]!r} are hard to tell apart: correlation {value:.4f}."
        )
    return notes
