"""Quantiles of the normal, Student's and the chi-squared distribution."""

import functools
import statistics

import numpy as np

from jaxest._lazy import special

_MANY = 30
"""Degrees of freedom from which series serve, which spares a summary the import of SciPy."""
_STUDENT = (
    np.array([1, 1]) / 4,
    np.array([5, 16, 3]) / 96,
    np.array([3, 19, 17, -15]) / 384,
    np.array([79, 776, 1482, -1920, -945]) / 92160,
)
"""Fisher's expansion of Student's quantile in powers of 1 / dof, as polynomials in z squared."""
normal_quantile = statistics.NormalDist().inv_cdf


@functools.lru_cache(maxsize=256)
def critical_value(dof: float, level: float) -> float:
    """How many standard errors an interval reaches: Student's t if the noise was estimated."""
    z = normal_quantile((1 + level) / 2)
    if dof >= _MANY and z < 3:
        series = (np.polyval(own, z * z) for own in _STUDENT)
        return float(z * (1 + sum(term / dof**power for power, term in enumerate(series, 1))))
    return float(special.stdtrit(max(dof, 1), (1 + level) / 2))


def chi2_quantile(dof: float, below: float) -> float:
    if dof >= _MANY:
        return float(
            dof * (1 - 2 / (9 * dof) + normal_quantile(below) * np.sqrt(2 / (9 * dof))) ** 3
        )
    return float(special.chdtri(dof, 1 - below))
