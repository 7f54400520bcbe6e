"""Averaging and smoothing measurements, and making test inputs. Time runs along the first axis."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxest._arrays import as_numbers
from jaxest._errors import InputError, whole_number
from jaxest._jax import is_traced

__all__ = ["block_average", "causal_savgol", "prbs"]


def _series(values: Any) -> tuple[Any, Any]:
    array = as_numbers("values", values)
    if not array.ndim or not len(array):
        raise InputError("values must be an array with at least one row.")
    return array, jnp if is_traced(array) else np


def block_average(values: Any, size: int) -> Any:
    """The mean of each `size` rows, leaving out NaN. A last, shorter block counts too."""
    (array, xp), size = _series(values), whole_number("size", size)
    filler = np.full((-len(array) % size, *array.shape[1:]), np.nan)
    blocks = xp.concatenate([array, filler]).reshape(-1, size, *array.shape[1:])
    present = ~xp.isnan(blocks)
    counts = xp.where(present, 1.0, 0.0).sum(axis=1)
    sums = xp.where(present, blocks, 0).sum(axis=1)
    return xp.where(counts > 0, sums / xp.maximum(counts, 1), np.nan)


def causal_savgol(values: Any, window: int, *, degree: int = 1) -> Any:
    """Savitzky-Golay smoothing that uses no later row.

    Each row becomes the end of a polynomial fitted to the last `window` evenly spaced rows. It
    stays as it is if there are not yet that many, or if one of them is NaN.
    """
    from scipy.signal import savgol_coeffs

    (array, xp), degree = _series(values), whole_number("degree", degree, least=0)
    window = whole_number("window", window, least=degree + 1)
    if len(array) < window:
        return array
    weights = savgol_coeffs(window, degree, pos=window - 1, use="dot").tolist()
    count, filled = len(array) - window + 1, xp.where(xp.isnan(array), 0, array)
    smooth = sum(w * filled[k : k + count] for k, w in enumerate(weights))
    gaps = xp.stack([xp.isnan(array[k : k + count]) for k in range(window)]).any(axis=0)
    return xp.concatenate([array[: window - 1], xp.where(gaps, array[window - 1 :], smooth)])


def prbs(
    length: int,
    *,
    order: int = 7,
    hold: int = 1,
    levels: tuple[float, float] = (-1.0, 1.0),
    shift: int = 0,
    taps: Sequence[int] | None = None,
) -> np.ndarray:
    """A pseudo-random binary sequence of maximum length, from a register of ones.

    Args:
        length: The number of samples.
        order: The register's length, from 2 to 32. The period is `2**order - 1` bits.
        hold: The samples per bit.
        levels: The values of a zero and of a one.
        shift: How many bits to skip, which gives another input of the same kind.
        taps: As for `scipy.signal.max_len_seq`.
    """
    from scipy.signal import max_len_seq

    samples = np.arange(whole_number("length", length))
    bits = whole_number("shift", shift, 0) + samples // whole_number("hold", hold)
    values = as_numbers("levels", levels)
    if values.shape != (2,):
        raise InputError(f"levels must be two numbers, not {levels!r}.")
    try:
        sequence, _ = max_len_seq(whole_number("order", order, 2), length=bits[-1] + 1, taps=taps)
    except ValueError as error:
        raise InputError(f"There is no such sequence: {error}.") from None
    return values[sequence[bits]]
