"""How often a search from many starts reaches the best known loss, against pyPESTO's Fides.

`JAXEST_REFERENCE_DATA` names a folder whose `petab/problems` holds the problems.
"""

import contextlib
import logging
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxest as je

from .harness import table, verdict

STARTS = 1000
SECONDS = float(os.environ.get("SECONDS_EACH", 45))
"""Fides takes no further start after so many seconds of CPU time."""
BEST = {"Boehm": 138.222, "Bruno": -46.688, "Crauste": 190.964, "Elowitz": -63.203}
REACHED = 0.1


def _starts(model: je.Model) -> list[dict[str, float]]:
    """Uniform in the logarithm between the bounds, as pyPESTO draws them."""
    bounds = {e.name: (e.lower, e.upper) for e in model._structure.entries if e.free}
    draws = np.random.default_rng(0).uniform(
        *np.log(list(bounds.values())).T, (STARTS, len(bounds))
    )
    return [dict(zip(bounds, np.exp(row), strict=True)) for row in draws]


def _by_jaxest(problem: Any, starts: list[dict[str, float]]) -> tuple[float, np.ndarray]:
    """CPU seconds once compiled, and the losses."""
    given = {"model": problem.model, "data": problem.runs, "objective": problem.objective}
    je.fit(**given, starts=[{}] * len(starts), max_steps=0)
    began = time.process_time()
    losses = je.fit(**given, starts=starts).start_losses
    return time.process_time() - began, losses


def _by_fides(path: Path, starts: list[dict[str, float]], folder: str) -> tuple[float, np.ndarray]:
    """With the defaults of pyPESTO and AMICI."""
    import pypesto.optimize
    import pypesto.petab

    importer = pypesto.petab.PetabImporter.from_yaml(path, output_folder=folder)
    problem, losses = importer.create_problem(verbose=False), []
    names = [problem.x_names[index] for index in problem.x_free_indices]
    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    began = time.process_time()
    while len(losses) < len(starts) and time.process_time() - began < SECONDS:
        problem.set_x_guesses(
            [problem.get_full_vector(np.log10([starts[len(losses)][n] for n in names]))]
        )
        result = pypesto.optimize.minimize(problem, optimizer, 1, progress_bar=False)
        losses.append(result.optimize_result.fval[0])
    return time.process_time() - began, np.nan_to_num(np.array(losses, float), nan=np.inf)


def _hits(name: str, losses: np.ndarray) -> int:
    return int(np.sum(losses < BEST[name] + REACHED))


def _rows(folder: Path) -> Iterator[Any]:
    for name in os.environ.get("PETAB_PROBLEM", ",".join(BEST)).split(","):
        (path,) = folder.glob(f"petab/problems/{name}*/*.yaml")
        starts = _starts((problem := je.petab.read(path)).model)
        with tempfile.TemporaryDirectory() as build, contextlib.chdir(build):
            theirs = _by_fides(path, starts, f"{build}/model")
        ours = _by_jaxest(problem, starts[: len(theirs[1])])
        if not _hits(name, theirs[1]):
            # As many of the same starts as it can take in the same time.
            ours = _by_jaxest(problem, starts[: int(len(ours[1]) * max(theirs[0] / ours[0], 1))])
        cells = [
            cell
            for taken, losses in (ours, theirs)
            for cell in (f"{_hits(name, losses)} of {len(losses)}", taken, f"{losses.min():.2f}")
        ]
        ratio = _hits(name, ours[1]) / ours[0] * theirs[0] / (_hits(name, theirs[1]) or np.nan)
        yield name, *cells, ratio, "" if np.isnan(ratio) else verdict("5", ratio >= 5)


def against_fides() -> None:
    if not (folder := os.environ.get("JAXEST_REFERENCE_DATA")):
        print("\nThe PEtab problems need JAXEST_REFERENCE_DATA.")
        return
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    each = "reached", "CPU s", "lowest loss"
    header = [f"{who}, {what}" for who in ("jaxest", "Fides") for what in each]
    header = ["", *header, "More often by", "Target"]
    table("PEtab problems from the same starts", header, _rows(Path(folder).resolve()))
