"""Values that stand out among standardised residuals."""

import statistics

import numpy as np

ALARM = 0.005
"""The chance that one kind of test flags a correct model, over all its outputs."""
FEWEST = 10
"""Values on which their mean or their order can be tested."""


def typical_size(values: np.ndarray) -> float:
    """The sd that Gaussian values of the same median size would have."""
    return float(np.median(np.abs(values)) / 0.6745 or np.sqrt(np.mean(values**2)))


def outliers(values: np.ndarray, alarm: float, left: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Which are too far out for so many Gaussian values, and each value in sds.

    The sd is one, unless the bulk of the values says otherwise. `left` is the share of their
    variance that a fit has left in them.
    """
    if not values.any():
        return values != 0, values
    size, doubt = typical_size(values), 1 + 3.5 / np.sqrt(len(values))
    if len(values) < FEWEST or left < 0.5:
        return np.zeros(len(values), bool), values
    limit = statistics.NormalDist().inv_cdf(1 - alarm / len(values) / 2)
    if 1 / doubt < size < doubt:
        return np.abs(values) > limit * max(1, size), values
    return np.abs(values) > limit * doubt * size / np.sqrt(left), values / size


def longest_streak(flags: np.ndarray) -> int:
    """The most true values in a row."""
    edges = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    return int(np.max(edges[1::2] - edges[::2], initial=0))


def is_lost(rejected: np.ndarray) -> bool:
    """Whether a gate has rejected more of an output's values than outliers would explain."""
    return bool(rejected.any() and (rejected.mean() > 0.15 or longest_streak(rejected) >= 8))
