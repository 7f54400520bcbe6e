"""Models without states, against SciPy's `curve_fit` and closed forms."""

import functools
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxest as je
from jaxest._cli import main

SCRIPT = """
import jaxest as je

model = je.Model(
    observe=lambda t, x, u, p: {"q": p.top * u.c / (p.half + u.c)},
    params={"top": je.Param(1.0, lower=0), "half": je.Param(1.0, lower=0)},
    inputs=["c"],
)
"""
exec(SCRIPT, NAMES := {})
ISOTHERM = NAMES["model"]


def langmuir(c, top, half):
    return top * c / (half + c)


RANDOM = np.random.default_rng(0)
C = RANDOM.uniform(0.1, 10, 30)
TABLE = pd.DataFrame({"c": C, "q": langmuir(C, 5, 1.2) + RANDOM.normal(0, 0.1, 30)})
DATA = je.Data.from_frame(TABLE)
VALUES, COV = optimize.curve_fit(langmuir, C, TABLE["q"])


@functools.cache
def fitted():
    return je.fit(ISOTHERM, DATA)


def test_a_curve_without_noise_is_fitted_by_least_squares():
    assert_allclose(list(fitted().estimates.values()), VALUES, rtol=1e-6)
    assert_allclose(fitted().covariance, COV, rtol=1e-4)
    assert "without states" in repr(ISOTHERM)


def test_its_likelihood_is_that_of_independent_errors():
    noisy = ISOTHERM.replace(measurement_noise={"q": 0.3})
    expected = stats.norm.logpdf(TABLE["q"], langmuir(C, 1, 1), 0.3).sum()
    assert_allclose(je.log_likelihood(noisy, DATA), expected)


def test_the_variable_may_have_been_taken_for_the_time(tmp_path):
    TABLE.sort_values("c").to_csv(tmp_path / "rising.csv", index=False)
    TABLE.to_csv(tmp_path / "mixed.csv", index=False)
    sets = [
        je.read(tmp_path / "rising.csv", time="c"),
        je.read(tmp_path / "mixed.csv", period=1),
        je.Data.from_frame(TABLE.sort_values("c"), time="c")[:],
    ]
    assert_allclose(je.fit_each(ISOTHERM, sets).to_frame()[["top", "half"]], [VALUES] * 3, 1e-6)
    TABLE.sort_values("c").rename(columns={"c": "C"}).to_csv(tmp_path / "other.csv", index=False)
    with pytest.raises(je.InputError, match="no column for the model's input 'c'"):
        je.fit(ISOTHERM, je.read(tmp_path / "other.csv", time="C"))


def test_bands_are_those_of_the_delta_method_at_values_in_any_order():
    at = np.array([12.0, 0.5, 3.0])
    slopes = np.c_[langmuir(at, 1, VALUES[1]), -langmuir(at, *VALUES) / (VALUES[1] + at)]
    found = fitted().predict(at)
    assert_allclose(found.to_frame()["c"], at)
    assert_allclose(found.outputs.mean["q"], langmuir(at, *VALUES), rtol=1e-6)
    assert_allclose(found.outputs.std["q"], np.sqrt(np.diag(slopes @ COV @ slopes.T)), rtol=1e-3)
    assert_allclose(found.plot().axes[0].lines[0].get_xdata(), np.sort(at))


def test_a_fit_is_drawn_along_the_variable():
    above, below = fitted().plot().axes
    line, points = (np.array(own.get_data()) for own in above.lines)
    assert below.get_xlabel() == "c"
    assert np.all(np.diff(line[0]) >= 0)
    assert_allclose(line[1], langmuir(line[0], *VALUES), rtol=1e-6)
    assert_allclose(points.T, TABLE.sort_values("c"))


@pytest.mark.parametrize(("blank", "scale"), [([], "log"), ([0], "symlog")])
def test_a_dilution_series_is_spread_out(blank, scale):
    c = np.r_[blank, 1e-3 * 3.0 ** np.arange(10)]
    data = je.Data(np.arange(len(c)), {"c": c, "q": langmuir(c, 5, 0.1)})
    assert [axes.get_xscale() for axes in je.fit(ISOTHERM, data).plot().axes] == [scale] * 2


def test_a_wrong_shape_is_noticed_in_any_order_of_rows():
    bent = TABLE.assign(q=TABLE["q"] + 0.6 * np.sin(C))
    summaries = [
        repr(je.fit(ISOTHERM, je.Data.from_frame(own.reset_index(drop=True))))
        for own in (bent, bent.sort_values("c"))
    ]
    assert "wrong shape" in " ".join(summaries[0].split())
    assert summaries[0] == summaries[1]


def test_what_follows_a_fit():
    sds, reach = np.sqrt(np.diag(COV)), stats.t.ppf(0.975, 28)
    assert_allclose(
        fitted().profile("top").interval, VALUES[0] + reach * sds[0] * np.r_[-1, 1], 1e-3
    )
    assert_allclose(fitted().bootstrap(200).stderr["half"], sds[1], rtol=0.15)


@pytest.mark.slow
def test_the_posterior_is_students_t():
    draws = fitted().sample(500).draws["half"]
    assert_allclose(np.std(draws), np.sqrt(COV[1, 1] * 28 / 26), rtol=0.1)


def test_the_best_design_is_the_textbooks():
    model = fitted().model.replace(measurement_noise={"q": 0.1})
    best = je.design(model, DATA[:2], vary={"c": (0, 10)})
    assert_allclose(np.sort(best.data["c"]), [10 * VALUES[1] / (10 + 2 * VALUES[1]), 10], rtol=0.01)
    assert best.plot().axes[0].get_xlabel() == "c"


def test_a_curve_in_two_variables_needs_both():
    plane = je.Model(
        observe=lambda t, x, u, p: {"y": p.a * u.c + p.b * t},
        params={"a": je.Param(1.0), "b": je.Param(1.0)},
        inputs=["c"],
    )
    design, y = np.c_[C, np.arange(30)], TABLE["q"].to_numpy()
    fit = je.fit(plane, je.Data(np.arange(30), {"c": C, "y": y}))
    assert_allclose(list(fit.estimates.values()), np.linalg.lstsq(design, y)[0], rtol=1e-6)
    assert fit.plot().axes[0].lines[0].get_linestyle() == "None"
    with pytest.raises(je.InputError, match="'time', 'c'"):
        fit.predict([1.0])


def test_a_parameter_of_a_curve_can_be_followed():
    line = je.Model(
        observe=lambda t, x, u, p: {"q": p.a * u.c},
        params={"a": 0.0},
        inputs=["c"],
        measurement_noise={"q": 0.5},
    )
    expected = C @ TABLE["q"] / (C @ C + 0.25)
    assert_allclose(je.filter(je.track(line, "a", sd=1.0), DATA).mean["a"][-1], expected)
    assert_allclose(
        je.filter(line, DATA, method=je.RPE({"a": 1})).parameters.mean["a"][-1], expected
    )


def test_the_command_line_needs_no_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(SCRIPT)
    TABLE[:20].to_csv("points.csv", index=False)
    TABLE[20:].to_csv("more.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "model.py", "points.csv", "more.csv", "--out", "out"])
    assert_allclose(pd.read_csv("out/fit.csv")["estimate"], VALUES, rtol=1e-6)
    assert "no bands" not in (tmp_path / "out/report.html").read_text("utf-8")
