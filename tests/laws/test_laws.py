"""A fixed sample of the laws. `search.py` draws others for as long as it is asked to."""

import itertools
import subprocess
import sys

import pytest

import search
from cases import FEATURES
from laws import LAWS, Law
from search import Trial, sample

SAMPLE = sample()


@pytest.mark.laws
@pytest.mark.parametrize("trial", SAMPLE, ids=lambda trial: f"{trial.law}-{trial.method}")
def test_a_law_holds(trial):
    if error := trial.failure():
        print(trial.shrunk(error).report())
        raise error


def test_each_pair_of_features_meets_in_the_sample():
    met = {pair for trial in SAMPLE for pair in itertools.combinations(trial.features, 2)}
    assert met == set(itertools.combinations(FEATURES, 2))


@pytest.mark.laws
def test_the_search_runs_as_a_program():
    command = [sys.executable, "-E", search.__file__, "0", "0"]  # Without the tests' settings.
    printed = subprocess.check_output(command, text=True)
    assert printed.endswith("1 passed, 0 failed\n")


def test_a_failure_shrinks_to_a_script_that_runs(monkeypatch):
    def fragile(case, method):
        """Breaks where two features meet."""
        assert not {"delay", "settle"} <= case.features

    monkeypatch.setitem(LAWS, "fragile", Law(fragile, ("EKF",), frozenset()))
    trial = Trial("fragile", "EKF", 1, FEATURES)
    small = trial.shrunk(trial.failure())
    exec(small.report(), names := {})
    assert (small.features, len(names["data"])) == (("settle", "delay"), 5)
    assert names["model"].state_names == ("a", "b")
