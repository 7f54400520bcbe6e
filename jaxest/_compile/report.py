"""What a bug report needs to say about compilation."""

import contextlib

import jax

from jaxest._compile import backends, disk
from jaxest._compile.backends import xla_kernels
from jaxest._compile.backends.llvm import machine
from jaxest._compile.executable import can_store
from jaxest._compile.fallbacks import Speedup, lost


def describe_compilation() -> list[tuple[str, str]]:
    """The back end, the cache and any speed-up that has failed, each with its label."""
    lines = [("Back end", _back_end()), ("Cache", _cache())]
    return lines + [("Failed", f"{s.value[0]} ({why}), so {s.value[1]}") for s, why in lost.items()]


def _back_end() -> str:
    if jax.default_backend() != "cpu":
        return "plain XLA, since the fast path is for CPUs"
    if not backends.are_on():
        return f"plain XLA, since {backends.SWITCH} is 0 or jit is disabled"
    has_kernels = xla_kernels.kernels_compile() and Speedup.KERNELS not in lost
    rest = "XLA's kernels" if has_kernels else "plain XLA"
    if machine.is_available():
        return f"scalar code, since this is Linux on x86-64; {rest} for what does not suit it"
    return f"{rest}; no scalar code, since {machine.obstacle() or 'it has failed'}"


def _cache() -> str:
    if (folder := disk.folder()) is None or not can_store():
        return "none; it is turned off, JAX's own serves, or its folder is not private and writable"
    sizes = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):
            sizes.append(path.stat().st_size)
    return f"{folder}, {len(sizes)} entries, {sum(sizes) / 1e6:.1f} MB"
