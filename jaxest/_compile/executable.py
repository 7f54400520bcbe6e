"""Machine code for one function of arrays: from the disk, or else compiled in the background."""

import contextlib
import functools
import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxest._compile import disk
from jaxest._compile.backends import xla_kernels
from jaxest._compile.backends.llvm.scalar_call import NAME, provide
from jaxest._compile.fallbacks import Speedup, fall_back, lost
from jaxest._compile.notice import notice
from jaxest._garbage import without_collections
from jaxest._jax import deserialised, jax_option, serialised, stops_at_nan

# Code that calls back into Python holds addresses. LAPACK's are found by name, once it is loaded.
_CUSTOM_CALL = re.compile(r"custom_call @([\w.]+)")
_PORTABLE = re.compile(r"(lapack|blas|cu|cusolver|cublas)_\w+")


class Executable:
    """Machine code for one function, which may still be compiling.

    Args:
        lower: Gives JAX's lowering, through the back ends or not, and whether one has taken it.
        kernel: Whether to try kernels first.
        digest: What the function computes, if that is known without tracing it.
        portable: Whether the code is for the default device alone, and so can be stored.
    """

    def __init__(
        self, lower: Callable[[bool], Any], kernel: bool, digest: str | None, portable: bool
    ) -> None:
        self._lower: Any = lower
        self._portable, self._call = portable, None
        self._shortcut = disk.entry(digest) if digest and portable else None
        self._code: Future[Any] = Future()
        if (stored := _load(self._shortcut)) is None:
            self._start(kernel)
        else:
            self._kernel = stored[1]["kernel"]
            self._code.set_result(_loaded(stored[0], _flat(stored[1]["results"])))

    def _start(self, kernel: bool) -> None:
        notice.begin()
        try:
            with without_collections():
                lowered, kernel = self._lower(kernel)
                text = lowered.as_text()
                if kernel and xla_kernels.UNSUPPORTED.search(text):
                    lowered, kernel = self._lower(False)
                    text = lowered.as_text()
        except BaseException:
            notice.end()
            raise
        self._kernel, self._code = kernel, Future()
        self._own = own = sorted(set(NAME.findall(text)))
        calls = [name for name in _CUSTOM_CALL.findall(text) if name not in own]
        count, path = lowered.out_tree.num_leaves, None
        if self._portable and all(map(_PORTABLE.fullmatch, calls)):
            # Without tracing, only results in a plain tuple can be put together again.
            # A makeshift is not to be found that way, so that the next process tries again.
            is_makeshift = Speedup.SCALAR_CODE in lost or Speedup.KERNELS in lost
            direct = lowered.out_tree == _flat(count) and not calls and not is_makeshift
            path = self._shortcut if direct and self._shortcut else disk.entry(text)
        notes = {"kernel": kernel, "results": count, "calls": own}
        threading.Thread(target=_compile, args=(lowered, path, notes, self._code)).start()

    def ready(self) -> Callable[..., Any]:
        """Wait for the code."""
        while self._call is None:
            try:
                self._call, self._lower = self._code.result(), None  # which lets go of the model
            except jax.errors.JaxRuntimeError:
                if not self._kernel:
                    raise
                # Scalar code that has failed is not offered again, so kernels get their turn.
                if not (retry := not provide(self._own)):
                    xla_kernels.kernels_compile()
                self._start(kernel=retry)
        return self._call

    @property
    def is_kernel(self) -> bool:
        self.ready()
        return self._kernel

    def __call__(self, *arrays: Any) -> Any:
        if not (stops_at_nan() or jax_option("disable_jit")):
            return (self._call or self.ready())(*arrays)
        # In a thread, since leaving `jax.debug_nans` switches off a global setting for its own.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(_unchecked, self.ready(), jax_option("enable_x64"), arrays).result()


def _unchecked(call: Callable[..., Any], double: bool, arrays: Sequence[Any]) -> Any:
    """A call whose results may hold NaN, which stands for what is missing."""
    precision, compiled = jax.enable_x64(double), jax.disable_jit(False)
    with precision, compiled, jax.debug_nans(False), jax.debug_infs(False):
        return call(*arrays)


@functools.cache
def can_store() -> bool:
    """Whether code survives the way to the disk and back, which leads through JAX's internals."""
    try:
        x = np.ones(1, np.float32)
        deserialised(serialised(jax.jit(jax.lax.neg).lower(x).compile()), ["float32"])(x)
    except Exception as error:
        fall_back(Speedup.STORED_CODE, error)
        return False
    return True


def _flat(count: int) -> Any:
    return jax.tree.structure((0,) * count)


def _load(path: Path | None) -> tuple[Any, dict[str, Any]] | None:
    """XLA's executable and what was noted with it, if it is there with all that it calls."""
    with contextlib.suppress(Exception):  # Compiling again is always right.
        if (stored := disk.read(path)) is not None and provide(stored[1]["calls"]):
            return deserialised(stored[0], stored[1]["arguments"]), stored[1]
    return None


def _compile(lowered: Any, path: Path | None, notes: dict[str, Any], code: Future[Any]) -> None:
    try:
        try:
            if (stored := _load(path)) is not None:
                call = _loaded(stored[0], lowered.out_tree)
            else:
                path = path if path is not None and can_store() else None
                provide(notes["calls"])  # If that fails, so does XLA.
                has_kernels = notes["kernel"] and not notes["calls"]
                call = lowered.compile(xla_kernels.OPTIONS if has_kernels else None)
                if path is not None:
                    types = [str(leaf.dtype) for leaf in jax.tree.leaves(lowered.args_info)]
                    with contextlib.suppress(Exception):
                        disk.write(path, serialised(call), notes | {"arguments": types})
        finally:
            notice.end()
    except BaseException as error:
        code.set_exception(error)
    else:
        code.set_result(call)


def _loaded(call: Callable[..., list[Array]], treedef: PyTreeDef) -> Callable[..., PyTree[Array]]:
    return lambda *arrays: treedef.unflatten(call(*arrays))
