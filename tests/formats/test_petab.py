"""PEtab problems, against the conformance suite, published values and closed forms."""

import jax
import libsbml
import numpy as np
import pandas as pd
import petab.v1 as petab
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxest as je
from jaxest._cli.commands import main
from jaxest._loss.parameters.starts import spread_out
from petab_files import YAML, sbml, write

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "case", [n if n in (2, 6, 7, 12, 18) else pytest.param(n, marks=slow) for n in range(1, 21)]
)
def test_a_case_of_the_conformance_suite(reference, case):
    path = reference / f"petab/test_suite/{case:04d}/_{case:04d}.yaml"
    problem, files = je.petab.read(path), petab.Problem.from_yaml(path)
    wanted = petab.load_yaml(path.with_name(f"_{case:04d}_solution.yaml"))
    table = problem.simulate()
    tables = files.measurement_df, table, files.observable_df, files.parameter_df
    assert_allclose(problem.log_likelihood(), wanted["llh"], atol=1e-5)
    assert_allclose(petab.calculate_chi2(*tables), wanted["chi2"], atol=1e-5)
    simulations = pd.read_csv(path.with_name("_simulations.tsv"), sep="\t")
    assert_allclose(table["simulation"], simulations["simulation"], atol=1e-6)


@pytest.mark.parametrize(
    "case", [n if n in (16, 22) else pytest.param(n, marks=slow) for n in range(1, 33) if n != 19]
)
def test_a_case_of_the_second_formats_suite(reference, case):
    path = reference / f"petab/test_suite_v2/{case:04d}/_{case:04d}.yaml"
    problem = je.petab.read(path)
    wanted = petab.load_yaml(path.with_name(f"_{case:04d}_solution.yaml"))
    simulations = pd.read_csv(path.with_name("_simulations.tsv"), sep="\t")
    assert_allclose(problem.log_likelihood(), wanted["llh"], atol=wanted["tol_llh"])
    assert_allclose(problem.simulate()["simulation"], simulations["simulation"], atol=1e-5)
    for entry in problem.model._structure.entries:
        if entry.prior is not None:
            found = entry.prior(problem._nominal[entry.name])
            assert_allclose(found, wanted["log_prior"][entry.name], rtol=1e-10)


PUBLISHED = {
    "Boehm": 138.222,
    "Crauste": 190.964,
    "Bruno": -46.688,
    "Elowitz": -63.203,
    "Brannmark": 141.889,
    "Liu": 723.357,
    "Bachmann": -418.406,
}
"""From the simulation tables of the benchmark collection (Hass et al. 2019)."""


def published(reference, name):
    return je.petab.read(next(reference.glob(f"petab/problems/{name}_*/*.yaml")))


@pytest.mark.parametrize(
    "name", [n if n == "Bruno" else pytest.param(n, marks=slow) for n in PUBLISHED]
)
def test_a_published_problem_has_its_likelihood(reference, name):
    assert_allclose(-published(reference, name).log_likelihood(), PUBLISHED[name], atol=0.05)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_problems_gradient_equals_central_differences(reference, name):
    """Crauste's solution blows up if some parameters change by a millionth."""
    problem, step = published(reference, name), 1e-9 if name == "Crauste" else 1e-6
    values = {k: float(v) for k, v in list(problem.model.free_values().items())[:22]}
    gradient = jax.grad(problem.log_likelihood)(values)
    for key, value in values.items():
        up, down = (problem.log_likelihood(values | {key: value * (1 + s)}) for s in (step, -step))
        assert_allclose(gradient[key] * value, (up - down) / 2 / step, rtol=1e-3, atol=3e-10 / step)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["Boehm", "Bruno"])
def test_drawn_starts_reach_the_published_optimum(reference, name):
    problem = published(reference, name)
    fit = je.fit(problem.model, problem.runs, objective=problem.objective, starts=100)
    assert np.sum(fit.start_losses < PUBLISHED[name] + 0.01) >= 5


def observed(**formulas):
    return {
        "observableId": [*formulas],
        "observableFormula": [*formulas.values()],
        "noiseFormula": 1,
    }


def measured(time, *names):
    names = names or ("y",)
    return {
        "observableId": np.repeat(names, len(time)),
        "time": np.tile(time, len(names)),
        "measurement": 1,
    }


def assert_matches(problem, closed_form, values):
    """Simulations, and the gradient of the likelihood of measurements of one with unit noise."""
    assert_allclose(problem.simulate()["simulation"], closed_form(**values), rtol=2e-5)

    def log_likelihood(numbers):
        return stats.norm.logpdf(closed_form(*numbers), 1).sum()

    wanted = optimize.approx_fprime(list(values.values()), log_likelihood, 1e-7)
    found = jax.jacfwd(problem.log_likelihood)(values)
    assert_allclose([found[name] for name in values], wanted, rtol=1e-4)


REFILL = {"k": 0.7, "low": 0.4, "when": 1.5}


@pytest.fixture(scope="module")
def refilled(tmp_path_factory):
    """A is refilled whenever it falls to a level, which is counted. B is dosed at two times."""
    events = [
        ("A < low", {"A": "1", "count": "count + 1"}),
        ("time >= when", {"B": "B + 2"}),
        ("time >= 5", {"B": "B + count"}),
    ]
    reactions = [("A", None, "V * k * A"), ("B", None, "V * k * B")]
    model = sbml({"A": 1, "B": 0}, REFILL | {"count": 0}, reactions, events=events)
    tables = observed(a="A + count", b="B"), measured([1, 2, 5.0], "a", "b")
    return je.petab.read(write(tmp_path_factory.mktemp("petab"), model, REFILL, *tables))


def refills(k, low, when):
    time = np.array([1, 2, 5.0])
    count, since = np.divmod(time, -np.log(low) / k)
    b = 2 * np.exp(-k * (time - when)) * (time > when) + count * (time == 5)
    return np.r_[np.exp(-k * since) + count, b]


@pytest.mark.slow
def test_events_of_the_state_and_the_time_jump_with_exact_gradients(refilled):
    assert_matches(refilled, refills, REFILL)


@slow
def test_events_carry_reverse_gradients_and_a_tracked_parameters_sd(refilled):
    slopes = optimize.approx_fprime(list(REFILL.values()), lambda v: refills(*v), 1e-7)
    found = jax.grad(refilled.log_likelihood)(REFILL)
    assert_allclose([found[n] for n in REFILL], (1 - refills(**REFILL)) @ slopes, rtol=1e-4)
    empty = je.Data([1, 2, 5.0], {"a": np.nan, "b": np.nan}, t0=0)
    sds = je.filter(je.track(refilled.model, "k", sd=0.01), empty).std
    assert_allclose(np.r_[sds["A"], sds["B"]], 0.01 * np.abs(slopes[:, 0]), rtol=1e-4, atol=1e-12)


def test_rules_functions_and_local_parameters_in_a_growing_compartment(tmp_path):
    def local(model):
        own = model.getReaction(0).getKineticLaw().createLocalParameter()
        own.setId("growth"), own.setValue(3.0)

    rules = [
        ("Rate", "V", "growth"),
        ("Assignment", "late", "piecewise(log(10, A), time > 1, 0.5)"),
        ("Algebraic", "root", "root^3 - A"),
    ]
    model = sbml(
        {"A": 4},
        {"k": 0.1, "growth": 0.5, "late": 0, "root": 1},
        [("A", None, "V * decay(k, A) * growth")],
        rules,
        functions={"decay": "lambda(A, k, A * k)"},
        change=local,
    )
    tables = observed(y="A + late + root"), measured([0, 3.0])
    problem = je.petab.read(write(tmp_path, model, {"k": 0.1}, *tables))
    a = 8 * np.exp(-0.3 * np.array([0, 3])) / [2, 3.5]
    wanted = a + np.array([0.5, np.log10(a[1])]) + np.cbrt(a)
    assert_allclose(problem.simulate()["simulation"], wanted, rtol=1e-5)


@slow
def test_steady_states_before_and_after_a_condition_keep_a_conserved_total(tmp_path):
    model = sbml({"A": 3, "B": 0}, {"f": 1, "r": 1}, [("A", "B", "V * (f * A - r * B)")])
    conditions = {"conditionId": ["rest", "c"], "f": [0.5, "fast"], "B": [np.nan, "b0"]}
    table = measured([1, np.inf, 1, np.inf]) | {
        "preequilibrationConditionId": ["rest"] * 2 + [""] * 2
    }
    values = {"fast": 2.0, "r": 0.7, "b0": 1.5}
    problem = je.petab.read(write(tmp_path, model, values, observed(y="A"), table, conditions))

    def closed_form(fast, r, b0):
        starts = np.repeat([3 * r / (0.5 + r), 3], 2)
        ends = (starts + b0) * r / (fast + r)
        return ends + (starts - ends) * np.exp(-(fast + r) * np.array([1, np.inf] * 2))

    assert_matches(problem, closed_form, values)
    found = jax.grad(problem.log_likelihood)(values)
    assert_allclose(list(found.values()), list(jax.jacfwd(problem.log_likelihood)(values).values()))


DECAY = sbml({"A": 1}, {"k": 1}, [("A", None, "V * k * A")])


def test_each_observable_has_its_own_errors_and_each_parameter_its_prior(tmp_path):
    """At the start, where they are not measured, b has no logarithm and c no value."""
    observables = observed(a="A", b="1 - A", c="A / (1 - A)", d="A") | {
        "noiseFormula": ["s * a", "s", "s * c", "0.3"],
        "observableTransformation": ["lin", "log10", "log", "lin"],
        "noiseDistribution": ["normal", "normal", "laplace", "laplace"],
    }
    y = np.array([0.9, 0.5, 0.7, 0.2])
    table = {"observableId": [*"abcd"], "time": [0, 1, 1, 1], "measurement": y}
    priors = {"k": ("parameterScaleNormal", "0.1;0.5"), "s": ("logLaplace", "-1;2")}
    parameters = {
        name: (
            value,
            {"objectivePriorType": priors[name][0], "objectivePriorParameters": priors[name][1]},
        )
        for name, value in {"k": 0.8, "s": 0.4}.items()
    }
    problem = je.petab.read(write(tmp_path, DECAY, parameters, observables, table))

    def log_likelihood(k, s):
        a = np.exp(-k)
        c = a / (1 - a)
        return (
            stats.norm.logpdf(y[0], 1, s)
            + stats.lognorm.logpdf(y[1], s * np.log(10), scale=1 - a)
            + stats.loglaplace.logpdf(y[2], 1 / (s * c), scale=c)
            + stats.laplace.logpdf(y[3], a, 0.3)
        )

    value, gradient = jax.value_and_grad(problem.log_likelihood)({"k": 0.8, "s": 0.4})
    assert_allclose(value, log_likelihood(0.8, 0.4), rtol=1e-5)
    wanted = optimize.approx_fprime([0.8, 0.4], lambda v: log_likelihood(*v))
    assert_allclose(list(gradient.values()), wanted, rtol=1e-4)
    with pytest.warns(RuntimeWarning, match="Not converged"):
        fit = je.fit(problem.model, problem.runs, objective=problem.objective, max_steps=0)
    prior = stats.norm.logpdf(np.log10(0.8), 0.1, 0.5) + stats.loglaplace.logpdf(
        0.4, 0.5, scale=np.exp(-1)
    )
    assert_allclose(fit.history[0], -value - prior)


@slow
def test_the_posterior_of_a_parameter_on_a_log_scale_is_flat_in_its_logarithm(tmp_path):
    """With that prior, the sum of squares over the variance is chi-squared."""
    y = np.array([0.3, -0.5, 0.1, 0.8, -0.2, 0.4])
    tables = observed(y="0 * A") | {"noiseFormula": "s"}, measured([0.0] * 6) | {"measurement": y}
    problem = je.petab.read(write(tmp_path, DECAY, {"s": 1.0}, *tables))
    draws = je.fit(problem.model, problem.runs, objective=problem.objective).sample().draws["s"]
    assert_allclose(np.mean(y @ y / draws**2), 6, atol=0.4)


def test_the_command_fits_a_problem_whose_nominal_value_lies_on_a_bound(tmp_path, capsys):
    time = np.array([0, 1, 1, 2, 4.0])
    y = np.exp(-0.6 * time) + 0.2 + np.array([0.01, -0.02, 0.02, 0.01, -0.01])
    offset = 0.0, {"parameterScale": "lin", "lowerBound": 0, "upperBound": 10}
    tables = observed(y="A + c") | {"noiseFormula": 0.02}, measured(time) | {"measurement": y}
    path = write(tmp_path, DECAY, {"k": 1.0, "c": offset}, *tables)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(path), "--out", str(tmp_path / "out")])
    wanted, _ = optimize.curve_fit(lambda t, k, c: np.exp(-k * t) + c, time, y)
    assert_allclose(pd.read_csv(tmp_path / "out/fit.csv")["estimate"], wanted, rtol=1e-4)
    assert "Prediction" in (tmp_path / "out/report.html").read_text("utf-8")
    with pytest.raises(SystemExit, match="1"):
        main(["fit", str(path), "--t0", "1"])
    assert "names its own data" in capsys.readouterr().err


def test_a_cell_that_names_its_own_column_keeps_the_models_value(tmp_path):
    model, conditions = with_rate("V * k * A")["model"], {"conditionId": ["c"], "k": ["k"]}
    tables = observed(y="s * A"), measured([1.0]), conditions
    problem = je.petab.read(write(tmp_path, model, {"s": 1.0}, *tables))
    assert_allclose(problem.simulate()["simulation"], np.exp(-1), rtol=1e-5)


@slow
def test_a_condition_after_settling_gives_a_concentration_in_the_present_volume(tmp_path):
    model = sbml({"A": 1}, {"k": 1}, rules=[("Rate", "V", "k * (5 - V)")])
    conditions = {"conditionId": ["c", "before"], "A": [3.0, np.nan]}
    table = measured([1.0]) | {"preequilibrationConditionId": "before"}
    problem = je.petab.read(write(tmp_path, model, {"k": 1.0}, observed(y="A"), table, conditions))
    assert_allclose(problem.simulate()["simulation"], 3, rtol=1e-5)


def test_priors_on_the_scale_need_no_finite_bound_and_starts_have_their_own(tmp_path):
    cells = {"objectivePriorType": "parameterScaleNormal", "objectivePriorParameters": "0;0.5"}
    cells |= {"initializationPriorType": "uniform", "initializationPriorParameters": "2;3"}
    parameters = {"k": (1.0, cells | {"upperBound": np.inf})}
    problem = je.petab.read(write(tmp_path, DECAY, parameters, observed(y="A"), measured([0.0])))
    loss, ks = je.loss_function(problem.model, problem.runs), np.array([0.3, 1, 4])
    found = [loss.log_density(np.log([k - 1e-3])) for k in ks]
    right = stats.norm.logpdf(np.log10(ks), 0, 0.5) + np.log((ks - 1e-3) / ks)
    assert_allclose(np.diff(found), np.diff(right), atol=1e-9)
    starts = spread_out(loss._problem.unknowns, np.ones(1), 64, 0)
    assert stats.kstest(starts[:, 0], stats.uniform(2, 1).cdf).statistic < 0.05


def delayed(model):
    model.getEvent(0).createDelay().setMath(libsbml.parseL3Formula("2"))


def with_rate(rate="k", events=(), change=None):
    return {"model": sbml({"A": 1}, {"k": 1}, [("A", None, rate)], (), events, change=change)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"yaml": YAML.replace(": 1", ": 3.0.0")}, "format version 3"),
        ({"yaml": YAML + "extensions: {sciml: {version: '1'}}"}, "extension 'sciml'"),
        ({"yaml": YAML + "  mapping_files: [a.tsv]"}, "mapping_files"),
        ({"yaml": YAML.replace("conditions.tsv", "lost.tsv")}, "lost.tsv"),
        ({"yaml": "- 1"}, "no PEtab problem"),
        ({"model": "<sbml"}, "Cannot read|invalid"),
        ({"observables": observed(y="__import__('os')")}, "Cannot read"),
        ({"observables": observed(y="A * unknown")}, "unknown"),
        ({"measurements": measured([-1.0])}, "zero or later"),
        (with_rate("delay(A, 1)"), "delay"),
        (with_rate("undeclared"), "invalid"),
        (with_rate(events=[("A < 0.5", {"A": "1"})], change=delayed), "events with a delay"),
        (with_rate(events=[("A == 0.5", {"A": "1"})]), "equality"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_honoured_is_refused_by_name(tmp_path, changes, words):
    parts = {"model": DECAY, "observables": observed(y="A"), "measurements": measured([1.0])}
    with pytest.raises(je.InputError, match=words):
        je.petab.read(write(tmp_path, parameters={"k": 1.0}, **parts | changes))
