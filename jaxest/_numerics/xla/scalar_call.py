"""A small program as one call of scalar code, which XLA has no need to compile."""

import hashlib
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxest._garbage import without_collections
from jaxest._numerics.native import machine
from jaxest._numerics.native.arrays import Arrays
from jaxest._numerics.native.assembly import LOG, assemble
from jaxest._numerics.native.effort import check_effort
from jaxest._numerics.native.graph import UnsuitedError
from jaxest._numerics.xla import disk

NAME = re.compile(r"jaxest_[0-9a-f]{32}")
FORGIVEN: type[Exception] = Exception
"""A later JAX may trace something new, which XLA can still run. Tests forgive less."""
_LARGEST_BUILT_IN = 4096
_TRIFLE = 10_000
"""Operations that take less time than a call from Python, however they are compiled."""

_installed: dict[str, Future[None]] = {}
_lock = threading.Lock()


def scalar_code(jaxpr: Any, consts: Sequence[Any], is_owned: bool) -> Callable[..., Any] | None:
    """A traced program as a function of its arguments, or None if it is one for XLA.

    Where the library owns the whole program, the code is compiled in the background, and `provide`
    waits for it.
    """
    optimised = not jax.config.values["jax_disable_most_optimizations"]
    passed = dict(zip(jaxpr.constvars, consts, strict=True))
    # Small constants are built in, so that their zeros count.
    built_in = {
        variable: passed.pop(variable)
        for variable, value in list(passed.items())
        if not isinstance(value, jax.core.Tracer) and variable.aval.size <= _LARGEST_BUILT_IN
    }
    try:
        with without_collections(), np.errstate(all="ignore"):
            effort = check_effort(graph := Arrays(), jaxpr)
            if not machine.is_available():
                return None
            code = assemble(graph, jaxpr, built_in, [*passed, *jaxpr.invars])
        optimised &= not is_owned or effort.work + effort.bulk > _TRIFLE
        name = "jaxest_" + hashlib.sha256(f"{optimised}{code.text}".encode()).hexdigest()[:32]
        if _claim(name):
            job = name, code.text, disk.entry(name), optimised
            threading.Thread(target=_build, args=job).start()
        if not is_owned:
            _installed[name].result()
    except (UnsuitedError, FORGIVEN) as e:
        LOG(f"no {e!r}")
        return None
    results = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.outvars]
    results.append(jax.ShapeDtypeStruct((code.scratch,), np.uint8))
    call = jax.ffi.ffi_call(name, results, vmap_method="sequential")
    return lambda *args: list(call(*passed.values(), *args))[:-1]


def _claim(name: str) -> bool:
    future: Future[None] = Future()
    return _installed.setdefault(name, future) is future


def _build(name: str, text: str, path: Any, optimised: bool) -> None:
    try:
        if (stored := disk.read(path)) is not None:
            machine.install(name, stored[0])
        else:
            machine.install(name, code := machine.compiled(text, name, optimised))
            disk.write(path, code, {})
    except BaseException as error:
        _installed[name].set_exception(error)
    else:
        _installed[name].set_result(None)


def provide(names: Iterable[str]) -> bool:
    """Have this code installed, from the disk if need be. False if some cannot be had."""
    for name in names:
        with _lock:
            if name not in _installed:
                if (stored := disk.read(disk.entry(name))) is None or not machine.is_available():
                    return False
                if _claim(name):
                    machine.install(name, stored[0])
                    _installed[name].set_result(None)
        if _installed[name].exception() is not None:
            return False
    return True
