"""Confidence intervals from standard errors."""

from typing import Any

import numpy as np

from jaxest._errors import InputError, positive_number
from jaxest._fitting.inference.uncertainty import Uncertainty
from jaxest._fitting.parameters.unknowns import Unknowns, flatten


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
