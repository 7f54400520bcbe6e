"""Results print, display and plot, and users' text stays text."""

import csv
import io

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest._report.coarse import coarsened
from jaxest._report.page import render
from jaxest._report.pairs import draw_pairs
from jaxest._report.plots import Curve, Panel
from support import Linear

NAMES = ["<script>", "=1+1", "$x^$", "[red]", "_\x1b[2J"]


@pytest.fixture(scope="module")
def results():
    model = je.Model(
        step=lambda t, x, u, p: {name: p[NAMES[0]] * x[name] for name in NAMES},
        observe=lambda t, x, u, p: {name: x[name] + p[NAMES[1]] for name in NAMES},
        initial=dict.fromkeys(NAMES, je.Normal(1, 1)),
        params={NAMES[0]: je.Param(0.9), NAMES[1]: je.Param(0.1)},
        measurement_noise=dict.fromkeys(NAMES, 0.1),
    )
    simulation = je.simulate(model, np.arange(8), key=0)
    data = simulation.data
    verbs = je.filter(model, data), je.smooth(model, data), je.forecast(model, data, [8, 9])
    return [data, simulation, *verbs, je.fit(model, data), model]


def test_names_stay_text_in_html_and_in_the_terminal(results):
    for result in results:
        assert "<script>" in repr(result)
        assert "\x1b" not in repr(result)
        assert "<script>" not in result._repr_html_()
        assert "&lt;script&gt;" in result._repr_html_()


def test_draws_that_ran_off_or_never_moved_are_plotted():
    columns = {"endless": np.full(50, np.inf), "still": np.zeros(50), "fine": np.arange(50.0)}
    first, *_ = draw_pairs(columns, np.zeros(50, bool)).axes
    assert [bar.get_height() for bar in first.patches] == [50]


def test_names_stay_text_in_reports_plots_and_csv(results):
    text, files = render("<b>", {f"<i>{k}": r for k, r in enumerate(results[:-1])}, "")
    assert "[red]" in text
    assert not any(tag in files["report.html"] for tag in ("<script>", "<b>", "<i>", "http"))
    assert files["report.html"].count("data:image/png") == 6
    for name in files:
        if name.endswith(".csv"):
            cells = [cell for row in csv.reader(io.StringIO(files[name])) for cell in row]
            assert "'=1+1" in [cell[:5] for cell in cells]
            assert not any(cell.startswith("=") for cell in cells)


def test_a_plot_shows_the_estimate_its_band_and_the_measurements():
    system = Linear.random(0)
    data = system.data(0)
    result, (mean, cov, _) = je.smooth(system.model(), data), system.posterior(data)
    (axes,) = result.plot("y[1]").axes
    line, points = axes.lines
    centre, sd = mean @ system.C[1] + system.offset[1], np.sqrt(cov @ system.C[1] @ system.C[1])
    assert_allclose(line.get_ydata(), centre)
    assert_allclose(points.get_ydata(), data["y[1]"])
    assert_allclose(
        axes.collections[0].get_paths()[0].vertices[:, 1].max(), np.max(centre + 1.96 * sd)
    )
    assert len(result.plot("x").axes) == 3
    assert_allclose(
        result.to_frame()[["x[2]", "x[2].sd"]], np.c_[mean[:, 2], np.sqrt(cov[:, 2, 2])]
    )
    with pytest.raises(je.InputError, match="did you mean"):
        result.plot("y[7]")
    with pytest.raises(KeyError, match="did you mean 'x'"):
        result.mean["X"]


def test_a_batched_result_still_prints():
    system = Linear.random(0)
    batch = jax.vmap(lambda b: je.filter(system.model().with_values({"b": b}), system.data(0)))(
        np.eye(3)
    )
    assert "batched" in repr(batch)
    assert batch.mean["x"].shape == batch.std["x"].shape == (3, 14, 3)
    assert batch.cov.shape == (3, 14, 3, 3)
    with pytest.raises(je.InputError, match="batched"):
        batch.plot()


def test_a_long_report_keeps_every_row_and_its_picture_keeps_the_spikes():
    y = np.random.default_rng(0).normal(size=60_000)
    y[[123, 45_678, 500]] = 50, -40, np.nan
    data = je.Data(np.arange(len(y)) / 3, {"y": y})
    written = io.StringIO(render("", {"data": data}, "")[1]["data.csv"])
    np.testing.assert_array_equal(pd.read_csv(written, float_precision="round_trip")["y"], y)
    for style in "line", "points":
        (curve,) = coarsened(Panel("y", [Curve("y", data.time, y, style=style)])).curves
        assert len(curve.y) < len(y) / 2
        assert (np.nanmax(curve.y), np.nanmin(curve.y)) == (50, -40)
