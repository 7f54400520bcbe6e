"""NIST's certified regressions, by jaxest and by SciPy.

They are read from the folder `NIST_FOLDER`, or else from `nist` in `JAXEST_REFERENCE_DATA`.
"""

import os
import runpy
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxest as je

from .harness import table

Regression = runpy.run_path(str(Path(__file__).parents[1] / "tests/nist.py"))["Regression"]


def _by_scipy(problem: Any, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With an exact Jacobian, and tolerances that do not limit it."""
    y, *variables = map(jnp.asarray, problem.columns.values())
    residuals = jax.jit(lambda b: problem.function(*b, *variables) - y)
    options = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 10_000}
    found = optimize.least_squares(residuals, start, jax.jit(jax.jacfwd(residuals)), **options)
    sds = np.linalg.norm(np.linalg.pinv(found.jac, 1e-300), axis=1)
    return found.x, sds * np.sqrt(2 * found.cost / (len(y) - len(start)))


def _by_jaxest(problem: Any, start: np.ndarray, optimizer: Any = None) -> tuple[Any, Any]:
    fit = je.fit(problem.model(start), problem.data, optimizer=optimizer)
    return list(fit.estimates.values()), list(fit.stderr.values())


def certified() -> None:
    warnings.simplefilter("ignore")
    folder = os.environ.get("NIST_FOLDER") or f"{os.environ.get('JAXEST_REFERENCE_DATA')}/nist"
    problems = map(Regression.read, sorted(Path(folder).glob("*.dat")))
    cases = [(problem, start) for problem in problems for start in problem.starts]
    rows = []
    for name, solve in {
        "The default `fit`": _by_jaxest,
        "`GaussNewton()`": lambda *case: _by_jaxest(*case, je.GaussNewton()),
        "SciPy's `least_squares`": _by_scipy,
    }.items():
        found = [(case[0], *solve(*case)) for case in cases]
        values = sum(np.allclose(x, own.certified, 1e-4, 0) for own, x, _ in found)
        rows.append(
            (name, values, sum(np.allclose(sd, own.stderr, 1e-3, 0) for own, _, sd in found))
        )
    table(f"Of {len(cases)} cases", ("", "Values to 4 digits", "Standard errors to 3"), rows)
