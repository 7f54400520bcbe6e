"""The uncertainty of quantities that depend on the estimates, to first order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._errors import listing
from jaxest._inference.quantiles import critical_value
from jaxest._inference.uncertainty import Uncertainty

_CANCELLED = 3e-3
"""A sum this small against its terms is zero, to the accuracy of a flat direction."""


class Propagated(NamedTuple):
    """The uncertainty of some quantities, whose shape each part has in front."""

    factor: np.ndarray
    """Of the covariance that the directions which the data determine give."""
    stderr: np.ndarray
    """Infinite for what depends on another direction, and NaN where the fit has no errors."""
    dof: np.ndarray
    widening: np.ndarray
    """Both as in `Uncertainty`."""
    loose: np.ndarray
    """Whether each flat direction moves it."""
    held: np.ndarray
    """Whether each estimate on a bound does."""

    def reach(self, level: float) -> np.ndarray:
        """How many standard errors an interval spans on either side."""
        dofs, places = np.unique(self.dof, return_inverse=True)
        critical = np.array([critical_value(float(dof), level) for dof in dofs])
        return np.asarray(critical[places].reshape(self.dof.shape) * self.widening)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def propagated(
    uncertainty: Uncertainty, estimates: np.ndarray, values: np.ndarray, slopes: np.ndarray
) -> Propagated:
    """`slopes` has the shape of `values`, and a last axis over the estimates."""
    root, flat, own = uncertainty.root, uncertainty.flat, uncertainty.stderr
    factor = slopes @ np.nan_to_num(root)
    stderr, matters = np.linalg.norm(factor, axis=-1), slopes != 0

    # Each flat direction is followed until some estimate has changed by its own size.
    sizes = np.where(estimates == 0, 1, np.abs(estimates))
    moves = flat / np.max(np.abs(flat) / sizes, axis=1, keepdims=True, initial=1e-300)
    change = np.abs(slopes @ moves.T)
    loose = change > _CANCELLED * (np.abs(slopes) @ np.abs(moves).T)
    loose &= change > (1e-3 * stderr + 1e-9 * np.abs(values))[..., None]
    unbounded = np.isinf(own) & (~flat.any(axis=0) | np.isnan(root).any(axis=1))
    stderr = np.where(loose.any(axis=-1) | (matters & unbounded).any(axis=-1), np.inf, stderr)
    is_held = ~np.isnan(uncertainty.on_bound)
    stderr = np.where((matters & np.isnan(own) & ~is_held).any(axis=-1), np.nan, stderr)

    dof = np.min(np.where(matters, uncertainty.dofs, np.inf), axis=-1)
    widening = np.max(np.where(matters, uncertainty.widening, 1), axis=-1)
    return Propagated(factor, stderr, dof, widening, loose, matters & is_held)


def cautions_on(
    names: Sequence[str], found: Propagated, uncertainty: Uncertainty, labels: Sequence[str]
) -> list[str]:
    """Warnings about quantities whose last axis has these names."""

    def among(flags: Any) -> str:
        return listing(np.array(names, object)[flags.reshape(-1, len(names)).any(axis=0)])

    notes, estimates = [], np.array(labels, object)
    if (unbounded := np.isinf(found.stderr)).any():
        flat = uncertainty.flat[found.loose.reshape(unbounded.size, -1).any(axis=0)]
        blamed = estimates[flat.any(axis=0) if flat.size else np.isinf(uncertainty.stderr)]
        notes.append(
            f"The data do not determine {among(unbounded)}: an unidentified direction in "
            f"{listing(blamed)} moves that, so its uncertainty is infinite."
        )
    if (unknown := np.isnan(found.stderr)).any():
        notes.append(
            f"The uncertainty of {among(unknown)} is unknown, since the fit is at no minimum or a "
            "derivative is not finite."
        )
    if found.held.any():
        held = estimates[found.held.reshape(-1, len(labels)).any(axis=0)]
        notes.append(
            f"The uncertainty of {among(found.held.any(axis=-1))} leaves out that of "
            f"{listing(held)}, which ended on a bound."
        )
    return notes
