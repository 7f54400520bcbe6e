"""NIST's certified regression problems, from their own files."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sympy

import jaxest as je


class Regression(NamedTuple):
    name: str
    function: Callable[..., Any]
    """Of the parameters, and then the variables."""
    columns: dict[str, np.ndarray]
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Regression":
        text = path.read_text("ascii")
        table = np.array(re.findall(r"^ +b\d+ *= +(\S+) +(\S+) +(\S+) +(\S+)", text, re.M), float)
        left, right = re.findall(r"^ +(y|log\[y\]) += ([^=]*?)\+ +e\s*$", text, re.M)[0]
        formula = " ".join(right.split()).replace("arctan", "atan").translate({91: 40, 93: 41})
        names = text.splitlines()[59].split()[1:]
        columns = dict(zip(names, np.loadtxt(path, skiprows=60).T, strict=True))
        columns["y"] = columns["y"] if left == "y" else np.log(columns["y"])
        symbols = [f"b{index + 1}" for index in range(len(table))] + names[1:]
        function = sympy.lambdify(sympy.symbols(symbols), sympy.sympify(formula), "jax")
        return cls(path.stem, function, columns, table.T[:2], *table.T[2:])

    @property
    def data(self) -> je.Data:
        return je.Data(np.arange(len(self.columns["y"])), self.columns)

    def model(self, start: np.ndarray) -> je.Model:
        params = {f"b{index + 1}": je.Param(value) for index, value in enumerate(start)}
        inputs = list(self.columns)[1:]

        def observe(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
            return {"y": self.function(*(p[name] for name in params), *(u[n] for n in inputs))}

        return je.Model(observe=observe, params=params, inputs=inputs)
