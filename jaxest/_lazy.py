"""Libraries that are slow to import, and that load at the first use of one of their names."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import optax
    import pandas as pd
    from llvmlite import binding
    from matplotlib import pyplot as plt
    from scipy import special, stats
else:

    class _Lazy:
        def __init__(self, module: str) -> None:
            self._module = module

        def __getattr__(self, name: str) -> object:
            if name.startswith("_"):  # Tools that inspect a module's globals must not load it.
                raise AttributeError(name)
            return getattr(importlib.import_module(self._module), name)

    optax, pd, plt = map(_Lazy, ("optax", "pandas", "matplotlib.pyplot"))
    binding, special, stats = map(_Lazy, ("llvmlite.binding", "scipy.special", "scipy.stats"))
