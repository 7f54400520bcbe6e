"""Extended EM on the fermenter. The figures come from independent implementations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest_problems import fermenter
from jaxest_problems.fermenter.model import STATES, TRUE_Q, TRUE_R, TRUE_START, runge_kutta
from jaxest_problems.fermenter.study import squared_errors, variances, with_noises

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore:Not converged")]
TRUE, GUESS, FULL = (
    fermenter.true_model(),
    fermenter.guessed_model(),
    fermenter.guessed_model(full_q=True),
)


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        (
            (0.15, 20),
            [
                [7.515226, 2.559252, 26.576594],
                [7.272980, 2.478297, 25.933743],
                [7.043790, 2.423422, 24.942542],
            ],
        ),
        (
            (0.165, 22),
            [
                [7.489226, 2.700030, 26.481839],
                [7.141258, 3.883389, 25.052517],
                [7.179410, 4.041758, 24.492315],
            ],
        ),
    ],
)
def test_noise_free_runs_give_the_reference_states(inputs, expected):
    data = je.Data([0.25, 5, 25], dict(zip(("D", "Sf"), inputs, strict=True)), t0=0)
    for model in TRUE, fermenter.true_model(continuous=True):
        assert_allclose(je.simulate(model, data).to_frame()[list(STATES)], expected, rtol=1e-6)


@pytest.fixture(scope="module")
def without_random_numbers():
    k = np.arange(501)
    inputs = {"D": 0.15 + 0.015 * (-1.0) ** (k // 20), "Sf": 20 + 2 * (-1.0) ** (k // 30)}
    kicks = np.sqrt(2 * np.array(TRUE_Q)) * np.sin(np.outer((k + 1) ** 2, [1, 2, 3]))

    def step(t, x, u, p):
        return {"x": runge_kutta(x.x, u, p) + p.kicks[(4 * t).round().astype(int)]}

    params = {name: TRUE.params[name] for name in TRUE.params} | {"kicks": kicks}
    plant = je.Model(
        step=step,
        observe=lambda t, x, u, p: {"y": x.x[1:]},
        inputs=tuple(inputs),
        initial={"x": TRUE_START},
        params=params,
    )
    x = np.asarray(je.simulate(plant, je.Data(k / 4, inputs)).states["x"])
    assert_allclose(x[-1], [6.601748, 3.575468, 25.429032], rtol=1e-6)
    y = x[:, 1:] + np.sqrt(2 * np.array(TRUE_R)) * np.sin(np.outer(k**2, [4, 5]))
    y[0] = np.nan
    sparse = np.where(np.isin(k % 6, [0, 1, 3]), y[:, 0], np.nan)
    return x, [
        je.Data(k / 4, inputs | {"glucose": s, "ethanol": y[:, 1]}) for s in (y[:, 0], sparse)
    ]


B = {
    "true": (-378.394, 141.539),
    "errors": ([26.7739, 1.20339, 6.94481], [28.8751, 1.77537, 6.94890]),
    "guess": (2579.955, 2595.551),
    "Q1": (
        [1.324857, -0.0491556, 0.0467042, 0.0814877, -0.0313141, 0.276764],
        [1.344719, -0.0226186, 0.127960, 0.0827174, -0.0240967, 0.278076],
    ),
    "R1": ([0.00927087, 0.0298870], [0.00976982, 0.0298882]),
    "m1": ([7.723675, 2.562128, 27.330207], [7.730902, 2.559838, 27.330025]),
    "EM": (-372.106, 148.475),
    "EM variances": ([11.286, 1.163, 139.07, 5.079, 17.83], [10.941, 1.275, 137.25, 4.776, 18.64]),
    "ML": (-371.652, 148.370),
    "ML variances": ([11.529, 1.086, 140.25, 5.105, 16.77], [11.940, 0.669, 138.78, 5.334, 17.73]),
}


@pytest.mark.parametrize("rate", [0, 1])
def test_em_takes_the_reference_steps_on_fixed_data(without_random_numbers, rate):
    x, data, expected = (
        without_random_numbers[0],
        without_random_numbers[1][rate],
        {k: v[rate] for k, v in B.items()},
    )
    filtered, first = je.filter(TRUE, data), je.em(FULL, data, accelerate=False, max_steps=1)
    assert_allclose(-2 * filtered.log_likelihood, expected["true"], atol=2e-3)
    assert_allclose(
        ((filtered.to_frame()[list(STATES)] - x) ** 2).sum(), expected["errors"], rtol=1e-4
    )
    assert_allclose(2 * first.history[0], expected["guess"], atol=2e-3)
    assert_allclose(first.estimates["process_noise"][np.tril_indices(3)], expected["Q1"], rtol=1e-4)
    assert_allclose(variances(first.estimates)[3:], expected["R1"], rtol=1e-4)
    assert_allclose(
        [first.estimates[f"initial.{name}"] for name in STATES], expected["m1"], rtol=1e-4
    )
    for name, fit in (
        ("EM", je.em(FULL, data, accelerate=False, max_steps=100)),
        ("ML", je.fit(GUESS, data)),
    ):
        assert_allclose(2 * fit.loss, expected[name], atol=2e-3)
        assert_allclose(1e3 * variances(fit.estimates), expected[f"{name} variances"], rtol=1e-2)


def mean_nis(model, data):
    return np.nansum(je.filter(model, data).nis) / (np.isfinite(data["glucose"]).sum() + 500)


@pytest.mark.parametrize(
    ("multi_rate", "means", "sds"),
    [
        (
            False,
            [27.9, 1.15, 7.08, 1.29, 2.29, 1.10, 1.005],
            [3.7, 0.11, 0.43, 0.08, 0.19, 0.03, 0.043],
        ),
        (
            True,
            [30.6, 1.68, 7.08, 1.23, 1.86, 1.10, 1.007],
            [4.1, 0.18, 0.43, 0.08, 0.17, 0.03, 0.049],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.* fits did not converge")
@pytest.mark.slow
def test_errors_and_identified_noises_over_ten_seeds_are_in_range(multi_rate, means, sds):
    checks = fermenter.experiments(10, 500, multi_rate=multi_rate, seed=1)
    best, guessed = (
        np.array([squared_errors(model, *run) for run in checks]) for model in (TRUE, GUESS)
    )
    figures = np.c_[best, guessed / best, [mean_nis(TRUE, data) for _, data in checks]]
    assert np.all(np.abs(figures.mean(axis=0) - means) < sds)

    training = [data for _, data in fermenter.experiments(10, 2000, multi_rate=multi_rate)]
    plain = {"optimizer": je.EM(accelerate=False), "tol": 5e-4, "max_steps": 2000}
    by_em, direct = je.fit_each(FULL, training, **plain), je.fit_each(GUESS, training)
    assert 140 <= np.mean([len(fit.history) - 1 for fit in by_em]) <= 380
    for fits in by_em, direct:
        found = np.array([variances(fit.estimates) for fit in fits])
        assert np.all(
            (1e3 * found.mean(axis=0) >= [8.8, 0.5, 131, 5.1, 11.5])
            & (1e3 * found.mean(axis=0) <= [12.4, 1.05, 145, 6.0, 20.5])
        )
        models = [
            with_noises(v) if fits is direct else _with_full_q(fit, v)
            for fit, v in zip(fits, found, strict=True)
        ]
        ratios = (
            np.array([squared_errors(m, *run) for m, run in zip(models, checks, strict=True)])
            / best
        )
        assert ratios.max() < 1.10
        assert ratios.mean() < 1.02
        assert (
            0.92
            <= np.mean([mean_nis(m, data) for m, (_, data) in zip(models, checks, strict=True)])
            <= 1.07
        )

    slow, fast = (
        je.fit_each(GUESS, training, **plain),
        je.fit_each(GUESS, training, optimizer=je.EM()),
    )

    # The plain iteration creeps where a variance is small, and its rule can stop it sooner. It
    # must come within one standard error, and own up to more than the specification's gap of 0.5.
    for plain_fit, quick, best in zip(slow, fast, direct, strict=True):
        assert quick.converged
        assert -0.01 < 2 * (quick.loss - best.loss) < 0.5
        assert -0.01 < 2 * (plain_fit.loss - best.loss) < 1
        assert plain_fit.converged == (2 * (plain_fit.loss - best.loss) < 0.5)
    for plain_fit, quick in zip(slow, fast, strict=True):
        assert np.argmax(quick.history <= plain_fit.loss) <= (len(plain_fit.history) - 1) / 4
        assert quick.loss <= plain_fit.loss


def _with_full_q(fit, diagonals):
    return with_noises(diagonals).replace(
        process_noise=je.Covariance(STATES, fit.estimates["process_noise"])
    )


@pytest.mark.slow
def test_the_report_sets_the_methods_side_by_side():
    table = fermenter.run()["Variances, times 1000"].set_index(["method", "data"])
    assert_allclose(table.loc["EM", "Q33"], table.loc["maximum likelihood", "Q33"], rtol=0.01)
    assert list(table.loc["paper's EM", "Q33"]) == [151.0, 150.6]
