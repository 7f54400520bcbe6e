"""What a bug report needs to say about this installation."""

import contextlib
import platform
import re
import warnings
from importlib import metadata

import jax

from jaxest._compile import disk
from jaxest._compile import executable as program
from jaxest._compile.backends import xla_kernels as kernel
from jaxest._compile.backends.llvm import machine
from jaxest._compile.fallbacks import Speedup, lost
from jaxest._report.tables import printable


def _versions() -> str:
    """Of the dependencies, and of the extras that are installed."""
    versions = {}
    with contextlib.suppress(metadata.PackageNotFoundError):
        for line in "jax", "jaxlib", *(metadata.requires("jaxest") or ()):
            name = re.split(r"[^\w.-]", line)[0]
            if not re.search(r"extra == .(dev|docs|notebooks|peers|test)", line):
                with contextlib.suppress(metadata.PackageNotFoundError):
                    versions[name] = metadata.version(name)
    return ", ".join(f"{name} {version}" for name, version in versions.items())


def _back_end() -> str:
    if jax.default_backend() != "cpu":
        return "plain XLA, since the fast path is for CPUs"
    if not kernel.kernels_are_on():
        return f"plain XLA, since {kernel.SWITCH} is 0 or jit is disabled"
    has_kernels = program.kernels_compile() and Speedup.KERNELS not in lost
    rest = "XLA's kernels" if has_kernels else "plain XLA"
    if machine.is_available():
        return f"scalar code, since this is Linux on x86-64; {rest} for what does not suit it"
    return f"{rest}; no scalar code, since {machine.obstacle() or 'it has failed'}"


def _cache() -> str:
    if (folder := disk.folder()) is None or not program.can_store():
        return "none; it is turned off, JAX's own serves, or its folder is not private and writable"
    sizes = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):
            sizes.append(path.stat().st_size)
    return f"{folder}, {len(sizes)} entries, {sum(sizes) / 1e6:.1f} MB"


def describe() -> str:
    with warnings.catch_warnings(action="ignore"):
        lines = [
            ("Python", f"{platform.python_version()} on {platform.platform()}"),
            ("Packages", _versions()),
            ("Devices", ", ".join(f"{device} ({device.device_kind})" for device in jax.devices())),
            ("Precision", str(jax.numpy.result_type(float))),
            ("Back end", _back_end()),
            ("Cache", _cache()),
        ]
    lines += [("Failed", f"{s.value[0]} ({why}), so {s.value[1]}") for s, why in lost.items()]
    return "\n".join(f"{name + ':':11}{printable(text)}" for name, text in lines)
