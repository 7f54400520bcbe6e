"""What there is to say about a fit in words."""

import numpy as np

from jaxest._errors import listing
from jaxest._fitting.inference.uncertainty import Uncertainty
from jaxest._fitting.record import Criteria, Record

_MOST_REMARKS = 6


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
