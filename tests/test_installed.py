"""The package as users get it: built, installed without extras, and used from another folder."""

import os
import re
import shutil
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from jaxest._compile.backends.llvm import machine

pytestmark = pytest.mark.installed

ROOT = Path(__file__).parents[1]
MODEL = """
import jaxest as je

model = je.Model(
    drift=lambda t, x, u, p: {"T": p.k * (20 - x.T)},
    observe=lambda t, x, u, p: {"probe": x.T},
    initial={"T": 90.0},
    params={"k": je.Param(0.1, lower=0)},
    measurement_noise={"probe": 0.5},
)
"""
WITHOUT_EXTRAS = """
import numpy as np, jaxest as je
from model import model

def sample():
    je.fit(model, je.Data([0, 1, 2], {"probe": [90, 70, 58]})).sample()

reads = lambda: je.read("a.xlsx"), lambda: je.read("a.parquet"), lambda: je.petab.read("a.yaml")
for call in *reads, sample:
    try:
        call()
    except je.InputError as error:
        print(error)
"""


def run(*command, cwd):
    """A warning fails the command, so that nothing can fall back unseen."""
    settings = {"MPLBACKEND": "agg", "PYTHONWARNINGS": "error::RuntimeWarning"}
    kept = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=kept | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done.stdout


def checkout(folder):
    """A copy of what a commit would hold, without anything that earlier builds have left."""
    names = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in (name for name in names.splitlines() if (ROOT / name).is_file()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    return folder


def built(source, pattern):
    """`build` makes the sdist, and then the wheel from that."""
    run(
        sys.executable,
        "-m",
        "build",
        "--outdir",
        source.with_name("dist"),
        source,
        cwd=source.parent,
    )
    return next(source.with_name("dist").glob(pattern))


def repository(source):
    for line in "init", "add .", "-c user.name=a -c user.email=a@example.org commit -m a":
        run("git", *line.split(), cwd=source)
    return f"git+{source.as_uri()}"


def installed(requirement, folder):
    """The folder of the new environment's programs."""
    venv.create(folder / "env", with_pip=True)
    programs = folder / "env" / ("Scripts" if os.name == "nt" else "bin")
    run(
        programs / "python",
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-compile",
        requirement,
        cwd=folder,
    )
    return programs


def check_first_steps(programs, folder):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    printed = run(programs / "python", "-c", example, cwd=folder)
    assert re.search(r"mu_max +0\.4[45]", printed)
    assert (folder / "states.png").stat().st_size > 10_000
    assert "alpha = 0.245" in run(programs / "jaxest", "run", "ccix", cwd=folder)
    report = run(programs / "jaxest", "--version", cwd=folder)
    assert "Failed" not in report
    if not machine.obstacle():
        assert "Back end:  scalar code" in report


def test_a_wheel_is_whole_and_works_without_extras(tmp_path):
    source = checkout(tmp_path / "source")
    wanted = {
        f"{package}/{path.relative_to(source / folder).as_posix()}"
        for folder, package in {"jaxest": "jaxest", "problems": "jaxest_problems"}.items()
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    wheel = built(source, "*.whl")
    assert {
        name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name
    } == wanted
    programs = installed(wheel, tmp_path)
    check_first_steps(programs, tmp_path)

    time = np.linspace(0, 10, 6001)
    probe = 20 + 70 * np.exp(-0.3 * time) + np.random.default_rng(0).normal(0, 0.5, len(time))
    log = pd.DataFrame({"time": time, "probe": probe, "phase": "cooling"})
    log.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "model.py").write_text(MODEL)
    run(programs / "jaxest", "fit", "model.py", "log.csv", "--out", "out", cwd=tmp_path)
    (k,), _ = optimize.curve_fit(lambda t, k: 20 + 70 * np.exp(-k * t), time, probe, [0.1])
    assert pd.read_csv(tmp_path / "out/fit.csv")["estimate"][0] == pytest.approx(k, rel=1e-5)

    log[:3].to_excel(tmp_path / "a.xlsx")
    log[:3].to_parquet(tmp_path / "a.parquet")
    messages = run(programs / "python", "-c", WITHOUT_EXTRAS, cwd=tmp_path).splitlines()
    for message, extra in zip(messages, ["xlsx", "parquet", "petab", "sampling"], strict=True):
        assert re.search(f"extra '{extra}'|{extra} extra", message)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["*.whl", "*.tar.gz", "git"])
def test_every_way_to_install_runs_all_the_studies(kind, tmp_path):
    source = checkout(tmp_path / "source")
    programs = installed(repository(source) if kind == "git" else built(source, kind), tmp_path)
    check_first_steps(programs, tmp_path)
    for study in "chemostat", "fermenter", "uloop", "yeast":
        run(programs / "jaxest", "run", study, cwd=tmp_path)
        assert "data:image/png" in (tmp_path / "results" / study / "report.html").read_text("utf-8")
