"""The examples in the README and the manual run, and do what their text says."""

import re
import subprocess
import sys

import numpy as np
import pytest

import jaxest as je
from manual import BLOCK, ROOT, agree, pictures, run_here

pytestmark = pytest.mark.examples


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(page):
        """Its variables, once its printed results and pictures have been checked."""
        stored = (ROOT / page).read_text("utf-8")
        names, fresh = run_here(ROOT / page)
        for (*_, ours), (*_, theirs) in zip(*map(BLOCK.findall, (stored, fresh)), strict=True):
            assert agree(ours, theirs), f"{page} shows\n{ours}\nbut its example prints\n{theirs}"
        for name in pictures(stored):
            assert (tmp_path / name).exists()
            assert (ROOT / "docs/images" / name).exists()
        return names

    return run


def test_printed_results_may_differ_only_by_rounding():
    assert agree("k  0.25  1e-3\n-----", "k 0.26 2e-3")
    assert not any(agree("k 0.25, 3", other) for other in ("k 0.27, 3", "c 0.25, 3", "k 0.25, 4"))


def is_near(fit, truth):
    return all(abs(fit.estimates[name] - x) < 3 * fit.stderr[name] < x for name, x in truth.items())


def test_the_tutorial_finds_the_values_behind_its_files(run):
    names = run("docs/tutorial.md")
    assert is_near(names["fit"], {"mu_max": 0.35, "Y": 0.5, "a": 0.8, "b": 0.02})
    assert abs(names["online"].mean["X"] - 8.408) < 3 * names["online"].std["X"] < 0.3


def test_the_readme_recovers_its_plant(run):
    fit = run("README.md")["fit"]
    assert fit.converged
    for name, true in {"mu_max": 0.45, "measurement_noise.substrate": 0.1}.items():
        assert abs(fit.estimates[name] - true) < 3 * fit.stderr[name] < 0.3 * true


def test_a_campaign_is_fitted_and_its_sensor_finds_the_biomass(run):
    names = run("docs/soft-sensor.md")
    fit, online, truth = names["fit"], names["online"], names["truth"]
    for name, true in names["true"].items():
        assert abs(fit.estimates[name] - true) < 3 * fit.stderr[name] < true
    assert "Warning" not in repr(fit)
    assert abs(online.mean["X"] - truth.states["X"][84]) < 3 * online.std["X"] < 0.5
    assert online.health.ok


def test_the_pages_on_models_data_and_filters(run):
    run("docs/model.md")
    run("docs/data.md")
    names = run("docs/methods.md")
    assert abs(names["error"] / names["found"].std["A"][100] - 1) < 0.2


def test_the_pages_on_fits(run):
    assert is_near(run("docs/fitting.md")["fit"], {"k1": 0.9, "k2": 0.25})
    assert is_near(run("docs/uncertainty.md")["fit"], {"r": 0.5})
    assert run("docs/experiments.md")["best"].data.time[-1] == pytest.approx(2, abs=0.01)
    assert run("docs/gradients.md")["found"].success


def test_the_page_on_batches(run):
    for fit in run("docs/gpus-and-clusters.md")["fits"]:
        assert abs(fit.estimates["a"] - 0.8) < 4 * fit.stderr["a"]


def test_the_pages_on_campaigns_choices_and_networks(run):
    assert is_near(run("docs/campaigns.md")["fit"], {"r": 0.5, "K": 2, "variability.r": 0.15})
    assert je.compare(run("docs/choosing.md")["scores"]).to_frame().index[0][1] == "Haldane"
    assert run("docs/networks.md")["learned"] == pytest.approx(2 / 6.5, rel=0.15)


def test_the_page_for_users_of_other_tools_agrees_with_scipy(run):
    names = run("docs/coming-from.md")
    fit, covariance = names["fit"], names["covariance"]
    np.testing.assert_allclose(list(fit.estimates.values()), names["estimates"], rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


def test_the_petab_example_finds_the_values_behind_its_data(run):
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
    assert pages == set(
        re.findall(r'run\("docs/(.+?\.md)"', (ROOT / "tests/test_docs.py").read_text())
    )


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"])
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", (ROOT / page).read_text("utf-8")):
        assert (ROOT / target).exists(), target


def test_the_manual_builds_and_its_reference_is_complete(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", str(tmp_path)]
    subprocess.run(command, cwd=ROOT, check=True)
    reference = (tmp_path / "reference/api.html").read_text("utf-8")
    for module in je, je.petab, je.signals, je.solvers:
        for name in set(module.__all__) - {"petab", "signals", "solvers"}:
            assert f'id="{module.__name__}.{name}"' in reference
