"""The laws: two ways to say one thing give one answer. Each takes a case and a method's name."""

import contextlib
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import exported
import jaxest as je
import reference
from cases import DT, FEATURES, SPELLINGS

METHODS = {
    "EKF": je.EKF(),
    "UKF": je.UKF(),
    "MHE": je.MHE(3),
    "EnKF": je.EnKF(200),
    "particles": je.ParticleFilter(2000, integrator=je.Integrator(steps=3)),
    "RPE": je.RPE({"c": 0.2}),
    "Luenberger": je.Luenberger(0.3 * np.eye(2)),
}
GAUSSIAN, RANDOM = ("EKF", "UKF", "MHE"), ("EnKF", "particles")
OPTIMISERS = {"Gauss-Newton": je.GaussNewton(), "shooting": je.MultipleShooting()}
OF_FITS = {"errors", "prior", "per_run", "runs"}


class Law(NamedTuple):
    check: Callable
    methods: tuple
    without: frozenset
    """The features that mean nothing to it."""

    def features(self, method):
        """Those that it takes with a method. The rest are refused, or have no counterpart."""
        refused = set() if method in ("EKF", "UKF", "likelihood", *OPTIMISERS) else {"censoring"}
        refused |= {
            "RPE": {"track", "variability"},
            **{name: {"variability"} for name in OPTIMISERS},
            "Luenberger": {"track"},
            "EM": {"prior", "autocorrelated", "variability"},
        }.get(method, set())
        refused |= {"track", "noise", "variability"} if "squares" in method else set()
        return [name for name in FEATURES if name not in self.without | refused]


LAWS = {}


def law(*methods, without=OF_FITS):
    def register(check):
        LAWS[check.__name__] = Law(check, methods, frozenset(without))
        return check

    return register


def chosen(case, method, key=0, steps=3):
    """Adaptive random paths take a hundred steps a row beside a bound."""
    if method == "particles":
        return je.ParticleFilter(2000, integrator=je.Integrator(steps=steps))
    if method == "EnKF":
        is_fixed = case.features & {"bounds", "algebraic"}
        return je.EnKF(200, integrator=je.Integrator(steps=steps if is_fixed else None), key=key)
    return je.RPE({"c": 0.2 * case.units[0]}) if method == "RPE" else METHODS[method]


def moments(case, result):
    return np.stack([case.states(result.mean), case.states(result.std)])


def same(found, expected, what):
    """To within what the default integrator's errors add up to."""
    assert_allclose(found, expected, rtol=1e-3, atol=2e-4, err_msg=what)


def close(method, found, expected, what, count=200):
    if method not in RANDOM:
        return same(found, expected, what)
    mean, sd = expected
    assert np.all(np.abs(found - [mean, sd]) <= 8 * sd / np.sqrt(count) + 2e-3), what


def agree(case, method, result, expected, what):
    count = np.asarray(result.ess).min() if method == "particles" else 200
    close(method, moments(case, result), expected, what, count)


def measured(case, run=0):
    """A table whose measurements come from the model, or from its linear twin."""
    table = reference.drawn(case, case.table(run), case.draw(f"measured {run}"))
    return case.censored(table)


def with_noise(case, method):
    """Members without process noise wear down to a few."""
    return case.but(add=["noise"]) if method in RANDOM else case


def rows_of(table, rows):
    return {name: values[rows] for name, values in table.items()}


@law(*GAUSSIAN, *RANDOM)
def exactness(case, method):
    """Every verb against the joint Gaussian, in which each feature is written out by hand."""
    case, options = with_noise(case, method).but(is_linear=True), {"method": chosen(case, method)}
    data, expected = case.data(table := measured(case)), reference.solved(case, table)
    run = je.simulate(case.model, data)
    same(case.states(run.states), expected.simulated, "simulate")
    found = je.filter(case.model, data, **options)
    agree(case, method, found, expected.filtered, "filter")
    for named in (run.states, found.mean) if "algebraic" in case else ():
        assert_allclose(named["free"], reference.free_ligand(case.states(named)[:, 0]), rtol=1e-6)
    if method in GAUSSIAN:
        value = je.log_likelihood(case.model, data, **options)
        assert_allclose(value, expected.log_likelihood, atol=5e-3)
        agree(case, method, je.smooth(case.model, data, **options), expected.smoothed, "smooth")


class Refactored(je.EKF):
    """A user's method, which gives each covariance another factor."""

    def predict(self, system, belief, interval):
        factor = jax.numpy.hstack([0.6 * belief.factor, 0.8 * belief.factor])
        return super().predict(system, belief.replace(factor=factor), interval)


@law("EKF")
def extension(case, method):
    """A user's method, and the loss by it, against the joint Gaussian."""
    case = case.but(is_linear=True)
    data, expected = case.data(table := measured(case)), reference.solved(case, table)
    own = Refactored() if case.model._structure.random else je.EKF()
    agree(case, method, je.filter(case.model, data, method=own), expected.filtered, "filter")
    assert_allclose(je.Likelihood(own).loss(case.model, data), -expected.log_likelihood, atol=5e-3)


@law("RPE")
def adaptation(case, method):
    """A parameter that enters linearly is learnt as a state would be."""
    case = case.but(is_linear=True)
    table = measured(case.but(add=["track"]))
    found = je.filter(case.model, case.data(table), method=chosen(case, method))
    mean, sd = reference.solved(case.but(add=["track"]), table).filtered
    same([found.parameters.mean["c"], found.parameters.std["c"]], [mean[:, 2], sd[:, 2]], "c")
    same(case.states(found.mean), mean[:, :2], "states")


def minus_log_posterior(case, tables, labels, values, has_errors):
    numbers, total = dict(zip(labels, values, strict=True)), 0.0
    for name, table in tables.items():
        own = {label.removesuffix(f"[{name}]"): value for label, value in numbers.items()}
        total -= reference.solved(case, table, **own).log_likelihood
        exact = np.c_[np.where(table.get("below", False), np.nan, table["y"]), table["w"]]
        total += np.nansum(exact) * has_errors
    score = (numbers["k"] - 0.8 * case.numbers["k"]) / 0.05
    return total + ("prior" in case) * (score**2 + np.log(2 * np.pi * 0.05**2)) / 2


def derivatives_of(function, point, steps):
    moves = np.diag(steps)
    slopes = np.array([function(point + h) - function(point - h) for h in moves]) / (2 * steps)
    bends = [
        [
            sum(i * j * function(point + i * g + j * h) for i in (1, -1) for j in (1, -1))
            for g in moves
        ]
        for h in moves
    ]
    return slopes, np.array(bends) / (4 * np.outer(steps, steps))


@law("likelihood", "squares", "guessed squares", *OPTIMISERS, without=())
def fitting(case, method):
    """A fit ends at the optimum of the loss by hand, with its curvature, from any guess."""
    case = case.but(is_linear=True, free=("k", "c"))
    tables = {name: measured(case, run) for run, name in enumerate("AB"[: 1 + ("runs" in case)])}
    model, runs = case.model, {name: case.data(table) for name, table in tables.items()}
    errors = {"errors": je.Logarithmic() if "errors" in case else None}
    objective = je.LeastSquares(**errors) if "squares" in method else je.Likelihood(**errors)
    options = {"objective": objective, "optimizer": OPTIMISERS.get(method)}
    is_guessed = method == "guessed squares" and not case.features & {
        "correlated",
        "autocorrelated",
    }
    if is_guessed:
        model = model.replace(measurement_noise={"y": je.Param(0.01), "w": je.Param(0.015)})
    if is_guessed and "prior" in case:
        with pytest.raises(je.InputError, match="A prior is weighed"):
            je.fit(model, runs, objective=objective)
        return
    fit = je.fit(model.with_values({"k": 2.0}), runs, **options)
    frame = fit.to_frame()
    estimates, stderr = frame["estimate"].to_numpy(), frame["stderr"].to_numpy()

    def loss(values):
        return minus_log_posterior(case, tables, frame.index, values, "errors" in case)

    slopes, bends = derivatives_of(loss, estimates, np.full(len(frame), 1e-3))
    assert fit.converged
    if not (inside := np.isfinite(stderr)).all():  # A few rows may well put `k` on its bound.
        assert np.all(slopes[~inside] > 0), "not pressed against the bound"
        return assert_allclose(slopes[inside] / np.sqrt(np.diag(bends)[inside]), 0, atol=0.01)
    sds = np.sqrt(np.diag(np.linalg.inv(bends)))
    assert np.all(np.abs(np.linalg.solve(bends, slopes)) < 0.01 * sds), "not at the optimum"
    if "squares" not in method:
        assert_allclose(fit.loss, loss(estimates), atol=5e-3)
        assert_allclose(stderr, sds, rtol=0.01)
    else:  # Gauss and Newton's curvature is not the exact one, nor are a few residuals the noise.
        assert_allclose(np.log(stderr / sds), 0, atol=1.2 if is_guessed else 0.2)
    other = je.fit(model.with_values({"k": 0.1}), runs, **options).to_frame()
    assert np.all(np.abs(other["estimate"] - estimates) < 0.01 * sds), "depends on the guess"
    own = {label.removesuffix("[A]"): value for label, value in frame["estimate"].items()}
    expected = reference.solved(case, tables["A"], **own).smoothed[0]
    same(case.states(fit.predict({"A": runs["A"]}).mean), expected, "predict")
    if "per_run" in case:
        with pytest.raises(je.InputError, match="new run"):
            fit.predict([(model.with_values({"k": 2.0}), case.data(case.censored(case.table(2))))])


def _objective(case, method):
    kind = je.LeastSquares if "squares" in method else je.Likelihood
    return kind(errors=je.Logarithmic() if "errors" in case else None)


def _fitted_alone(model, data, objective):
    with warnings.catch_warnings(action="ignore"):
        fit = je.fit(model, data, objective=objective)
    return np.array([list(fit.estimates.values()), list(fit.stderr.values())])


@law("likelihood", "squares", without={"runs", "per_run"})
def batches(case, method):
    """Hundreds of fits in the compiled loop, of unequal lengths, against each by itself."""
    case = case.but(is_linear=True, free=("k", "c"), rows=16)
    tables = [rows_of(measured(case, run), slice(16 - run)) for run in range(4)]
    sets, objective = list(map(case.data, tables)), _objective(case, method)
    fits = je.fit_each(case.model, sets * 50, objective=objective)
    for data, fit in zip(sets, fits[-4:], strict=True):
        values, stderr = _fitted_alone(case.model, data, objective)
        gaps = np.abs(list(fit.estimates.values()) - values)
        assert np.all(gaps <= 0.01 * np.nan_to_num(stderr, nan=1e-3)), "another optimum"
        assert_allclose(list(fit.stderr.values()), stderr, rtol=0.01)


@law("likelihood", "squares", without=())
def purity(case, method):
    """`estimate` against `fit`, and its derivative by a fixed parameter against refits."""
    case, objective = case.but(is_linear=True, free=("k", "c"), rows=16), _objective(case, method)
    runs = [case.data(measured(case, run)) for run in range(1 + ("runs" in case))]
    gain = case.numbers["gain"]

    def at(gain, runs):
        found = je.estimate(case.model.with_values({"gain": gain}), runs, objective=objective)
        return jax.numpy.array(list(found.estimates.values())), found

    slopes, found = jax.jit(jax.jacrev(at, has_aux=True))(gain, runs)
    (values, stderr), up, down = (
        _fitted_alone(case.model.with_values({"gain": gain + h}), runs, objective)
        for h in (0, 3e-3, -3e-3)
    )
    assert found.converged
    sds = np.nan_to_num(stderr, nan=1e-3)
    assert np.all(np.abs(np.array(list(found.estimates.values())) - values) <= 0.01 * sds)
    assert_allclose(list(found.stderr.values()), stderr, rtol=0.01)
    refitted = (up[0] - down[0]) / 6e-3
    assert np.all(np.abs(slopes - refitted) <= 0.01 * np.abs(refitted) + 0.1 * sds), "derivative"


OF_CURVES = {"censoring", "errors", "prior", "per_run", "correlated", "runs", "gaps", "stamps"}


@law("likelihood", "squares", without={*FEATURES} - OF_CURVES)
def curves(case, method):
    """A model without states, on shuffled rows, against one with a state that does nothing."""
    case, shown = case.but(free=("k", "c"), rows=16), jax.numpy.exp if "errors" in case else None

    def observe(t, x, u, p):
        outputs = {"y": p.c + jax.numpy.exp(-p.k * u.u**2), "w": p.k + p.c * u.u}
        return jax.tree.map(shown, outputs) if shown else outputs

    curve = case.model.replace(drift=None, initial=None, observe=observe)
    twin = curve.replace(step=lambda t, x, u, p: {"idle": x.idle}, initial={"idle": 0.0})
    ordered, shuffled = [], []
    for run in range(1 + ("runs" in case)):
        table = case.censored(case.table(run))
        table["u"], rows = np.nan_to_num(table["u"]), len(table["time"])
        mixed = rows_of(table, case.draw("rows").permutation(rows)) | {"time": np.arange(rows)}
        ordered, shuffled = [*ordered, case.data(table)], [*shuffled, case.data(mixed)]
    kind = je.Likelihood if method == "likelihood" else je.LeastSquares
    objective = kind(errors=shown and je.Logarithmic())
    ours, theirs = (
        je.fit(*own, objective=objective) for own in ((curve, shuffled), (twin, ordered))
    )
    assert_allclose(ours.loss, theirs.loss, rtol=1e-9)
    assert_allclose(ours.to_frame(), theirs.to_frame(), rtol=1e-4, atol=1e-6)


@law("EM", without={"errors", "correlated", "per_run"})
def maximisation(case, method):
    """EM ends at a maximum of the likelihood by hand."""
    case = case.but(is_linear=True, free=("y",), add=["noise"], rows=16)
    tables = [measured(case, run) for run in range(1 + ("runs" in case))]
    fit = je.em(case.model, list(map(case.data, tables)))

    def log_likelihood(sd):
        own = {"sensors": np.diag([sd, 0.15]) ** 2}
        return sum(reference.solved(case, table, **own).log_likelihood for table in tables)

    assert_allclose(
        fit.log_likelihood, log_likelihood(fit.estimates["measurement_noise.y"]), atol=5e-3
    )
    assert max(map(log_likelihood, np.geomspace(0.01, 0.4, 12))) < fit.log_likelihood + 0.25


@law(*GAUSSIAN, *RANDOM)
def calibration(case, method):
    """On its own simulations, a filter errs as far as its sds say, across kinks and on bounds."""
    case, errors, sds = case.but(add=["noise"], rows=24), [], []
    # Long steps miss the layer in which noise holds a path off its bound.
    plan, used = case.table(), chosen(case, method, steps=30 if "bounds" in case else 3)
    for key in range(4 if method in RANDOM else 12):
        run = je.simulate(case.model, case.data(plan), key=key + 100 * case.seed)
        table = plan | {name: np.asarray(run.outputs[name]) + 0 * plan[name] for name in "yw"}
        found = je.filter(case.model, case.data(case.censored(table)), method=used)
        mean, sd = moments(case, found)[..., :2]
        errors.append(mean - case.states(run.states)[:, :2])
        sds.append(sd)
    errors, sds = np.concatenate(errors), np.concatenate(sds)
    ratios = np.sqrt(np.mean(errors**2, axis=0) / np.mean(sds**2, axis=0))
    # Beside a bound, an sd is that of the half of a Gaussian that lies inside, or more.
    assert np.all((ratios > (0.3 if "bounds" in case else 0.6)) & (ratios < 1.5)), ratios
    assert np.mean(np.abs(errors) > 4 * sds + 0.03) < 0.02, "sure of a wrong state"


@law("likelihood", without={"runs", "per_run", "errors", "prior"})
def coverage(case, method):
    """The intervals of fits to the model's own simulations hold the truth."""
    case, sets = case.but(free=("k",), rows=24, is_linear="bounds" in case), []
    plan = case.table()
    for key in range(40):
        run = je.simulate(case.model, case.data(plan), key=key + 100 * case.seed)
        table = plan | {name: np.asarray(run.outputs[name]) + 0 * plan[name] for name in "yw"}
        sets.append(case.data(case.censored(table)))
    with warnings.catch_warnings():
        if "step" in case and case.features & {"switch", "kink", "bounds"}:  # The loss jumps.
            warnings.filterwarnings("ignore", r"\d of 40 fits did not converge")
        ends = np.array([fit.intervals()["k"] for fit in je.fit_each(case.model, sets)])
    assert np.mean((ends[:, 0] <= case.numbers["k"]) & (case.numbers["k"] <= ends[:, 1])) >= 0.75


def smooth_where_exact(case, method):
    """Only the EKF's linearisation is the same however the rows fall, and only of one path."""
    is_exact = method == "EKF" and not ("bounds" in case and case.is_random)
    return case if is_exact else case.but(is_linear=True)


@law(*GAUSSIAN)
def grid(case, method):
    """Empty rows change nothing."""
    case = smooth_where_exact(case, method)
    table = measured(case)
    extra = np.setdiff1d(np.arange(table["time"][0], table["time"][-1], DT), table["time"])
    extra = extra if "step" in case else extra + 0.1
    order = np.argsort(np.r_[table["time"], extra], kind="stable")
    blanks = {name: np.full(len(extra), False if name == "below" else np.nan) for name in table}
    finer = rows_of({n: np.r_[table[n], (blanks | {"time": extra})[n]] for n in table}, order)
    for verb in je.filter, je.smooth:
        coarse, fine = (
            verb(case.model, case.data(t), method=chosen(case, method)) for t in (table, finer)
        )
        same(
            moments(case, fine)[:, order < len(table["time"])], moments(case, coarse), verb.__name__
        )


@law(*METHODS, without=OF_FITS | {"interpolated", "censoring", "sheet"})
def order(case, method):
    """`Online`, with its rows shuffled, split by column and saved midway, against `filter`."""
    case, options = with_noise(case, method), {"method": chosen(case, method)}
    case = case.but(free=("floor",) * (case.seed % 2))
    table, random = measured(case), case.draw("order")
    records, time = [], table["time"]
    for row, stamp in enumerate(time):
        values = {name: table[name][row] for name in table if name != "time"}
        if np.sum(time == stamp) > 1 or row == 0:  # Those say what they mean by their order.
            records.append((stamp, stamp, values))
        else:
            records += [(stamp + random.uniform(0, 2), stamp, {n: v}) for n, v in values.items()]
    online = je.Online(case.model, window=2.0, t0=0.0, **options)
    records.sort(key=lambda record: record[0])
    saved = random.integers(len(records))
    with tempfile.TemporaryDirectory() as folder:
        for index, (_, stamp, values) in enumerate(records):
            online.update(stamp, values)
            if index == saved:
                online.save(Path(folder, "online.json"))
                online = je.Online.load(Path(folder, "online.json"), case.model, **options)
    whole = je.filter(case.model, case.data(table), **options)
    if method in RANDOM and "delay" in case:  # Rounding in an arrival changes the draws.
        gap = np.abs(case.states(online.mean) - case.states(whole.mean)[-1])
        assert np.all(gap <= 0.5 * case.states(whole.std)[-1] + 2e-3)
    elif method == "MHE" and "delay" in case:  # Arrivals count towards its horizon.
        assert np.all(np.abs(case.states(online.mean) - case.states(whole.mean)[-1]) < 0.02)
    else:
        same(case.states(online.mean), case.states(whole.mean)[-1], "mean")
        same(online.outputs["y"], whole.outputs["y"][-1], "outputs")
        if method != "Luenberger":
            same(online.log_likelihood, whole.log_likelihood, "log-likelihood")


@law(*GAUSSIAN)
def parts(case, method):
    """A forecast is the filter without the later values, and a slice goes on where the run was."""
    table, options = measured(case), {"method": chosen(case, method)}
    cut = int(case.draw("parts").choice(np.flatnonzero(np.diff(table["time"]) > 0)[1:])) + 1
    data, blind = (
        case.data(table),
        table | {n: table[n].copy() for n in ("y", "w", "below") if n in table},
    )
    for name in blind.keys() & {"y", "w", "below"}:
        blind[name][cut:] = False if name == "below" else np.nan
    ahead = je.forecast(case.model, data[:cut], data[cut:], **options)
    same(
        moments(case, ahead),
        moments(case, je.filter(case.model, case.data(blind), **options))[:, cut:],
        "forecast",
    )

    case = case.but(drop=["settle", "track"])
    data = case.data(table)
    whole = je.simulate(case.model, data)
    later = case.model.replace(initial={name: values[cut] for name, values in whole.states.items()})
    for part in data[cut:], data[1:].between(table["time"][cut]):
        found = je.simulate(later, part)
        same(case.states(found.states), case.states(whole.states)[cut:], "slice")
        same(je.simulate(later, found.data).outputs["y"], whole.outputs["y"][cut:], "its data")


def log_likelihood_of(case, data, names, method):
    def value(values):
        model = case.model.with_values(dict(zip(names, values, strict=True)))
        return je.log_likelihood(model, data, method=chosen(case, method))

    return value


@law("EKF", "UKF", "likelihood")
def spelling(case, method):
    """Any way to write a kink against `where`, an array against names, and `discretize`."""
    # At a threshold in a step the loss jumps, so that a fit has no one minimum.
    case = case.but(drop=["step"] * (method == "likelihood"))
    spelling = str(case.draw("spelling").choice(sorted(SPELLINGS.keys() - {"where"})))
    case = case.but(add=["kink"], free=("k", "cap"), spelling=spelling)
    other = case.but(spelling="where", drop=["arrays"] * ("bounds" not in case))
    plan = case.table()
    run = je.simulate(case.model, case.data(plan), key=case.seed)
    data = case.data(
        case.censored(plan | {n: np.asarray(run.outputs[n]) + 0 * plan[n] for n in "yw"})
    )
    point = np.array([case.numbers["k"], case.numbers["cap"]])
    if method == "likelihood":
        with warnings.catch_warnings(action="ignore"):
            ours, theirs = (je.fit(own.model, data) for own in (case, other))
        if theirs.converged and np.all(np.array(list(theirs.stderr.values())) < 0.5):
            assert_allclose(list(ours.stderr.values()), list(theirs.stderr.values()), rtol=0.02)
        return same(ours.loss, theirs.loss, "loss")
    values = [log_likelihood_of(own, data, ["k", "cap"], method) for own in (case, other)]
    assert_allclose(values[0](point), values[1](point), atol=5e-3)
    assert_allclose(*(jax.jacfwd(value)(point) for value in values), rtol=2e-3, atol=2e-3)
    if method == "EKF" and not case.features & {
        "step",
        "interpolated",
        "settle",
        "delay",
        "bounds",
    }:
        stepped = je.filter(je.discretize(case.model, DT), data)
        same(moments(case, stepped), moments(case, je.filter(case.model, data)), "discretize")


@law(*GAUSSIAN, "RPE")
def units(case, method):
    """Other units, and another origin of time, change a result by those alone."""
    random, table = case.draw("units"), measured(case)
    size, second = 2.0 ** random.integers(-20, 20, 2) * random.uniform(1, 2, 2).round(2)
    other = case.but(
        units=(float(size), float(second), float(random.choice([0, -3, 1000]) * second))
    )
    found = []
    for own in case, other:
        found.append(
            moments(own, je.filter(own.model, own.data(table), method=chosen(own, method)))
        )
    same(*found, "filter")


@law("EKF", "UKF", "EnKF")
def derivatives(case, method):
    """Reverse mode, forward mode and differences agree."""
    case = with_noise(case, method).but(is_linear=True) if method == "EnKF" else case
    case = case.but(free=("floor",))
    table, n = measured(case), case.numbers
    is_delayed = "delay" in case and "step" not in case
    names = ["k", "c", "gain", "cap", *["lag"] * ("step" not in case), *["delay.u"] * is_delayed]
    point = np.array([n[name.removesuffix(".u")] for name in names])
    point += np.where(np.array(names) == "delay.u", 1e-3, 0)  # An arrival on a row is a kink.
    if method != "EnKF":
        further = (
            {f"bounds.{'x' if 'arrays' in case else 'a'}.lower": -0.01} if "bounds" in case else {}
        )
        further |= {"measurement_noise.w.time": 0.8} if case.drifts else {}
        names, point = [*names, *further], np.r_[point, list(further.values())]
    value = log_likelihood_of(case, case.data(table), names, method)
    forward = jax.jacfwd(value)(point)
    if method == "EnKF":

        def exact(values):
            own = {name.removesuffix(".u"): v for name, v in zip(names, values, strict=True)}
            return reference.solved(case, table, **own).log_likelihood

        moves = 1e-4 * np.eye(len(point))
        expected = np.array([exact(point + h) - exact(point - h) for h in moves]) / 2e-4
        return assert_allclose(forward, expected, rtol=0.25, atol=4)
    assert_allclose(jax.grad(value)(point), forward, rtol=1e-6, atol=1e-6)
    tight = type(METHODS[method])(integrator=je.Integrator(rtol=1e-10, atol=1e-12))
    data = case.data(table)

    def exact(values):
        model = case.model.with_values(dict(zip(names, values, strict=True)))
        return je.log_likelihood(model, data, method=tight)

    expected = [(exact(point + h) - exact(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    assert_allclose(forward, expected, rtol=5e-3, atol=0.02)


@law("EKF", "UKF", without=OF_FITS | {"interpolated", "censoring", "sheet", "delay"})
def exportation(case, method):
    """The filter in C, under the sanitizers, against `Online`."""
    data, used = case.data(measured(case)), chosen(case, method)
    with tempfile.TemporaryDirectory() as folder:
        je.export(case.model, Path(folder, "f.c"), method=used)
        program = exported.built(Path(folder), "f.c", "f_example.c", options=exported.SANITIZERS)
        found = exported.answer(program, exported.rows_of(case.model, data)[1])
    exported.agree(found, exported.by_online(case.model, data, used), 1e-6)


@law("likelihood", without={"per_run"})
def validation(case, method):
    """The predictions of held-out values against the joint Gaussian of those that were known."""
    case = case.but(is_linear=True, free=("k",), rows=14)
    tables = [measured(case, run) for run in range(1 + ("runs" in case))]
    table, time = tables[0], tables[0]["time"]
    origin = -np.inf if "runs" in case else time[time < time[-3]][-1]
    options = {"folds": [["run 1"]] if "runs" in case else [origin], "horizons": [0.6]}
    runs = list(map(case.data, tables))
    result = je.cross_validate(case.model, runs, objective=_objective(case, method), **options)
    cells, own = result.predictions.query("output == 'y'"), result.fits[0].estimates
    rows = np.flatnonzero((time > origin) & np.isfinite(table["y"]))
    for horizon in "simulation", "one step", 0.6:
        for row, score in zip(rows, cells.log_score[cells.horizon == horizon], strict=True):
            known = time <= (time[row] - 0.6 if horizon == 0.6 else origin)
            known = np.arange(len(time)) < row if horizon == "one step" else known
            values = []
            for kept in known, known | (np.arange(len(time)) == row):
                blind = {
                    "y": np.where(kept, table["y"], np.nan),
                    "w": np.where(known, table["w"], np.nan),
                }
                blind |= {"below": table["below"] & kept} if "below" in table else {}
                values.append(reference.solved(case, table | blind, **own).log_likelihood)
            is_exact = not ("below" in table and table["below"][row])
            jacobian = table["y"][row] * ("errors" in case and is_exact)
            assert_allclose(score, values[1] - values[0] - jacobian, atol=5e-3, rtol=2e-3)


@law("likelihood", "squares", without=())
def training(case, method):
    """Mini-batches of runs or of windows end near the optimum, with the loss that they report."""
    case = case.but(is_linear=True, free=("k", "c"), rows=24 if "runs" in case else 130)
    case = case if "runs" in case else case.but(drop=["variability"])
    runs = [case.data(measured(case, run)) for run in range(1 + 3 * ("runs" in case))]
    objective, rates = _objective(case, method), optax.cosine_decay_schedule(0.1, 800)
    best = je.fit(case.model, runs, objective=objective)
    with warnings.catch_warnings(action="ignore"):
        options = {"optimizer": optax.adam(rates), "max_steps": 800, "batch_size": 2}
        found = je.fit(case.model.with_values({"k": 1.5}), runs, objective=objective, **options)
    if "per_run" not in case:
        loss = je.loss_function(found.model, runs, objective=objective)
        assert_allclose(found.loss, loss(loss.start), rtol=1e-6)
    assert -1e-2 < found.loss - best.loss < (0.5 if "runs" in case else 4)


@law("simulation", without=OF_FITS | {"censoring"})
def sensitivities(case, method):
    """Local sensitivities against differences of simulations."""
    case, tight = case.but(free=("k", "c", "gain", "cap")), je.Integrator(rtol=1e-10, atol=1e-12)
    data, values = case.data(), case.model.free_values()
    frame = je.sensitivity(case.model, data).to_frame()
    for name, value in values.items():
        up, down = (
            je.simulate(case.model.with_values({name: value + h}), data, integrator=tight).outputs
            for h in (1e-5, -1e-5)
        )
        for output in "yw":
            found = frame.xs((output, name))["derivative"]
            assert_allclose(found, (up[output] - down[output]) / 2e-5, rtol=5e-3, atol=2e-3)


SIZES = [(63, 0), (65, 0), (448, 0), (512, 0), *((10, n) for n in (3, 14, 15, 19, 21, 23, 47))]
"""Rows and spare states, on either side of the thresholds in the code."""


@law("EKF", "UKF", "EnKF")
def size(case, method):
    """Long runs and large models take other paths to the same answer."""
    rows, spare = SIZES[case.seed % len(SIZES)]
    rows = min(rows, 65) if method == "EnKF" else rows
    case = with_noise(case, method).but(is_linear=True, rows=rows, spare=spare, is_even=rows > 100)
    data, expected = case.data(table := measured(case)), reference.solved(case, table)
    # A tracked parameter keeps the sampling errors of all past rows, so ensembles are pooled.
    keys = 16 if method == "EnKF" and "track" in case and rows > 10 else 1
    found = [je.filter(case.model, data, method=chosen(case, method, key)) for key in range(keys)]
    pooled = np.mean([moments(case, own) for own in found], axis=0)
    close(method, pooled, expected.filtered, "filter")
    if method != "EnKF":
        value = je.log_likelihood(case.model, data, method=chosen(case, method))
        assert_allclose(value, expected.log_likelihood, atol=5e-4 * rows)


_NOT_OF_COUNTS = {"noise", "track", "censoring", "correlated", "autocorrelated"}


@law("Poisson", "negative binomial", without=OF_FITS | _NOT_OF_COUNTS)
def counting(case, method):
    """The likelihood of counts beside a Gaussian output, against SciPy's densities."""
    case = case.but(is_linear=True, add=["errors"], free=("k",))
    table, size = case.table(), 1e9 if method == "Poisson" else 5

    def means(c):
        n = case.numbers | {"c": c}
        states = reference.prior(case, n, table)[0].reshape(-1, 3)[:, :2]
        return np.exp(states + reference.feedthrough(case, n, table)).T

    typical = means(c := case.numbers["c"])
    counts = case.draw("counts").poisson(typical[0]) + 0 * table["y"]
    w = case.draw("w").normal(typical[1], 0.1 * (sd := typical[1].max())) + 0 * table["w"]

    def density(own):
        y, mean = means(own)
        parts = stats.nbinom.logpmf(counts, size, size / (size + y))
        parts = stats.poisson.logpmf(counts, y) if method == "Poisson" else parts
        return np.nansum(parts) + np.nansum(stats.norm.logpdf(w, mean, 0.1 * sd))

    expected = density(c)
    if case.varies:
        grid = np.linspace(-0.8, 0.8, 321)
        weights = 0.005 * stats.norm.pdf(grid, 0, 0.2)
        expected = special.logsumexp([density(c + effect) for effect in grid], b=weights)
    errors = je.Poisson() if method == "Poisson" else je.NegativeBinomial(1 / size)
    objective = je.Likelihood(errors=errors, quadrature=9 if case.varies else 1)
    data = case.data(table)._overwritten(["y", "w"], np.c_[counts, w])
    found = objective.loss(case.model.replace(measurement_noise={"w": 0.1 * sd}), data)
    assert_allclose(-found, expected, atol=5e-3)


@law("likelihood", without={"prior", "per_run"})
def comparison(case, method):
    """The likelihoods and the test of two nested fits, against the loss by hand."""
    cases = [case.but(is_linear=True, free=free) for free in (("k",), ("k", "c"))]
    tables = {
        name: measured(cases[0], run) for run, name in enumerate("AB"[: 1 + ("runs" in case)])
    }
    runs = {name: cases[0].data(table) for name, table in tables.items()}
    fits = [je.fit(own.model, runs, objective=_objective(case, method)) for own in cases]
    frame = je.compare(fits, nested=True).to_frame().sort_index()
    values = [(list(fit.estimates), list(fit.estimates.values())) for fit in fits]
    losses = [minus_log_posterior(cases[1], tables, *own, "errors" in case) for own in values]
    assert_allclose(-frame["log_likelihood"], losses, atol=5e-3)
    assert_allclose(frame["lr"].iloc[1], 2 * (losses[0] - losses[1]), atol=0.02)
    assert_allclose(frame["p_value"].iloc[1], stats.chi2.sf(frame["lr"].iloc[1], 1))


@contextlib.contextmanager
def as_users():
    """A warning that a search has not settled, or that particles are few, is no wrong number."""
    with warnings.catch_warnings(), jax.numpy_dtype_promotion("standard"):
        warnings.simplefilter("error", RuntimeWarning)
        warnings.filterwarnings("ignore", ".*(particle|settle)")
        yield
