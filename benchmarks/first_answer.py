"""The wait from a new process to the first result."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxest as je

from . import cold
from .fermenter import measurements
from .harness import seconds, table, verdict

ROOT = Path(__file__).parents[1]
RELEASE = "202524a"
ROUNDS = 3


def _write_data(folder: Path) -> None:
    plant = cold.culture().with_values({"mu_max": 0.45, "measurement_noise.substrate": 0.1})
    plan = je.Data(cold.TIME, {"D": np.where(np.array(cold.TIME) < 24, 0.15, 0.3)})
    je.simulate(plant, plan, key=0).data.to_frame().to_csv(folder / "culture.csv")
    run = je.simulate(cold.network(noisy=False), np.arange(60) / 2, key=0)
    run.data.to_frame().to_csv(folder / "network.csv")


def _run(name: str, folder: Path, cache: str, source: Path | None = None) -> tuple[float, float]:
    """Seconds, and the answer."""
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k or "PYTHON" in k}
    # Only jaxest's cache starts empty, and not matplotlib's list of fonts.
    environment |= {"XDG_CACHE_HOME": str(folder / cache), "MPLCONFIGDIR": str(folder / "fonts")}
    environment |= {"MPLBACKEND": "agg"} | ({"PYTHONPATH": str(source)} if source else {})
    command = [sys.executable, cold.__file__, name, str(folder)]
    taken, printed = seconds(lambda: subprocess.check_output(command, env=environment, cwd=folder))
    return taken, float(printed.splitlines()[-1])


def readme() -> None:
    with tempfile.TemporaryDirectory() as name:
        _write_data(folder := Path(name))
        rounds = []
        for lap in range(ROUNDS):
            runs = [
                _run("by_scipy", folder, "none"),
                _run("readme_fit", folder, f"fit {lap}"),
                _run("readme_fit", folder, f"fit {lap}"),
                _run("whole_readme", folder, f"whole {lap}"),
            ]
            if np.ptp([answer for _, answer in runs]) > 1e-3:
                raise SystemExit(f"First answer: SciPy and jaxest disagree ({runs}).")
            rounds.append([*(t for t, _ in runs), _run("after_an_edit", folder, f"edit {lap}")[1]])
    works = (
        ("An EKF on SciPy's `odeint`", None),
        ("The README's fit, with an empty cache", 3),
        ("The same again", 2),
        ("The README's whole example, with an empty cache", 5),
        ("In a live process, a fit after editing the drift", 2),
    )
    best = np.min(rounds, axis=0)
    rows = [
        (work, taken, taken / best[0], verdict(str(most), taken <= most * best[0]) if most else "")
        for (work, most), taken in zip(works, best, strict=True)
    ]
    table("From a new process to the answer", ("", "Seconds", "Times SciPy's", "Target"), rows)


def release_in(folder: Path) -> Path:
    """A checkout of the last release, which needs the repository's history."""
    old = folder / "release"
    subprocess.check_call(["git", "clone", "--quiet", "--no-checkout", str(ROOT), str(old)])
    subprocess.check_call(["git", "-C", str(old), "checkout", "--quiet", RELEASE])
    (old / "jaxest_problems").symlink_to("problems")
    return old


def against_release() -> None:
    header = "", "Seconds", f"Release {RELEASE}", "Faster by", "Target"
    table("From a new process to the answer, with an empty cache", header, _against_release())


def _against_release() -> Iterator[tuple[Any, ...]]:
    with tempfile.TemporaryDirectory() as name:
        _write_data(folder := Path(name))
        measurements(5000).to_csv(folder / "fermenter.csv")
        old = release_in(folder)
        for work, program in (
            ("The README's fit", "readme_fit"),
            ("The README's whole example", "whole_readme"),
            ("A likelihood fit of a stiff network: 8 states, 9 parameters", "network_fit"),
            ("A least-squares fit of that network", "least_squares"),
            ("The `drift` fermenter's gradient, by your own `jit`", "fermenter_gradient"),
        ):
            runs = [
                [_stages(program, folder, f"{program} {lap}", source) for source in (ROOT, old)]
                for lap in range(ROUNDS)
            ]
            (*ours, answer), (*theirs, other) = np.min(runs, axis=0)
            if abs(answer / other - 1) > 1e-4:
                raise SystemExit(f"{work}: the releases disagree ({answer}, {other}).")
            for title, new, before in zip(
                (work, "Until its estimates alone"), ours, theirs, strict=False
            ):
                yield title, new, before, before / new, verdict("1", before >= new)


def _stages(name: str, folder: Path, cache: str, source: Path | None) -> list[float]:
    """The seconds to the end, for a fit those to its estimates, and the answer."""
    (mark := folder / "estimated").unlink(missing_ok=True)
    began = time.time()
    taken, answer = _run(name, folder, cache, source)
    return [taken, *([float(mark.read_text()) - began] if mark.exists() else []), answer]
