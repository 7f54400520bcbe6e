"""Turning on float64 in JAX, without importing JAX before something needs it."""

import importlib.abc
import importlib.util
import os
import sys
from typing import Any


def default_to_float64() -> None:
    """Turn on float64 now if JAX is loaded, and otherwise as it loads, before any array."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        _turn_on()
    else:
        sys.meta_path.insert(0, _OnceJaxIsImported())


def _turn_on() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


class _OnceJaxIsImported(importlib.abc.MetaPathFinder):
    """An import hook that leaves the finding to the others, and removes itself when done."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            spec.loader = _Loader(spec.loader, self)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: Any, finder: _OnceJaxIsImported) -> None:
        self._loader, self._finder = loader, finder

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not self._finder]
        _turn_on()
