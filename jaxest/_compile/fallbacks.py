"""Speed-ups that rest on unstable parts of JAX, XLA or LLVM, and the warning when one is lost."""

import enum
import warnings


class Speedup(enum.Enum):
    """Each with its name, and what it costs to go without."""

    SCALAR_CODE = "scalar code", "small models compile and run up to 3 times as slowly"
    KERNELS = "XLA's kernels", "loops over small arrays run many times as slowly"
    PARALLEL_LLVM = "LLVM on several cores", "a large program takes longer to compile"
    STORED_CODE = "compiled code on disk", "every new process compiles again"


lost: dict[Speedup, str] = {}
"""Those that have failed in this process, with the first reason."""


def fall_back(speedup: Speedup, error: BaseException) -> None:
    """Note that a speed-up has failed, and warn of it the first time."""
    reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
    if lost.setdefault(speedup, reason) is reason:
        name, cost = speedup.value
        warnings.warn(
            f"jaxest has to go without {name} ({reason}), so {cost}. The results are the same. "
            "To report this, include what `jaxest --version` prints.",
            RuntimeWarning,
            stacklevel=2,
        )
