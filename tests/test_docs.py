"""The examples in the README and the manual run, and do what their text says."""

import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(page):
        names = {}
        for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S):
            exec(block, names)
        return names

    return run


def test_the_readme_recovers_its_plant(run):
    fit = run("README.md")["fit"]
    assert fit.converged
    for name, true in {"mu_max": 0.45, "measurement_noise.substrate": 0.1}.items():
        assert abs(fit.estimates[name] - true) < 3 * fit.stderr[name] < 0.3 * true


def test_the_soft_sensor_finds_the_biomass(run):
    names = run("docs/soft-sensor.md")
    fit, online = names["fit"], names["online"]
    assert np.isfinite(names["data"]["biomass"]).sum() == 5
    np.testing.assert_allclose([fit.estimates["mu_max"], fit.estimates["Y"]], [0.32, 0.5], 0.02)
    assert abs(online.mean["X"] - names["truth"].states["X"][-1]) < 3 * online.std["X"] < 0.5
    assert names["resumed"].mean["X"] == online.mean["X"]


@pytest.mark.slow
def test_the_shorter_examples(run):
    assert np.isfinite(run("docs/model.md")["slope"])
    assert len(run("docs/data.md")["data"]) == 3
    assert run("docs/fitting.md")["fit"].converged


def test_links_lead_somewhere():
    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
