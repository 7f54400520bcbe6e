"""Confidence intervals from standard errors."""

from typing import Any

import numpy as np

from jaxest._errors import InputError, positive_number
from jaxest._inference.quantiles import chi2_quantile, critical_value, normal_quantile
from jaxest._inference.uncertainty import Uncertainty
from jaxest._loss.parameters.unknowns import Unknowns

LEVELS = 0.68, 0.8, 0.9, 0.95, 0.99
"""At which the ends of a profile are found. Those at other levels are interpolated."""
_NEAR = 3
"""Standard errors from a bound, within which no symmetric interval will do."""


def check_level(level: Any) -> float:
    if positive_number("level", level) >= 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def is_near_a_bound(unknowns: Unknowns, values: np.ndarray, uncertainty: Uncertainty) -> np.ndarray:
    lower, upper = unknowns.limits
    near = np.minimum(values - lower, upper - values) < _NEAR * uncertainty.stderr
    return np.asarray((near & np.isfinite(uncertainty.stderr)) | ~np.isnan(uncertainty.on_bound))


def intervals(
    unknowns: Unknowns,
    values: np.ndarray,
    uncertainty: Uncertainty,
    profiled: np.ndarray,
    level: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Wald intervals, taken in the log or logit of a bounded number, unless there are better."""
    (lower, upper), stderr = unknowns.limits, uncertainty.stderr
    below, above = values - lower, upper - values
    critical = np.array([critical_value(dof, level) for dof in uncertainty.dofs])
    nodes = [0, *(normal_quantile((1 + known) / 2) for known in LEVELS)]
    reach = normal_quantile((1 + level) / 2)

    def end(sign: int) -> np.ndarray:
        # The odds below / above change by this factor; a missing bound drops out of them.
        half = sign * critical * uncertainty.widening * stderr
        ratio = np.exp(half * (1 / below + 1 / above))
        both = lower + (upper - lower) / (1 + above / (below * ratio))
        one = np.where(np.isfinite(lower), lower + below * ratio, upper - above / ratio)
        ends = np.choose(np.isfinite(lower) * 1 + np.isfinite(upper), [values + half, one, both])
        is_symmetric = is_near_a_bound(unknowns, values, uncertainty) | np.isinf(half)
        ends = np.where(is_symmetric, values + half, ends)
        for index in np.flatnonzero(uncertainty.is_level & np.isfinite(stderr) & (stderr > 0)):
            count = (values[index] / stderr[index]) ** 2 / 2
            spread = chi2_quantile(count / uncertainty.widening[index] ** 2, (1 - sign * level) / 2)
            ends[index] = values[index] * np.sqrt(count / np.float64(spread))
        for index in np.flatnonzero(~np.isnan(profiled).all(axis=(1, 2))):
            known = np.r_[values[index], profiled[index, :, int(sign > 0)]]
            after = min(int(np.searchsorted(nodes, reach)), len(nodes) - 1)
            share = (reach - nodes[after - 1]) / (nodes[after] - nodes[after - 1])
            found = known[after - 1] + share * (known[after] - known[after - 1])
            ends[index] = found if np.isfinite(known[after]) and share != 1 else known[after]
        return np.asarray(np.clip(ends, lower, upper))

    with np.errstate(all="ignore"):
        return end(-1), end(1)
