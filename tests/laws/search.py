"""A search for cases that break a law: `python tests/laws/search.py MINUTES [FIRST SEED]`."""

import argparse
import gc
import itertools
import sys
import time
import traceback
from typing import NamedTuple

import jax
import numpy as np
import pytest

from cases import FEATURES, Case
from laws import LAWS, as_users

COMBINATIONS = [(name, method) for name, law in LAWS.items() for method in law.methods]


class Trial(NamedTuple):
    law: str
    method: str
    seed: int
    features: tuple
    rows: int = 10

    @property
    def case(self):
        return Case(self.seed, frozenset(self.features), self.rows)

    def run(self):
        with as_users():
            LAWS[self.law].check(self.case, self.method)

    def failure(self):
        try:
            self.run()
        except (Exception, pytest.fail.Exception) as error:
            return error
        return None

    def shrunk(self, error):
        """With as few features and rows as still fail in the same way."""
        best = self
        for feature in self.features:
            fewer = best._replace(features=tuple(f for f in best.features if f != feature))
            best = fewer if type(fewer.failure()) is type(error) else best
        shorter = (best._replace(rows=rows) for rows in (5, 7))
        return next((own for own in shorter if type(own.failure()) is type(error)), best)

    def report(self):
        return (
            f"# {LAWS[self.law].check.__doc__}\n# To repeat: {self!r}.run()\n{self.case.script()}"
        )


def drawn(seed):
    """Laws and methods take turns, and each feature is there by chance."""
    random, (law, method) = np.random.default_rng(seed), COMBINATIONS[11 * seed % len(COMBINATIONS)]
    share = random.uniform(0.2, 0.6)
    return Trial(
        law, method, seed, tuple(f for f in LAWS[law].features(method) if random.uniform() < share)
    )


def sample():
    """Every law with each of its methods, and every pair of features in some trial."""
    unmet, trials = set(itertools.combinations(FEATURES, 2)), []
    while unmet or len(trials) < len(COMBINATIONS):
        seed = len(trials)
        law, method = COMBINATIONS[seed] if seed < len(COMBINATIONS) else ("fitting", "likelihood")
        random, allowed = np.random.default_rng(seed), LAWS[law].features(method)
        count = 9 if law == "fitting" else 5
        choices = [
            tuple(f for f in allowed if f in own)
            for own in (random.permutation(allowed)[:count] for _ in range(200))
        ]
        features = max(
            choices, key=lambda own: len(unmet.intersection(itertools.combinations(own, 2)))
        )
        unmet -= set(itertools.combinations(features, 2))
        trials.append(Trial(law, method, seed, features))
    return trials


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minutes", type=float)
    parser.add_argument("seed", type=int, nargs="?", default=int(time.time()) % 10**7)
    parser.add_argument("--whole", action="store_true", help="Do not shrink the failures.")
    options, failures, began = parser.parse_args(), 0, time.monotonic()
    for count, trial in enumerate(map(drawn, itertools.count(options.seed)), 1):
        started, error = time.monotonic(), trial.failure()
        print(
            "FAILED" if error else "passed",
            f"{time.monotonic() - started:3.0f} s",
            trial,
            flush=True,
        )
        if error:
            failures += 1
            print("".join(traceback.format_exception(error, limit=2)), flush=True)
            print("" if options.whole else trial.shrunk(error).report(), flush=True)
        if count % 5 == 0:  # Each executable holds memory maps, of which there are only so many.
            jax.clear_caches()
            gc.collect()
        if time.monotonic() - began > 60 * options.minutes:
            break
    print(f"{count - failures} passed, {failures} failed")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
