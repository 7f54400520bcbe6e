"""Mixed effects: whether their intervals hold, what they cost, and what a soft sensor gains."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxest as je
from benchmarks.harness import first_call, seconds, table, verdict

HOURS = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
TYPICAL = {"ka": 1.5, "cl": 2.8, "v": 32.0}
SUBJECT = je.Model(
    drift=lambda t, x, u, p: {"gut": -p.ka * x.gut, "body": p.ka * x.gut - p.cl / p.v * x.body},
    observe=lambda t, x, u, p: {"conc": x.body / p.v},
    initial={"gut": 0.0, "body": 0.0},
    events={"dose": lambda t, x, u, p: {"gut": x.gut + u.dose}},
    params={name: je.Param(value, lower=0) for name, value in TYPICAL.items()},
    measurement_noise={"conc": je.Param(0.5)},
    variability={"ka": je.Param(0.5), "cl": je.Param(0.3), "v": je.Param(0.2)},
)
GUESS = SUBJECT.with_values({"ka": 1, "cl": 2, "v": 40, "measurement_noise.conc": 1}).with_values(
    {f"variability.{name}": 0.3 for name in TYPICAL}
)
DOSE = {"dose": np.where(HOURS == 0, 320, np.nan)}


def subjects(count: int, seed: int) -> list[je.Data]:
    """From the closed form, so that nothing of jaxest's makes the data."""
    random = np.random.default_rng(seed)
    spread = np.exp(random.normal(0, [[[0.5]], [[0.3]], [[0.2]]], (3, count, 1)))
    ka, cl, v = np.reshape(list(TYPICAL.values()), (3, 1, 1)) * spread
    conc = 320 * ka / (v * ka - cl) * (np.exp(-cl / v * HOURS) - np.exp(-ka * HOURS))
    conc = np.where(HOURS > 0, random.normal(conc, 0.5), np.nan)
    return [je.Data(HOURS, DOSE | {"conc": own}) for own in conc]


def coverage() -> None:
    models = {"Mixed effects": GUESS, "Pooled": GUESS.replace(variability=None)}
    shares: dict[str, list[Any]] = {name: [] for name in models}
    warnings.simplefilter("ignore", RuntimeWarning)
    for seed in range(200):
        runs = subjects(40, seed)
        new = np.array([run["conc"][1:] for run in runs[20:]])
        for name, model in models.items():
            fit = je.fit(model, runs[:20])
            ends = fit.intervals()
            lower, upper = fit.predict(je.Data(HOURS, DOSE))._bands.outer[:, 1:, 0]
            holds = [ends[key][0] < value < ends[key][1] for key, value in TYPICAL.items()]
            shares[name].append([*holds, np.mean((lower < new) & (new < upper)), fit.converged])
    rows = []
    for name, own in shares.items():
        percent = 100 * np.mean(own, axis=0, dtype=float)
        outcome = verdict("91 to 98", np.all((percent[:4] >= 91) & (percent[:4] <= 98)))
        rows.append((name, *percent, outcome if name != "Pooled" else ""))
    header = "", *TYPICAL, "A new run's measurements", "Converged", "Target"
    table("200 campaigns of 20 runs: what the 95 % intervals hold, in %", header, rows)


def _whole(runs: list[je.Data]) -> je.FitResult:
    repr(fit := je.fit(GUESS, runs))
    return fit


def scaling() -> None:
    rows = []
    for count in 100, 1000:
        runs = subjects(count, 0)
        first, fit, memory = first_call(lambda runs=runs: _whole(runs))  # type: ignore[misc]
        again = seconds(lambda runs=runs: _whole(runs))[0]  # type: ignore[misc]
        rows.append((count, first, again, first - again, memory, len(fit.history) - 1))
    header = "Runs", "First, s", "Again, s", "Compile, s", "Peak MB added", "Steps"
    table("A fit with its summary, by the number of runs", header, rows)


_FOCEI = """
suppressMessages(library(nlmixr2))
subject <- function() {
  ini({ tka <- 0; tcl <- log(2); tv <- log(40); eka ~ 0.09; ecl ~ 0.09; ev ~ 0.09; noise <- 1 })
  model({
    ka <- exp(tka + eka); cl <- exp(tcl + ecl); v <- exp(tv + ev)
    d/dt(gut) <- -ka * gut
    d/dt(body) <- ka * gut - cl / v * body
    conc <- body / v
    conc ~ add(noise)
  })
}
rows <- read.csv("rows.csv")
timed <- function() {
  control <- foceiControl(print = 0, calcTables = FALSE)
  took <- system.time(fit <- nlmixr2(subject, rows, "focei", control))[["elapsed"]]
  c(took, -(fit$objective + sum(rows$EVID == 0) * log(2 * pi)) / 2, exp(fit$theta[1:3]))
}
write.csv(rbind(timed(), timed()), "found.csv", row.names = FALSE)
"""


def against_nlmixr2() -> None:
    if not shutil.which("Rscript"):
        return print("\nThe comparison with nlmixr2 needs R with that package, and a compiler.")
    runs = subjects(100, 0)
    alone, fit = seconds(lambda: je.fit(GUESS, runs))
    first, again = alone + seconds(fit.__repr__)[0], seconds(lambda: _whole(runs))[0]
    frames = (
        pd.DataFrame({"ID": 1 + at, "TIME": HOURS, "DV": run["conc"], "AMT": DOSE["dose"]})
        for at, run in enumerate(runs)
    )
    with tempfile.TemporaryDirectory() as folder:
        rows = pd.concat(frames)
        rows.assign(EVID=1 * (rows.TIME == 0)).fillna(0).to_csv(
            Path(folder, "rows.csv"), index=False
        )
        Path(folder, "fit.R").write_text(_FOCEI)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, capture_output=True)
        peer = pd.read_csv(Path(folder, "found.csv")).to_numpy()
    ours = f"{fit.log_likelihood:.2f}", *(fit.estimates[name] for name in TYPICAL)
    ratio = peer[0, 0] / first
    theirs = *peer[:, 0], f"{peer[0, 1]:.2f}", *peer[0, 2:], ratio, verdict("5", ratio >= 5)
    header = "", "First, s", "Again, s", "Log-likelihood", *TYPICAL, "jaxest is faster by", "Target"
    lines = (
        ("jaxest", first, again, *ours, "", ""),
        ("Until its estimates alone", alone, *[""] * 7),
        ("nlmixr2, FOCEi", *theirs),
    )
    return table("100 subjects, with standard errors", header, lines)


def _rates(x: Any, p: Any) -> tuple[Any, Any]:
    """Of growth and of uptake."""
    mu = p.mu_max * x.S / (0.5 + x.S + p.inhibition * x.S**2)
    return mu * x.X, (mu / p.Y + p.upkeep * x.S / (0.05 + x.S)) * x.X


def _fed_batch(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    (growth, uptake), dilution = _rates(x, p), u.feed / x.V
    return {"X": growth - dilution * x.X, "S": dilution * (200 - x.S) - uptake, "V": u.feed}


def _off_gas(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    growth, uptake = _rates(x, p)
    return {"CO2": x.V * (uptake - 1.2 * growth), "X": x.X}


CULTURE = je.Model(
    drift=_fed_batch,
    observe=_off_gas,
    initial={"X": je.Param(1.0, lower=0), "S": 10.0, "V": 1.0},
    inputs=["feed"],
    params={
        "mu_max": je.Param(0.35, lower=0),
        "Y": je.Param(0.5, lower=0, upper=1),
        "inhibition": 0.0,
        "upkeep": 0.0,
    },
    bounds={"S": (0, None)},
    measurement_noise={"CO2": je.Param(0.05), "X": je.Param(0.3)},
    variability={"mu_max": je.Param(0.12), "Y": je.Param(0.25), "initial.X": je.Param(0.2)},
)


def soft_sensor() -> None:
    time = np.arange(0, 14.1, 0.25)
    plan = je.Data(time, {"feed": np.where(time < 5, 0.0, 0.02)})
    plants = {
        "Right": {},
        "Without the plant's inhibition and upkeep": {"inhibition": 0.03, "upkeep": 0.04},
    }
    warnings.simplefilter("ignore", RuntimeWarning)
    rows = []
    for name, unknown in plants.items():
        truths = [je.simulate(CULTURE.with_values(unknown), plan, key=key) for key in range(60)]
        columns = [{"feed": plan["feed"], "CO2": own.outputs["CO2"]} for own in truths]
        assays = (np.where(time % 2 == 0, own.outputs["X"], np.nan) for own in truths)
        runs = [je.Data(time, own | {"X": x}) for own, x in zip(columns[:20], assays, strict=False)]
        mixed = je.fit(CULTURE, runs).model
        pooled = je.fit(CULTURE.replace(variability=None), runs).model
        vague = mixed.replace(
            variability=None, initial={"X": je.Normal(1.0, 0.5), "S": 10.0, "V": 1.0}
        )
        for key in "mu_max", "Y":
            vague = je.track(vague, key, sd=float(mixed.params[key]) / 2)
        sensors = {"The campaign's spread": mixed, "Pooled": pooled, "A vague track": vague}
        for sensor, model in sensors.items():
            found = [je.filter(model, je.Data(time, own), throw=False) for own in columns[20:]]
            errors = np.array(
                [f.mean["X"] - t.states["X"] for f, t in zip(found, truths[20:], strict=True)]
            )
            inside = np.abs(errors) <= 1.96 * np.array([f.std["X"] for f in found])
            failed = int(np.isnan(errors).any(axis=1).sum())
            rows.append((name, sensor, np.sqrt(np.nanmean(errors**2)), 100 * inside.mean(), failed))
    header = (
        "The model",
        "The sensor starts from",
        "RMSE of the biomass",
        "In its 95 % band, %",
        "Failed",
    )
    table("A soft sensor from CO2 alone, on 40 new runs after a campaign of 20", header, rows)
