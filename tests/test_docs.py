"""The examples in the README and the manual run, and do what their text says."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxest as je

pytestmark = pytest.mark.examples

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(page, commands=False):
        names = {"__name__": "__main__"}
        text = (ROOT / page).read_text("utf-8")
        for kind, file, block in re.findall(r'```(\w+)(?: title="(.+?)")?\n(.*?)```', text, re.S):
            if file:
                Path(file).write_text(block)
            elif kind == "python":
                exec(block, names)
            elif commands and kind == "sh":
                words = [sys.executable, "-m", *shlex.split(block.replace("\\\n", ""))]
                names["said"] = subprocess.run(words, check=True, capture_output=True, text=True)
        return names

    return run


def test_the_readme_recovers_its_plant(run):
    fit = run("README.md")["fit"]
    assert fit.converged
    for name, true in {"mu_max": 0.45, "measurement_noise.substrate": 0.1}.items():
        assert abs(fit.estimates[name] - true) < 3 * fit.stderr[name] < 0.3 * true


def test_a_campaign_is_fitted_and_its_sensor_finds_the_biomass(run):
    names = run("docs/soft-sensor.md", commands=True)
    fit, online, truth = names["fit"], names["online"], names["truth"]
    for name, true in names["true"].items():
        assert abs(fit.estimates[name] - true) < 3 * fit.stderr[name] < true
    assert "Warning" not in repr(fit)
    assert abs(online.mean["X"] - truth.states["X"][84]) < 3 * online.std["X"] < 0.5
    assert online.health.ok
    alarm = re.search("Alarm at .*", (ROOT / "docs/soft-sensor.md").read_text("utf-8"))[0]
    assert names["said"].stderr.startswith(alarm)


def test_the_shorter_examples(run):
    assert np.isfinite(run("docs/model.md")["slope"])
    assert len(run("docs/data.md")["data"]) == 3
    for fit in run("docs/gpus-and-clusters.md")["fits"]:
        assert abs(fit.estimates["a"] - 0.8) < 4 * fit.stderr["a"]


def test_the_examples_of_fitting(run):
    assert run("docs/fitting.md")["fit"].converged


def test_the_page_for_users_of_other_tools_agrees_with_scipy(run):
    names = run("docs/coming-from.md")
    fit, covariance = names["fit"], names["covariance"]
    np.testing.assert_allclose(list(fit.estimates.values()), names["estimates"], rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


def test_the_petab_example_finds_the_values_behind_its_data(run, tmp_path):
    shutil.copytree(ROOT / "docs/enzyme", tmp_path / "docs/enzyme")
    fit = run("docs/petab.md")["fit"]
    for name, true in {"Vmax": 1.2, "Km": 2.5, "Ki": 1.5}.items():
        assert abs(fit.estimates[name] - true) < 3 * fit.stderr[name] < 0.5 * true


def test_the_extensions_do_what_their_page_says(run):
    names = run("docs/extending.md")
    model, data = names["model"], names["data"]
    plain, stubborn = je.fit(model, data), je.filter(names["wrong"], data)
    assert abs(names["fading"].mean["level"][-1] - 3) < abs(stubborn.mean["level"][-1] - 3) / 2
    assert abs(names["robust"].estimates["feed"] - 1.5) < 3 * names["robust"].stderr["feed"] < 0.2
    assert names["shrunk"].estimates["feed"] < plain.estimates["feed"] - plain.stderr["feed"]
    np.testing.assert_allclose(names["cautious"].stderr["k"], 2 * plain.stderr["k"], rtol=1e-3)


def test_no_example_goes_untested():
    pages = {p.name for p in ROOT.glob("docs/**/*.md") if "```python" in p.read_text("utf-8")}
    assert pages == set(re.findall(r'run\("docs/(.+?\.md)"', Path(__file__).read_text()))


def test_the_readmes_links_lead_somewhere():
    for target in re.findall(r"\]\((?!https:)([^)#]+)", (ROOT / "README.md").read_text("utf-8")):
        assert (ROOT / target).exists(), target


def test_the_manual_builds_and_its_reference_is_complete(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", str(tmp_path)]
    subprocess.run(command, cwd=ROOT, check=True)
    reference = (tmp_path / "reference.html").read_text("utf-8")
    for module in je, je.petab, je.signals, je.solvers:
        for name in set(module.__all__) - {"petab", "signals", "solvers"}:
            assert f'id="{module.__name__}.{name}"' in reference
