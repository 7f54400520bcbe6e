"""A saved fit, given its data, does what a fresh one does."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from sensors import BATCH, BATCHES

OBJECTIVES = [
    je.Likelihood(),
    *(
        pytest.param(objective, marks=pytest.mark.slow)
        for objective in (
            je.LeastSquares(errors=je.Relative(floor=0.1)),
            je.Likelihood(je.UKF(alpha=0.5), errors=(je.Logarithmic(), je.StudentT(5))),
            je.Likelihood(je.EnKF(10, key=4, integrator=je.Integrator(scale={"X": 2.0}))),
        )
    ),
]


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_it_is_profiled_as_before(objective, tmp_path):
    (fit := je.fit(BATCH, BATCHES, objective=objective)).save(tmp_path / "fit.json")
    loaded = je.FitResult.load(tmp_path / "fit.json", BATCH, dict(reversed(BATCHES.items())))
    assert repr(loaded) == repr(fit)
    assert_allclose(loaded.profile("gain").interval, fit.profile("gain").interval, rtol=1e-4)
    other = BATCHES | {"B": BATCHES["A"]}
    for data, words in (other, "not those that were fitted"), ({"A": other["A"]}, "has the runs"):
        with pytest.raises(je.InputError, match=words):
            je.FitResult.load(tmp_path / "fit.json", BATCH, data)


@pytest.mark.slow
def test_a_file_of_the_second_release_is_sampled_and_bootstrapped():
    path = Path(__file__).parents[1] / "stored/202524a/fit.json"
    fit = je.FitResult.load(path, BATCH, BATCHES)
    # With 12 values, 3 means and a flat prior on the noise, the variance is 12 / 6 times as large.
    assert_allclose(np.std(fit.sample(2000).draws["gain"]), 2**0.5 * fit.stderr["gain"], rtol=0.1)
    assert_allclose(fit.bootstrap(200).stderr["gain"], fit.stderr["gain"], rtol=0.2)


@pytest.mark.slow
def test_an_objective_of_ones_own_is_given_again(tmp_path):
    def own(model, data):
        return -2 * je.log_likelihood(model, data)

    je.fit(BATCH, BATCHES, objective=own).save(path := tmp_path / "fit.json")
    with pytest.raises(je.InputError, match="pass it as objective="):
        je.FitResult.load(path, BATCH, BATCHES)
    lower, upper = je.FitResult.load(path, BATCH, BATCHES, objective=own).profile("gain").interval
    assert lower < 1.2 < upper
    stored = json.loads(path.read_text())
    path.write_text(json.dumps(stored | {"recipes": {"objective": {"kind": "eval"}}}))
    with pytest.raises(je.InputError, match="damaged"):
        je.FitResult.load(path, BATCH, BATCHES)
