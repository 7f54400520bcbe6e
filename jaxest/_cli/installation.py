"""What a bug report needs to say about this installation."""

import contextlib
import platform
import re
import warnings
from importlib import metadata

import jax

from jaxest._compile import describe_compilation
from jaxest._errors import printable


def _versions() -> str:
    """The versions of the dependencies, and of the extras that are installed."""
    versions = {}
    with contextlib.suppress(metadata.PackageNotFoundError):
        for line in "jax", "jaxlib", *(metadata.requires("jaxest") or ()):
            name = re.split(r"[^\w.-]", line)[0]
            if not re.search(r"extra == .(dev|docs|notebooks|peers|test)", line):
                with contextlib.suppress(metadata.PackageNotFoundError):
                    versions[name] = metadata.version(name)
    return ", ".join(f"{name} {version}" for name, version in versions.items())


def describe() -> str:
    with warnings.catch_warnings(action="ignore"):
        lines = [
            ("Python", f"{platform.python_version()} on {platform.platform()}"),
            ("Packages", _versions()),
            ("Devices", ", ".join(f"{device} ({device.device_kind})" for device in jax.devices())),
            ("Precision", str(jax.numpy.result_type(float))),
            *describe_compilation(),
        ]
    return "\n".join(f"{name + ':':11}{printable(text)}" for name, text in lines)
