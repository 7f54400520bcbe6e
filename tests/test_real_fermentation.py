"""From three instruments' raw exports to a soft sensor, on Paul Senck's yeast fed-batch F7."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je

PUBLISHED = {8.45: [0.49, 0.17, 0.38, 0.46], 25.4: [1.73, 0.16, 0.35, 0.59]}
CHANNELS = ["cX", "cS", "cE", "CO2"]
KINETICS = {"qSmax": 1.6, "qO2max": 0.164745, "Yox": 0.5389, "kb": 0.007395, "F": 0.0069}
BIOMASS = 0.914172
SQUARES = {"objective": je.LeastSquares(), "optimizer": je.GaussNewton(), "tol": 1e-6}


def rates(x, p):
    glucose, ethanol = x.mS / x.V, x.mE / x.V
    uptake = p.qSmax * glucose / (jnp.abs(glucose) + 0.1)
    upkeep = jnp.minimum(uptake, 0.01)
    oxidised = jnp.minimum(uptake - upkeep, p.qO2max / 0.34248)
    reduced = uptake - upkeep - oxidised
    wanted = 0.2361 * ethanol / (jnp.abs(ethanol) + 0.1) * 0.1 / (jnp.abs(glucose) + 0.1)
    burnt = jnp.minimum(wanted, (p.qO2max - 0.34248 * oxidised) / 1.52737)
    growth = p.Yox * oxidised + 0.05 * reduced + 0.76327 * burnt
    co2 = 1.46571 * upkeep + 0.51840 * oxidised + 0.43287 * reduced + 0.87905 * burnt
    return uptake, growth, 0.42550 * reduced - burnt, co2


def drift(t, x, u, p):
    (uptake, growth, ethanol, _), feed = rates(x, p), jnp.where(t > 0.3, p.F, 0)
    changes = (
        200 * feed - uptake * x.mX,
        growth * x.mX,
        ethanol * x.mX,
        feed,
        200 * p.kb * growth * x.mX,
    )
    return dict(zip(("mS", "mX", "mE", "V", "base"), changes, strict=True))


def observe(t, x, u, p):
    co2 = p.gain * 100 * rates(x, p)[3] * x.mX / 44.01 * 0.08314 * 305.15 / 1.002 / 30
    return {"cX": x.mX / x.V, "cS": x.mS / x.V, "cE": x.mE / x.V, "CO2": co2, "BASET": x.base}


MODEL = je.Model(
    drift=drift,
    observe=observe,
    initial={"mS": 1.0, "mX": BIOMASS, "mE": 1e-4, "V": 0.5, "base": 0},
    params={name: je.Param(value, lower=0) for name, value in KINETICS.items()} | {"gain": 1.0},
    # The off-gas has 1,538 values whose errors are far from independent, against 24 assays.
    measurement_noise={"cX": 0.45, "cS": 0.08, "cE": 0.15, "CO2": 3.0, "BASET": 3.0},
)


def rmse(predicted, data, name, until):
    return np.sqrt(np.nanmean((np.asarray(predicted) - data[name])[data.time <= until + 1e-9] ** 2))


@pytest.mark.slow
def test_the_files_fit_and_drive_a_soft_sensor(reference):
    folder = reference / "yeast_fedbatch_F7"
    files = [folder / name for name in ("online.CSV", "CO2.dat", "offline.csv")]
    assert [len(je.read(file)) for file in files] == [310, 1538, 25]
    assert je.read(files[1])["Pressure [Bar]"][0] == 1.003
    data = je.read(
        files,
        rename={"Concentration [Vol.%]": "CO2"},
        columns=[*CHANNELS, "BASET"],
        start="2020-12-09 09:39",
    )
    assert [np.isfinite(data[name]).sum() for name in ("CO2", "cX", "BASET")] == [1538, 24, 309]

    fit = je.fit(MODEL, data, **SQUARES)
    before, after = (je.simulate(model, data).outputs for model in (MODEL, fit.model))
    for until, published in PUBLISHED.items():
        old, new = (
            [rmse(outputs[name], data, name, until) for name in CHANNELS]
            for outputs in (before, after)
        )
        print(
            f"RMSE of {CHANNELS} up to {until} h: defaults {np.round(old, 3)}, fitted "
            f"{np.round(new, 3)}"
        )
        assert_allclose(old, published, atol=0.011)
        assert np.all(np.array(new) <= published)

    high = np.sum(after["CO2"] > data["CO2"])
    assert f"'CO2' ({high} of 1538 too high" in " ".join(repr(fit).split())
    assert_allclose(fit.score(data).loc["cX", "simulation_rmse"], new[0])

    day = data.time <= 8.45 + 1e-9
    first_day = je.Data(data.time[day], {n: data[n][day] for n in [*CHANNELS, "BASET"]}, t0=0)
    start = {name: je.Param(value, lower=0) for name, value in (KINETICS | {"gain": 1.0}).items()}
    calibrated = je.fit(MODEL.replace(params=start), first_day, **SQUARES)
    print(f"Gain of the CO2: {calibrated.estimates['gain']:.2f}")

    online = {name: first_day[name] for name in ("CO2", "BASET")}
    online_only = je.Data(first_day.time, online | dict.fromkeys(CHANNELS[:3], np.nan), t0=0)
    initial = {"mS": 1.0, "mX": je.Normal(BIOMASS, 0.45), "mE": 1e-4, "V": 0.5, "base": 0}
    sensor = calibrated.model.replace(
        initial=initial,
        process_noise={"mX": 0.05},
        measurement_noise={"CO2": 3.0, "BASET": 0.5},
        bounds={"mS": (0, None), "mE": (0, None)},
    )
    for factor in 1.0, 1.5, 0.5:
        started = sensor.with_values({"initial.mX": factor * BIOMASS})
        both = je.simulate(started, online_only).states, je.filter(started, online_only).mean
        open_loop, soft = (rmse(x["mX"] / x["V"], first_day, "cX", 8.45) for x in both)
        print(
            f"Biomass RMSE up to 8.45 h from {factor} times the start: open loop "
            f"{open_loop:.2f}, soft sensor {soft:.2f} g/L"
        )
        # From the right start, the published open-loop error is the one to beat.
        assert soft < (PUBLISHED[8.45][0] if factor == 1 else open_loop / 2)

    # Over the whole run. The noises are round figures, wide enough for the model's own faults.
    sensor = sensor.replace(
        process_noise={"mX": 0.05, "base": 0.3},
        measurement_noise={"CO2": je.Autocorrelated(0.2, time=1.0), "BASET": 0.5},
    )
    online = je.Online(sensor, t0=0)
    rows = ({name: data[name][row] for name in ("CO2", "BASET")} for row in range(len(data)))
    healths = [online.update(*row).health for row in zip(data.time, rows, strict=True)]
    is_ok = np.array([health.ok for health in healths])
    for row in np.flatnonzero(np.diff(is_ok)) + 1:
        print(f"At {data.time[row]:.2f} h: {healths[row]}")
    assert is_ok[data.time < 21.5].all()
    assert not is_ok[(data.time > 23.2) & (data.time < 23.6)].any()
