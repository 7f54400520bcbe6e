"""From LLVM's language to machine code that XLA can call by name."""

import ctypes
import functools
import platform
import sys
import threading
import uuid
from typing import Any

import jax

from jaxest._numerics.native.assembly import handler

_lock = threading.Lock()


def _target(optimised: bool) -> Any:
    from llvmlite import binding

    return binding.Target.from_default_triple().create_target_machine(
        cpu=binding.get_host_cpu_name(),
        features=binding.get_host_cpu_features().flatten(),
        opt=2 if optimised else 0,
        reloc="pic",
        codemodel="small",
        jit=True,
    )


@functools.cache
def _engine() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    # The older linker scatters an object's sections further than its code can reach.
    return binding.create_lljit_compiler(use_jit_link=True)


def compiled(text: str, name: str, optimised: bool) -> bytes:
    """An object file. The graph is simplified already, so only LLVM's code generator runs."""
    from llvmlite import binding

    with binding.create_context() as context, binding.parse_assembly(text, context) as module:
        module.verify()
        module.get_function("handler").name = name
        with _target(optimised) as target:
            return bytes(target.emit_object(module))


def install(name: str, code: bytes) -> None:
    """For good, since XLA may still be running a program that Python has dropped."""
    from llvmlite import binding

    builder = binding.JITLibraryBuilder().add_object_img(code).add_current_process()
    with _lock:
        library = builder.export_symbol(name).link(_engine(), name)
    function = ctypes.CFUNCTYPE(None)(library[name])
    library.detach()
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform="cpu")


@functools.cache
def is_available() -> bool:
    """Only where it has been tested, since a fault in machine code cannot be caught."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return False
    name = f"jaxest_probe_{uuid.uuid4().hex}"
    try:
        with _lock:
            _engine()
        jax.devices("cpu")  # Only then does XLA say at once if it refuses a handler's version.
        install(name, compiled(handler([]), name, optimised=False))
    except (ImportError, OSError, RuntimeError):
        return False
    return True
