"""From LLVM's language to machine code that XLA can call by name."""

import ctypes
import functools
import platform
import sys
import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxest._numerics.cores import cores
from jaxest._numerics.native import libmvec
from jaxest._numerics.native.arrays import Arrays
from jaxest._numerics.native.modules import modules_of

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


def compiled(modules: Sequence[str], optimised: bool) -> list[bytes]:
    """An object file of each. The graph is simplified already, so only the code generator runs."""
    if len(modules) == 1:
        return [_object_file(optimised, modules[0])]
    with ThreadPoolExecutor(min(len(modules), cores())) as pool:
        return list(pool.map(functools.partial(_object_file, optimised), modules))


def _object_file(optimised: bool, text: str) -> bytes:
    from llvmlite import binding

    with (
        binding.create_context() as context,
        binding.parse_assembly(text, context) as module,
        _target(optimised) as target,
    ):
        module.verify()
        # llvmlite holds one lock around all of LLVM, which needs none between separate contexts.
        library = binding.ffi.lib
        emit = getattr(library.LLVMPY_TargetMachineEmitToMemory, "_cfn", None)
        if emit is None:
            return bytes(target.emit_object(module))
        with binding.ffi.OutputString() as error:
            if not (buffer := emit(target, module, 1, error)):
                raise RuntimeError(str(error))
        code = ctypes.string_at(
            library.LLVMPY_GetBufferStart(buffer), library.LLVMPY_GetBufferSize(buffer)
        )
        library.LLVMPY_DisposeMemoryBuffer(buffer)
        return code


def install(name: str, objects: Sequence[bytes]) -> None:
    """For good, since XLA may still be running a program that Python has dropped."""
    from llvmlite import binding

    builder = binding.JITLibraryBuilder().add_current_process().export_symbol("handler")
    for served, address in libmvec.addresses().items():
        builder.import_symbol(libmvec.symbol(served), address)
    for code in objects:
        builder.add_object_img(code)
    with _lock:
        library = builder.link(_engine(), name)
    function = ctypes.CFUNCTYPE(None)(library["handler"])
    library.detach()
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform="cpu")


def is_tested_here() -> bool:
    """No other platform gets scalar code, since a fault in machine code cannot be caught."""
    return (sys.platform, platform.machine()) == ("linux", "x86_64")


def is_available() -> bool:
    return is_tested_here() and _passes_probe()


@functools.cache
def _passes_probe() -> bool:
    """Whether LLVM loads, and XLA takes its code."""
    name = f"jaxest_probe_{uuid.uuid4().hex}"
    try:
        with _lock:
            _engine()
        jax.devices("cpu")  # Only then does XLA say at once if it refuses a handler's version.
        install(name, compiled(modules_of(Arrays(), []), optimised=False))
    except (ImportError, OSError, RuntimeError):
        return False
    return True
