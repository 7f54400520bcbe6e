"""The gradients of published PEtab problems, against AMICI's.

`JAXEST_REFERENCE_DATA` names a folder whose `petab/problems` holds them.
"""

import contextlib
import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxest as je

from .harness import seconds, table, verdict

Gradient = Callable[[], dict[str, float]]


def _by_jaxest(path: Path) -> Gradient:
    """What `fit` evaluates in a search from many starts, here on the linear scale."""
    from jaxest._filters.runs import split_runs
    from jaxest._loss.evaluation import Query
    from jaxest._loss.problem import Problem

    read = je.petab.read(path)
    problem = Problem(split_runs(read.model, read.runs), read.objective, scaling=False, starts=100)
    evaluate, z = problem.evaluator(problem.default_mode), problem.start
    return lambda: dict(zip(problem.unknowns.labels, evaluate(Query(z)).gradient, strict=True))


def _by_amici(path: Path, folder: str) -> Gradient:
    """With its default tolerances and forward sensitivities."""
    import petab.v1 as petab
    from amici.importers.petab.v1 import import_petab_problem
    from amici.sim.sundials import SensitivityOrder
    from amici.sim.sundials.petab.v1 import SLLH, simulate_petab

    problem = petab.Problem.from_yaml(path)
    model = import_petab_problem(problem, folder, verbose=logging.ERROR)
    solver = model.create_solver()
    solver.set_sensitivity_order(SensitivityOrder.first)
    solver.set_max_steps(100_000)

    def gradient() -> dict[str, float]:
        found = simulate_petab(problem, amici_model=model, solver=solver, log_level=logging.ERROR)
        gradient.solving = sum(r.cpu_time_total for r in found["rdatas"]) / 1e3
        return {name: -slope for name, slope in (found[SLLH] or {}).items()}

    return gradient


def _costs(build: Callable[[], Gradient]) -> tuple[float, float, dict[str, float]]:
    """Seconds to the first gradient and for a further one, of which AMICI's Python is left out."""
    building, gradient = seconds(build)
    first, found = seconds(gradient)
    later = (seconds(gradient)[0] for _ in range(3))
    return building + first, min(getattr(gradient, "solving", taken) for taken in later), found


def _rows(folder: Path) -> Iterator[Any]:
    wanted = os.environ.get("PETAB_PROBLEM", "")
    for path in sorted(folder.glob(f"petab/problems/{wanted}*/*.yaml")):
        name, ours = path.parent.name.split("_")[0], _costs(lambda path=path: _by_jaxest(path))
        with tempfile.TemporaryDirectory() as build, contextlib.chdir(build):
            theirs = _costs(lambda path=path, build=build: _by_amici(path, f"{build}/model"))
        values = je.petab.read(path).model
        entries = {e.name: e for e in values._structure.entries if e.free and e.prior is None}
        scaled = [
            [float(values.params[n]) * own[2].get(n, np.nan) for n in entries]
            for own in (ours, theirs)
        ]
        is_ahead = ours[0] < theirs[0] and ours[1] < theirs[1]
        first = verdict("the first sooner", ours[0] < theirs[0])
        targets = {"Boehm": verdict("ahead", is_ahead), "Brannmark": first, "Liu": first}
        targets["Bachmann"] = verdict("3 times as fast", 3 * ours[1] <= theirs[1])
        target = targets.get(name, "")
        gap = float(np.abs(np.subtract(*scaled)).max())
        yield name, ours[0], theirs[0], 1e3 * ours[1], 1e3 * theirs[1], f"{gap:.0e}", target


def gradients() -> None:
    if not (folder := os.environ.get("JAXEST_REFERENCE_DATA")):
        print("\nThe PEtab problems need JAXEST_REFERENCE_DATA.")
        return
    import petab  # noqa: F401  (so that neither side pays for it)

    logging.disable(logging.INFO)

    header = "First, s", "AMICI, s", "Then, ms", "AMICI, ms", "Log-gradients differ by", "Target"
    table("PEtab problems: one gradient", ("", *header), _rows(Path(folder).resolve()))
