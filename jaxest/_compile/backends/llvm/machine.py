"""From LLVM's language to machine code that XLA can call by name."""

import ctypes
import functools
import os
import platform
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxest._compile.backends.llvm import libmvec
from jaxest._compile.backends.llvm.arrays import Arrays
from jaxest._compile.backends.llvm.modules import modules_of
from jaxest._compile.cores import cores
from jaxest._compile.fallbacks import Speedup, fall_back
from jaxest._jax import pycapsule, register_ffi_target
from jaxest._lazy import binding

SWITCH = "JAXEST_SCALAR_CODE"
_lock = threading.Lock()


def _target(optimised: bool) -> Any:
    cpu, features = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    options = {"opt": 2 if optimised else 0, "reloc": "pic", "codemodel": "small", "jit": True}
    return binding.Target.from_default_triple().create_target_machine(cpu, features, **options)


@functools.cache
def _engine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    # The older linker scatters an object's sections further than its code can reach.
    return binding.create_lljit_compiler(use_jit_link=True)


def compiled(modules: Sequence[str], optimised: bool) -> list[bytes]:
    """An object file of each. The graph is simplified already, so only the code generator runs."""
    with ThreadPoolExecutor(min(len(modules), cores())) as pool:
        return list(pool.map(functools.partial(_object_file, optimised), modules))


def _object_file(optimised: bool, text: str, emit: Callable[..., bytes] | None = None) -> bytes:
    with (
        binding.create_context() as context,
        binding.parse_assembly(text, context) as module,
        _target(optimised) as target,
    ):
        module.verify()
        return (emit or _emitter())(target, module)


def _emit_unlocked(target: Any, module: Any) -> bytes:
    """An object file, made past llvmlite's one lock, which separate contexts do not need."""
    from llvmlite.binding import ffi

    with ffi.OutputString() as error:
        if not (buffer := ffi.lib.LLVMPY_TargetMachineEmitToMemory._cfn(target, module, 1, error)):
            raise RuntimeError(str(error))
    start, size = ffi.lib.LLVMPY_GetBufferStart(buffer), ffi.lib.LLVMPY_GetBufferSize(buffer)
    code = ctypes.string_at(start, size)
    ffi.lib.LLVMPY_DisposeMemoryBuffer(buffer)
    return code


@functools.cache
def _emitter() -> Callable[[Any, Any], bytes]:
    try:
        _object_file(False, "", _emit_unlocked)
    except (AttributeError, TypeError, ctypes.ArgumentError) as error:
        fall_back(Speedup.PARALLEL_LLVM, error)
        return lambda target, module: bytes(target.emit_object(module))
    return _emit_unlocked


def install(name: str, objects: Sequence[bytes]) -> None:
    """Load code for good, since XLA may still be running a program that Python has dropped."""
    builder = binding.JITLibraryBuilder().add_current_process().export_symbol("handler")
    for served, address in libmvec.addresses().items():
        builder.import_symbol(libmvec.symbol(served), address)
    for code in objects:
        builder.add_object_img(code)
    with _lock:
        library = builder.link(_engine(), name)
    function = ctypes.CFUNCTYPE(None)(library["handler"])
    library.detach()
    register_ffi_target(name, pycapsule(function), platform="cpu")


def obstacle() -> str | None:
    """Why scalar code is not to be tried. A fault in machine code could not be caught."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "it is for Linux on x86-64"
    return f"{SWITCH} is 0" if os.environ.get(SWITCH) == "0" else None


def is_available() -> bool:
    return not obstacle() and _passes_probe()


@functools.cache
def _passes_probe() -> bool:
    """Whether LLVM loads, and XLA takes a handler for version 0.1 of its foreign interface.

    XLA keeps the layout of a call as it is for every version that it accepts.
    """
    name = f"jaxest_probe_{uuid.uuid4().hex}"
    try:
        with _lock:
            _engine()
        jax.devices("cpu")  # Only then does XLA say at once if it refuses a handler's version.
        install(name, compiled(modules_of(Arrays(), []), optimised=False))
    except Exception as error:
        fall_back(Speedup.SCALAR_CODE, error)
        return False
    return True
