"""What there is to say about a fit in words."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxest._errors import counted, listing
from jaxest._fitting.record import Record
from jaxest._inference.criteria import Criteria
from jaxest._inference.partial import are_small
from jaxest._inference.uncertainty import Assessment, Uncertainty
from jaxest._loss.parameters.unknowns import Unknowns, is_large, size_of
from jaxest._report import Table, to_digits

_MOST_REMARKS = 6
RIVAL = "Warning: the data do not rule out another optimum"
_DOUBTS = "Warning", "Not identifiable"


def table(
    record: Record, unknowns: Unknowns, spread: Sequence[np.ndarray], notes: list[str]
) -> Table:
    """`spread` holds the standard errors and the two ends of the intervals, or nothing."""
    rows: list[list[Any]] = []
    numbers = zip(record.labels, record.values, *spread, strict=True)
    for label, value, *rest in itertools.compress(numbers, are_small(unknowns)):
        stderr, *ends = rest or [math.nan]
        # An estimate on a bound or a plateau has only an interval to go by.
        reach = max((abs(end - value) / 2 for end in ends if math.isfinite(end)), default=math.nan)
        rows.append([label, *to_digits([value, *rest], stderr if math.isfinite(stderr) else reach)])
    for part in (part for part in unknowns.parts if is_large(part.entry)):
        rows.append([part.name, f"{size_of(part.entry)} numbers", *[""] * len(spread)])
    header = ("parameter", "estimate", "std. error", "95 % from", "to")[: 2 + len(spread)]
    digits = 6 if "squares" in record.objective else 10
    return Table(f"Fit: {record.objective} = {record.loss:.{digits}g}", header, rows, notes)


def is_doubtful(notes: Sequence[str]) -> bool:
    return any(note.startswith(_DOUBTS) for note in notes)


def remarks(record: Record, criteria: Criteria, uncertainty: Uncertainty | None) -> list[str]:
    notes = [record.message]
    if not np.isfinite(record.loss):
        return notes
    runs = f" in {len(record.runs)} runs" if len(record.runs) > 1 else ""
    scores = f"; AIC {criteria.aic:.6g}, BIC {criteria.bic:.6g}"
    scores *= record.converged or not len(record.learning)
    notes.append(f"{counted(criteria.measurements, 'measurement')}{runs}{scores}.")
    notes += _starts(record)
    if record.held:
        held = listing(record.held)
        notes.append(f"Held fixed, as this kind of fit does not estimate them: {held}.")
    if uncertainty is None:
        return notes
    if not record.converged:
        notes.append("Warning: standard errors hold only at a minimum, which this may not be.")
    if np.isfinite(uncertainty.dof):
        notes.append(
            f"Standard errors use the residuals' variance, "
            f"on {uncertainty.dof:g} degrees of freedom."
        )
    elif np.max(uncertainty.widening) > 1.02:
        notes.append("Intervals allow for the noise having been estimated from few values.")
    notes += _refinement(record, uncertainty.stderr)
    notes += _bounds(record.labels, uncertainty)
    return notes + _identifiability(record.labels, uncertainty)


def on_request(unknowns: Unknowns, is_trained: bool) -> str:
    """Which uncertainties there are to be had, where the summary shows none."""
    large = listing(part.name for part in unknowns.parts if is_large(part.entry))
    if not large:
        return "Standard errors have not been computed; see .stderr."
    if not is_trained:
        return (
            f"Standard errors have not been computed, since .stderr takes up to two gradients for "
            f"each of the {unknowns.size} unknowns. They assume a minimum, and a prior on {large} "
            "wherever the data leave that open."
        )
    others = (
        f" .stderr gives those of the others with {large} taken as known, so they are too small."
    )
    return (
        f"The training ends at no minimum, so there are no standard errors for {large}, and none "
        f"for predictions.{others * bool(are_small(unknowns).any())} For the errors on new runs, "
        "see score or cross_validate."
    )


def roughness(labels: list[str], is_rough: np.ndarray) -> list[str]:
    if not is_rough.any():
        return []
    return [
        f"Warning: the loss has a kink here, or is noisy, in "
        f"{listing(labels[index] for index in np.flatnonzero(is_rough))}, so the standard errors "
        "are rough. Go by a profile."
    ]


def rivalry(labels: list[str], fit: Assessment) -> list[str]:
    """The other optima that the data do not rule out, by the numbers in which they differ most."""
    natural, notes = fit.problem.coordinates.natural, []
    for rival in fit.rivals(0.95)[:_MOST_REMARKS]:
        values = natural(rival.z)
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(np.abs(values - natural(fit.z)) / fit.uncertainty.stderr)
        shown = sorted(i for i in np.argsort(-gaps)[:_MOST_REMARKS] if gaps[i] >= gaps.max() / 20)
        notes.append(
            f"{RIVAL}, with a loss of {rival.trace.value:.6g}: "
            f"{', '.join(f'{labels[i]} = {values[i]:.4g}' for i in shown)}. The intervals span "
            "both, while the standard errors hold only around the estimates."
        )
    return notes


def _starts(record: Record) -> list[str]:
    if len(losses := record.start_losses) < 2:
        return []
    same, failed = np.sum(losses <= record.loss + record.tie), np.isinf(losses).sum()
    notes = [f"{same} of {len(losses)} starts reached this loss."]
    notes[0] += f" {failed} failed." if failed else ""
    if record.moved:
        notes[0] += f" {record.moved} failed at first, and went on from nearer one that works."
    if len(record.optima) > 1:
        notes[0] += f" They found {len(record.optima)} optima; see .optima."
    if same == 1:
        notes[0] += " More starts may find a lower one."
    return notes


def _refinement(record: Record, stderr: np.ndarray) -> list[str]:
    """How far from the estimates the search by finite differences ended."""
    if record.reached is None or record.reached >= len(record.trajectory):
        return []
    reached = record.trajectory[record.reached]
    if np.array_equal(reached, record.values):
        return ["The estimates are where the finite differences ended."]
    with np.errstate(all="ignore"):
        gaps = np.abs(record.values - reached) / stderr
    index = int(np.argmax(np.nan_to_num(gaps)))
    return [
        f"The finite differences ended at step {record.reached}, with {record.labels[index]} = "
        f"{reached[index]:.6g}; see .trajectory.loc[{record.reached}]. Newton's steps, with slopes "
        f"from values on both sides, then moved the estimates by up to {gaps[index]:.2g} standard "
        "errors."
    ]


def _bounds(labels: list[str], uncertainty: Uncertainty) -> list[str]:
    return [
        f"{labels[index]!r} ended on its bound, {uncertainty.on_bound[index]:g}; the other "
        "standard errors take it as fixed."
        for index in np.flatnonzero(~np.isnan(uncertainty.on_bound))[:_MOST_REMARKS]
    ]


def _identifiability(labels: list[str], uncertainty: Uncertainty) -> list[str]:
    notes = []
    if len(
        falling := np.flatnonzero(np.isnan(uncertainty.stderr) & np.isnan(uncertainty.on_bound))
    ):
        notes.append(
            f"Warning: the loss curves downwards in {listing(labels[i] for i in falling)}, so this "
            "is no minimum and they have no standard errors. Fit again from .model."
        )
    if len(uncertainty.flat):
        notes.append(f"Not identifiable: rank {uncertainty.rank} of {len(labels)}.")
    for row in uncertainty.flat[:_MOST_REMARKS]:
        involved = np.flatnonzero(row)
        names = listing(labels[index] for index in involved)
        if len(involved) > 1:
            ratio = " : ".join(f"{row[index]:.4g}" for index in involved[:8])
            notes.append(
                f"{names} are tangled: changes in the ratio {ratio} leave the loss as it is."
            )
        elif uncertainty.on_plateau[involved[0]]:
            notes.append(f"The data only limit {names}: the loss is level around this value.")
        else:
            notes.append(f"The data say nothing about {names}.")
    if (
        np.any(np.count_nonzero(uncertainty.flat, axis=1) > 1)
        and not uncertainty.flat.any(axis=0).all()
    ):
        notes.append(
            "The other intervals hold at this point of that valley. If the model has a term too "
            "many, a profile can show them to be far wider."
        )
    strength = np.nan_to_num(np.abs(np.triu(uncertainty.correlation, 1)))
    i, j = np.unravel_index(np.argmax(strength), strength.shape)
    if strength[i, j] > 0.99:
        value = uncertainty.correlation[i, j]
        pair = f"{labels[i]!r} and {labels[j]!r}"
        notes.append(f"{pair} are hard to tell apart: correlation {value:.4f}.")
    return notes
