"""The back end that makes a small program one call of scalar code, which XLA need not compile."""

import functools
import hashlib
import itertools
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxest._compile import disk
from jaxest._compile.backends.llvm import machine
from jaxest._compile.backends.llvm.arrays import Arrays
from jaxest._compile.backends.llvm.assembly import assemble
from jaxest._compile.backends.llvm.effort import check_effort
from jaxest._compile.backends.llvm.graph import UnsuitedError
from jaxest._compile.fallbacks import Speedup, fall_back
from jaxest._garbage import without_collections
from jaxest._jax import Jaxpr, Tracer, ffi_call, jax_option

NAME = re.compile(r"jaxest_[0-9a-f]{32}")
_LARGEST_BUILT_IN = 4096
_TRIFLE = 10_000
"""Operations that take less time than a call from Python, however they are compiled."""

_installed: dict[str, Future[None]] = {}


def translate(jaxpr: Jaxpr, consts: Sequence[Any], is_owned: bool) -> Callable[..., Any] | None:
    """A traced program as a function of its arguments, or None if it is one for XLA.

    Where the library owns the whole program, the code is compiled in the background, and `provide`
    waits for it.
    """
    if machine.obstacle():
        return None
    optimised = not jax_option("disable_most_optimizations")
    passed = dict(zip(jaxpr.constvars, consts, strict=True))
    # Small constants are built in, so that their zeros count.
    built_in = {
        variable: passed.pop(variable)
        for variable, value in list(passed.items())
        if not isinstance(value, Tracer) and variable.aval.size <= _LARGEST_BUILT_IN
    }
    try:
        with without_collections(), np.errstate(all="ignore"):
            effort = check_effort(graph := Arrays(), jaxpr, is_owned)
            if not machine.is_available():  # Only now, since it loads LLVM.
                return None
            code = assemble(graph, jaxpr, built_in, [*passed, *jaxpr.invars])
        optimised &= not is_owned or effort.work + effort.bulk > _TRIFLE
        name = "jaxest_" + hashlib.sha256(f"{optimised}{code.modules}".encode()).hexdigest()[:32]
        _once(name, functools.partial(_build, name, code.modules, disk.entry(name), optimised))
        if not is_owned or _installed[name].done():
            _installed[name].result()
    except UnsuitedError:
        return None
    except Warning:  # The user has made it an error.
        raise
    except Exception as error:  # A later JAX may trace something new, which XLA can still run.
        fall_back(Speedup.SCALAR_CODE, error)
        return None
    results = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.outvars]
    results.append(jax.ShapeDtypeStruct((code.scratch,), np.uint8))
    call = ffi_call(name, results)
    return lambda *args: list(call(*passed.values(), *args))[:-1]


def suits(jaxpr: Jaxpr) -> bool:
    """Whether a part's shapes allow for scalar code."""
    try:
        return not machine.obstacle() and bool(check_effort(Arrays(), jaxpr, is_whole=False))
    except UnsuitedError:
        return False


def _once(name: str, job: Callable[[], None]) -> None:
    """Start a job, once, in a thread of its own, which Ctrl-C cannot leave half done."""
    future: Future[None] = Future()

    def work() -> None:
        try:
            job()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(None)

    if _installed.setdefault(name, future) is future:
        threading.Thread(target=work).start()


def _stored(path: Path | None) -> list[bytes] | None:
    if (entry := disk.read(path)) is None:
        return None
    return [entry[0][start:end] for start, end in itertools.pairwise(entry[1]["ends"])]


def _build(name: str, modules: Sequence[str], path: Path | None, optimised: bool) -> None:
    if (objects := _stored(path)) is None:
        objects = machine.compiled(modules, optimised)
        ends = list(itertools.accumulate(map(len, objects), initial=0))
        disk.write(path, b"".join(objects), {"ends": ends})
    machine.install(name, objects)


def provide(names: Iterable[str]) -> bool:
    """Have this code installed, from the disk if need be. False if some cannot be had."""
    for name in names:
        if name not in _installed:
            if (objects := _stored(disk.entry(name))) is None or not machine.is_available():
                return False
            _once(name, functools.partial(machine.install, name, objects))
        if (error := _installed[name].exception()) is not None:
            fall_back(Speedup.SCALAR_CODE, error)
            return False
    return True
