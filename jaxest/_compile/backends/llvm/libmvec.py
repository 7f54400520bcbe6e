"""The C library's forms of functions such as exp that take four doubles at once.

They err by up to four units in the last place, much as XLA's do. `pow` is not among those used,
since whole powers must be exact.
"""

import ctypes
import functools
from pathlib import Path

_NAMES = "cos", "erf", "exp", "expm1", "log", "log1p", "sin"


def symbol(name: str) -> str:
    """A function's name in the x86-64 vector ABI: AVX2, no mask, four lanes and one operand."""
    return f"_ZGVdN4v_{name}"


@functools.cache
def addresses() -> dict[str, int]:
    """The address of each function that this machine has."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            flags = next((line for line in lines if line.startswith("flags")), "").split()
        library = ctypes.CDLL("libmvec.so.1")
    except OSError:
        return {}
    if not {"avx2", "fma"} <= set(flags):
        return {}
    found = {name: getattr(library, symbol(name), None) for name in _NAMES}
    return {name: ctypes.cast(f, ctypes.c_void_p).value or 0 for name, f in found.items() if f}


def serves(name: str, dtype: object, count: int) -> bool:
    """Whether a short array of so many entries takes the function in this form."""
    name, least = ("expm1", 1) if name == "tanh" else (name, 3)  # Its plain form is slow.
    return count >= least and name in _NAMES and dtype == "float64" and name in addresses()
