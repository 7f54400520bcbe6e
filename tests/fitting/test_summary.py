"""What a fit says about itself, draws and scores. Faults are planted, and NumPy measures them."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxest as je
from curves import CURVE, LINE, TIME, curve_model, decay, noisy_decay
from jaxest._report.tables import cell, to_digits

LS, LONG = je.LeastSquares(), np.linspace(0, 6, 200)
WHITE = np.random.default_rng(0).normal(size=200)
SLOPE = curve_model(lambda t, p: 10 + p.b * (t - 3), 1.0, b=je.Param(1.0))


def said(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize("objective", [LS, je.Likelihood()])
@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (WHITE, "no wrong size, bias, autocorrelation or outliers"),
        (3 * WHITE, "larger than the noise implies, for 'y' (2.8"),
        (WHITE / 3, "smaller than the noise implies"),
        (0.8 * WHITE - 0.7, "too high, on average by 7 %"),
        (signal.lfilter([0.3], [1, -0.95], WHITE), "autocorrelated, for 'y' (0.9"),
        (WHITE + 7.0 * (np.arange(200) == 199), "outliers, in 'y' (1, up to"),
    ],
)
def test_each_fault_in_the_residuals_is_named(objective, errors, words):
    fit = je.fit(SLOPE, je.Data(LONG, {"y": 7 + LONG + errors}), objective=objective)
    assert words in said(fit)
    assert ("Warning" in said(fit)) == (errors is not WHITE)


def test_a_perfect_fit_draws_no_warning():
    assert "Warning" not in repr(
        je.fit(CURVE, je.Data(TIME, {"y": decay(TIME, 3, 0.2)}), objective=LS)
    )


@pytest.mark.parametrize(
    ("value", "stderr", "printed"),
    [
        (0.278941, 0.020494, ["0.279", "0.020"]),
        (2004.99718, 0.008154, ["2004.9972", "0.0082"]),
        (5015.3, 0.0996, ["5015.30", "0.10"]),
        (53217.0, 1260.0, ["53200", "1300"]),
        (1.98563e-11, 1.29e-13, ["1.986e-11", "1.3e-13"]),
        (-3.21987e12, 4.4e9, ["-3.2199e+12", "4.4e+09"]),
        (-0.0001, 0.3, ["0.00", "0.30"]),
        (1.23456789, np.inf, ["1.23457", "inf"]),
    ],
)
def test_estimates_print_to_the_second_digit_of_their_error(value, stderr, printed):
    assert list(map(cell, to_digits([value, stderr], stderr))) == printed


def test_separate_fits_print_as_one_table_and_stay_a_list_or_a_dict():
    sets = {"<b>": noisy_decay(1), "two": noisy_decay(2)}
    fits = je.fit_each(LINE, sets, objective=LS)
    slopes = [np.polyfit(TIME, data["y"], 1)[0] for data in sets.values()]
    assert isinstance(fits, dict)
    assert_allclose(fits.to_frame()["b"], slopes)
    assert_allclose(fits.plot("b").axes[0].lines[0].get_ydata(), slopes)
    assert f"{slopes[1]:.3f}" in repr(fits).splitlines()[4]
    assert "2 of 2 fits converged" in str(fits)
    assert "&lt;b&gt;" in fits._repr_html_()
    listed = je.fit_each(LINE, list(sets.values()), objective=LS)
    assert isinstance(listed, list)
    assert listed.to_frame()["b.stderr"][1] == fits["two"].stderr["b"]


def test_a_long_table_of_fits_names_the_doubtful_ones_that_it_leaves_out():
    """One point cannot fix a line."""
    sets = [noisy_decay(0, k=0.0)] * 44
    sets[42] = je.Data(TIME, {"y": np.where(TIME == 3, 2.0, np.nan)})
    assert "see the summaries of '42'." in said(je.fit_each(LINE, sets, objective=LS))


def test_the_plot_and_the_score_of_a_filter_show_that_its_input_is_missing():
    """A level that is seen exactly: the one-step prediction decays from the last value."""
    model = je.Model(
        drift=lambda t, x, u, p: {"x": -0.5 * x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": 1.0},
        process_noise={"x": je.Param(1.0)},
    )
    y = 1 + np.sin(TIME) + 0.01 * WHITE[:25] * (TIME > 0)
    data = je.Data(TIME, {"y": y})
    fit, ahead = je.fit(model, data), np.r_[1, y[:-1] * np.exp(-0.125)]
    top, strip = fit.plot().axes
    simulated, stepped, _ = top.lines
    assert len(simulated.get_xdata()) > 200
    assert_allclose(simulated.get_ydata(), np.exp(-0.5 * simulated.get_xdata()), rtol=1e-5)
    assert_allclose(stepped.get_ydata(), ahead, rtol=1e-5)
    errors = (y - ahead)[1:]
    assert_allclose(strip.lines[0].get_ydata()[1:], errors / np.sqrt(np.mean(errors**2)), atol=1e-4)
    both = np.exp(-0.5 * TIME) - y, ahead - y
    expected = [25, *(x for e in both for x in (np.sqrt(np.mean(e**2)), np.mean(e)))]
    assert_allclose(fit.score(data).loc["y"], expected, rtol=1e-5)


def test_runs_are_drawn_apart_and_scored_with_their_own_values():
    model = CURVE.replace(
        observe=lambda t, x, u, p: {"y": p.a * jnp.exp(-p.k * t), "z": p.a},
        params={"a": je.Param(1.0, per_run=True), "k": je.Param(1.0)},
    )
    runs = {
        name: je.Data(TIME, {"y": noisy_decay(a, a=a)["y"], "z": a + 0.05 * WHITE[:25]})
        for name, a in (("warm", 1), ("cold", 3))
    }
    fit = je.fit(model, runs, objective=LS)
    places = {a.get_title("left"): a.get_subplotspec().rowspan.start for a in fit.plot().axes}
    assert places["y (warm)"] == places["z (warm)"] < places["y (cold)"] == places["z (cold)"]

    later = je.Data([7, 8], {"y": [0.2, np.nan]})
    error = decay(7, fit.estimates["a[cold]"], fit.estimates["k"]) - 0.2
    score = fit.score({"cold": later})
    assert list(score.index) == [("cold", "y")]
    assert_allclose(score.iloc[0], [1, abs(error), error, abs(error), error])
    assert_allclose(fit.score(runs["cold"]), fit.score(runs).loc["cold"])
    with pytest.raises(je.InputError, match="names one of 'warm', 'cold'"):
        fit.score(later)
    with pytest.raises(je.InputError, match="nothing to score"):
        fit.score({"cold": je.Data([1])})


def test_an_outlier_is_given_in_the_fitted_sds_and_with_its_run():
    y = np.random.default_rng(0).normal(0, 0.1, (2, 20))
    y[1, 7] = 6
    model = curve_model(lambda t, p: p.a + 0 * t, je.Param(1.0), a=je.Param(0.0))
    runs = {name: je.Data(np.arange(20), {"y": own}) for name, own in zip("AB", y, strict=True)}
    typical = (6 - y.mean()) / (np.median(np.abs(y - y.mean())) / 0.6745)
    words = f"{typical:.3g} times the typical residual at time 7 of 'B'"
    assert f"{(6 - y.mean()) / y.std():.3g} sds or {words}" in " ".join(
        repr(je.fit(model, runs)).split()
    )
    assert f"up to {words}" in " ".join(
        repr(je.fit(model, runs, objective=je.LeastSquares())).split()
    )
