"""Confidence intervals from standard errors."""

import statistics
from typing import Any

import numpy as np

from jaxest._errors import InputError, positive_number
from jaxest._fitting.inference.uncertainty import Uncertainty
from jaxest._fitting.parameters.unknowns import Unknowns


def check_level(level: Any) -> float:
    if positive_number("level", level) >= 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def critical_value(uncertainty: Uncertainty, level: float) -> float:
    """How many standard errors an interval reaches: Student's t if the noise was estimated."""
    tail, dof = (1 + level) / 2, uncertainty.dof
    if np.isinf(dof):
        return statistics.NormalDist().inv_cdf(tail)
    from scipy import special

    return float(special.stdtrit(max(dof, 1), tail))


def intervals(
    unknowns: Unknowns, values: np.ndarray, uncertainty: Uncertainty, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Wald intervals, taken in the log or logit of a bounded number and mapped back."""
    lower, upper = unknowns.limits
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
