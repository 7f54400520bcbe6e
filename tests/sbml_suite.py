"""Cases of the SBML Test Suite. As a program, it tallies the cases whose folders it is given."""

import collections
import gc
import sys
import warnings
from pathlib import Path

import jax
import libsbml
import numpy as np
import pandas as pd

import jaxest as je
from jaxest._petab.plain import model_of


def check(folder):
    """Raise `AssertionError` unless the results are the suite's, within its tolerances."""
    lines = next(folder.glob("*-settings.txt")).read_text().splitlines()
    settings = {k: v.strip() for k, _, v in (line.partition(":") for line in lines)}
    names, amounts, concentrations = (
        settings[key].replace(",", " ").split() for key in ("variables", "amount", "concentration")
    )
    document = libsbml.readSBML(str(path := max(folder.glob("*-sbml-l*.xml"))))
    flat = libsbml.ConversionProperties()
    flat.addOption("flatten comp", True)
    document.convert(flat)
    species = {own.getId(): own for own in document.getModel().getListOfSpecies()}
    volumes = [species[name].getCompartment() for name in names if name in species]
    with warnings.catch_warnings(action="ignore"):
        model = model_of(path, list(dict.fromkeys(names + volumes)))
    right = pd.read_csv(next(folder.glob("*-results.csv")), skipinitialspace=True).astype(float)
    start, length = float(settings["start"]), float(settings["duration"])
    time = start + length * np.arange(len(right)) / (len(right) - 1)
    found = je.simulate(model, je.Data(time, t0=0.0)).outputs
    for name, column in zip(names, right.to_numpy().T[1:], strict=True):
        values = np.asarray(found[name])
        if name in species:
            is_amount = species[name].getHasOnlySubstanceUnits()
            power = (name in amounts and not is_amount) - (name in concentrations and is_amount)
            values = values * np.asarray(found[species[name].getCompartment()]) ** power
        tolerances = float(settings["relative"]), float(settings["absolute"])
        np.testing.assert_allclose(values, column, *tolerances, err_msg=name)


if __name__ == "__main__":
    tally = collections.Counter()
    for count, folder in enumerate(map(Path, sys.argv[1:])):
        try:
            outcome = check(folder) or "passed"
        except (je.InputError, je.NumericalError) as error:
            outcome = f"refused: {error}"
        except AssertionError as error:
            outcome = f"WRONG: {' '.join(str(error).split())}"
        print(folder.name, outcome[:300], flush=True)
        tally[outcome.partition(":")[0]] += 1
        if count % 20 == 0:  # Each executable holds memory maps, of which there are only so many.
            jax.clear_caches()
            gc.collect()
    print(dict(tally))
