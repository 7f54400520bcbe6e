"""Files that earlier releases wrote must open whole. Never rewrite the files in this folder."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxest as je
from curves import LINE
from sensors import AFTER, BATCH, CULTURE, METHODS, SECOND_RELEASE, estimates
from support import Linear

HERE = Path(__file__).parent
TIME, Y = np.arange(5.0), np.array([1.0, 2.5, 2.9, 4.4, 5.0])
SYSTEM = Linear(
    *(np.array(x) for x in ([[0.9]], [1.0], [[2.0]], [0.5], [[0.04]], [[0.25]], [0.0], [1.0]))
)
DATA = je.Data(TIME, {"u": 0.5, "y": Y[:, None]})


def test_a_fit_of_version_1():
    fit, line = je.FitResult.load(HERE / "fit-1.json", LINE), stats.linregress(TIME, Y)
    assert_allclose([fit.model.params.a, fit.model.params.b], [line.intercept, line.slope])
    assert_allclose(list(fit.stderr.values()), [line.intercept_stderr, line.stderr])
    assert "5 measurements" in repr(fit)


def test_an_online_filter_of_version_1_still_takes_a_late_row():
    """It was saved after all rows but the one at time 3, with a window of 2."""
    online = je.Online.load(HERE / "online-1.json", SYSTEM.model())
    online.update(3.0, {"u": 0.5, "y": [Y[3]]})
    mean, cov, value = SYSTEM.posterior(DATA)
    assert_allclose(online.mean["x"], mean[-1])
    assert_allclose(online.cov, cov[-1])
    assert_allclose(online.log_likelihood, value)


@pytest.mark.parametrize("name", METHODS)
def test_an_online_drift_filter_of_version_1_goes_on_as_its_release_did(name):
    """The estimates are those that release b768fa2 gave on saving, and after each further row."""
    expected = json.loads((HERE / "online-1-estimates.json").read_text())[name]
    online = je.Online.load(HERE / f"online-1-{name}.json", CULTURE, method=METHODS[name])
    assert_allclose(estimates(online), expected[0], rtol=1e-14)
    assert_allclose([estimates(online.update(*row)) for row in AFTER], expected[1:], rtol=1e-9)


SECOND = HERE / "202524a"
SECOND_ESTIMATES = json.loads((SECOND / "estimates.json").read_text())


@pytest.mark.parametrize("name", SECOND_RELEASE)
def test_an_online_filter_of_the_second_release_goes_on_as_it_did(name):
    (model, method), expected = SECOND_RELEASE[name], SECOND_ESTIMATES[name]
    online = je.Online.load(SECOND / f"online-{name}.json", model, method=method)
    assert_allclose(estimates(online), expected[0], rtol=1e-12)
    assert_allclose([estimates(online.update(*row)) for row in AFTER], expected[1:], rtol=1e-7)


def test_a_joint_fit_of_the_second_release_keeps_its_table_and_its_predictions():
    fit, expected = je.FitResult.load(SECOND / "fit.json", BATCH), SECOND_ESTIMATES["fit"]
    assert_allclose(fit.to_frame(), expected["frame"], rtol=1e-12)
    found = fit.predict({"B": je.Data(np.arange(8))})
    assert_allclose([found.mean["X"], found.std["X"]], expected["prediction"], rtol=1e-9)
