"""Switches in a drift. Expected values are closed forms, unless a test names SciPy."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxest as je
from support import central_differences, every, observe_x

NAMES = "k", "lag", "feed", "level", "extra", "process_noise.x", "initial.x"
TIME, MEASURED = np.array([0.0, 1.0, 2.5, 4.0]), np.array([0.15, 0.3, 1.1, 1.5])


def _two_switches(t, x, u, p):
    return {"x": jnp.where(t > p.lag, p.feed, 0) + jnp.where(x.x > p.level, p.extra, 0) - p.k * x.x}


PIECEWISE = je.Model(
    drift=_two_switches,
    observe=observe_x,
    initial={"x": je.Normal(0.1, 0.05)},
    params=dict.fromkeys(NAMES[:5], 1.0),
    process_noise={"x": 0.1},
    measurement_noise={"y": 0.2},
)


def flow(values, x, start, end):
    """The state at the end, its slope in the state at the start, and the variance gathered.

    If `extra` outweighs the feed, the state slides along the level, and forgets where it began.
    """
    k, lag, feed, level, extra, noise, _ = values
    slope, variance, above = 1.0, 0.0, x > level
    for stop in [lag, end] if start < lag < end else [end]:
        below = feed * (start >= lag)
        while start < stop:
            goal, span = (below + extra * above) / k, stop - start
            reaches = goal < level if above else goal > level
            wait = np.log((x - goal) / (level - goal)) / k if reaches else np.inf
            decay = np.exp(-k * min(wait, span))
            x, slope = goal + (x - goal) * decay, slope * decay
            variance = variance * decay**2 + noise**2 * (1 - decay**2) / (2 * k)
            start = start + wait if wait < span else stop
            if wait < span:
                ratio = (below + extra * (not above) - k * level) / (k * (goal - level))
                x, above = level, not above
                if ratio < 0:
                    return level, 0.0, noise**2 * (end - start)
                slope, variance = slope * ratio, variance * ratio**2
    return x, slope, variance


def exact(values):
    """The last simulated state; a filtered and a smoothed mean and sd; the log-likelihood."""
    x, mean, variance, total, rows = values[-1], values[-1], 0.05**2, 0.0, []
    for start, end, y in zip(np.r_[0, TIME[:-1]], TIME, MEASURED, strict=True):
        x = flow(values, x, start, end)[0]
        ahead, slope, noise = flow(values, mean, start, end)
        prior = slope**2 * variance + noise
        rows.append((mean, variance, slope, ahead, prior))
        spread = prior + 0.2**2
        total -= (np.log(2 * np.pi * spread) + (y - ahead) ** 2 / spread) / 2
        mean, variance = ahead + prior / spread * (y - ahead), prior * 0.2**2 / spread
    filtered = mean, np.sqrt(variance)
    for old, old_variance, slope, ahead, prior in rows[:1:-1]:
        gain = old_variance * slope / prior
        mean, variance = old + gain * (mean - ahead), old_variance + gain**2 * (variance - prior)
    return np.array([x, *filtered, mean, np.sqrt(variance), total])


DATA = je.Data(TIME, {"y": MEASURED})
TIGHT = je.Integrator(rtol=1e-8)


def at(values):
    return PIECEWISE.with_values(dict(zip(NAMES, values, strict=True)))


def everything(values):
    smoothed = je.smooth(at(values), DATA, method=je.EKF(integrator=TIGHT))
    x = je.simulate(at(values), DATA, integrator=TIGHT).states["x"][-1]
    moments = (part["x"][row] for row in (-1, 1) for part in (smoothed.mean, smoothed.std))
    return (results := jnp.stack([x, *moments, smoothed.log_likelihood])), results


forwards = jax.jit(jax.jacfwd(everything, has_aux=True))
backwards = jax.jit(
    jax.grad(lambda v: je.log_likelihood(at(v), DATA, method=je.EKF(integrator=TIGHT)))
)


def draw(seed):
    low, high = [0.3, 0.2, 1.0, 0.4, -2.5, 0.03, 0.0], [0.8, 2.2, 1.5, 1.0, 1.0, 0.2, 0.3]
    return np.random.default_rng(seed).uniform(low, high)


@pytest.mark.optimised
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_random_piecewise_linear_systems_in_every_verb_and_both_modes(seed):
    values = draw(seed)
    slopes, found = forwards(values)
    expected = central_differences(exact, values).T
    assert_allclose(found, exact(values), rtol=1e-5, atol=1e-7)
    assert_allclose(slopes, expected, rtol=2e-4, atol=2e-5)
    assert_allclose(backwards(values), expected[-1], rtol=2e-4, atol=2e-5)
    model, method = at(values), je.EKF(integrator=TIGHT)
    online = je.Online(model, method=method)
    for time, y in zip(TIME, MEASURED, strict=True):
        online.update(time, {"y": y})
    assert_allclose([online.mean["x"], online.std["x"]], exact(values)[1:3], rtol=1e-5)


@pytest.mark.slow
def test_the_curvature_across_switches():
    values = np.array([0.5, 0.7, 1.2, 0.8, 0.6, 0.1, 0.1])

    def value(v):
        return je.log_likelihood(at(v), DATA, method=je.EKF(integrator=TIGHT))

    def slopes(v):
        return central_differences(lambda v: exact(v)[-1], v, 1e-4)

    hessian = jax.jit(jax.jacfwd(jax.jacfwd(value)))(values)
    assert_allclose(hessian, central_differences(slopes, values, 1e-4), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_sigma_points_cross_at_moments_of_their_own():
    values = np.array([0.5, 0.2, 1.2, 0.8, 0.9, 0.0, 0.3])
    model = at(values).with_values({"initial.x.sd": 0.25})
    found = je.filter(model, je.Data([0, 0.9], {"y": np.nan}), method=je.UKF(beta=0))
    ends = [flow(values, x, 0, 0.9)[0] for x in (0.05, 0.55)]
    assert ends[0] < 0.8 < ends[1]
    assert_allclose([found.mean["x"][1], found.std["x"][1]], [np.mean(ends), np.std(ends)], 1e-5)


def _looped(t, a):
    return lax.fori_loop(
        0, 3, lambda i, s: s + 1.0 * (jnp.abs(t - a - 2.0 * jnp.float64(i)) < 0.01), 0.0
    )


KNOTS = np.array([0, 0.01, 0.02])
# Each is a rate of `(t, a)`, and its integral from 0 to 10.
SOURCES = {
    "window": (lambda t, a: jnp.where(jnp.abs(t - a) < 1e-4, t, 0), lambda a: 2e-4 * a),
    "remainder": (lambda t, a: jnp.where(t % a < 0.01, t, 0), lambda a: 0.03 * a + 1.5e-4),
    "wave": (
        lambda t, a: jnp.where(jnp.sin(20 * np.pi * t) > 1 - a / 1000, 1.0, 0),
        lambda a: 10 * np.arccos(1 - a / 1000) / np.pi,
    ),
    "floor": (lambda t, a: jnp.floor(t / a), lambda a: 20 - 3 * a),
    "round": (lambda t, a: jnp.round(t / a), lambda a: 30 - 4.5 * a),
    "sign": (lambda t, a: jnp.sign(t - a), lambda a: 10 - 2 * a),
    "heaviside": (lambda t, a: jnp.heaviside(t - a, 0.5), lambda a: 10 - a),
    "cond": (
        lambda t, a: lax.cond(t > a, lambda: jnp.where(t < 2 * a, jnp.sqrt(t - a), 0), lambda: 0.0),
        lambda a: 2 / 3 * a**1.5,
    ),
    "index": (lambda t, a: jnp.array([0.0, 5, 1])[(t / a).astype(int)], lambda a: 10 + 3 * a),
    "table": (
        lambda t, a: jnp.array([0.0, 7, 0, 0])[jnp.searchsorted(a + a * KNOTS, t)],
        lambda a: 0.07 * a,
    ),
    "interpolated": (
        lambda t, a: jnp.interp(t, a + KNOTS, jnp.array([0, a, 0])),
        lambda a: a / 100,
    ),
    "triangle": (lambda t, a: jnp.maximum(0.01 - jnp.abs(t - a), 0) * a, lambda a: 1e-4 * a),
    "nearest": (
        lambda t, a: jnp.array([1.0, 3])[jnp.argmin(jnp.abs(t - a * np.array([0, 2.0])))],
        lambda a: 30 - 2 * a,
    ),
    "array": (
        lambda t, a: jnp.sum(jnp.where(t > a * np.array([1, 1, 2.0]), 1.0, 0)),
        lambda a: 30 - 4 * a,
    ),
    "loop": (lambda t, a: t * _looped(t, a), lambda a: 0.06 * (a + 2)),
}


def _every_source(t, x, u, p):
    return {name: rate(t, p.a[index]) for index, (name, (rate, _)) in enumerate(SOURCES.items())}


@functools.cache
def _totals():
    model = je.Model(
        drift=_every_source,
        observe=lambda t, x, u, p: {"y": x.window},
        initial=dict.fromkeys(SOURCES, 0.0),
        params={"a": np.ones(len(SOURCES))},
    )

    def totals(a):
        with jax.numpy_dtype_promotion("standard"):
            ends = je.simulate(model.with_values({"a": a}), [0, 10])._states[-1]
        return ends, ends

    return jax.jit(jax.jacfwd(totals, has_aux=True))


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.01], ids=["all at once", "one by one"])
def test_every_spelling_of_a_switch_in_time(spread):
    a = 3.6 + spread * np.arange(len(SOURCES))
    a[list(SOURCES).index("cond")] = 3.21  # Its root has no derivative if others coincide.
    with jax.numpy_dtype_promotion("standard"):
        slopes, totals = _totals()(a)

    def expected(a):
        return np.array([total(v) for v, (_, total) in zip(a, SOURCES.values(), strict=True)])

    assert_allclose(totals, expected(a), rtol=1e-5)
    assert_allclose(slopes, central_differences(expected, a), rtol=1e-4, atol=1e-8)


def _either_way(t, x, u, p):
    return {"x": jnp.where(t >= p.lag, 2.0, 0), "z": jnp.where(t > p.lag, 2.0, 0)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "integrator",
    [None, pytest.param(je.Integrator(diffrax.Heun(), steps=3), marks=pytest.mark.slow)],
    ids=type,
)
def test_a_switch_at_a_row_is_counted_once(integrator):
    model = je.Model(
        drift=_either_way, observe=observe_x, initial={"x": 0, "z": 0}, params={"lag": 1}
    )
    time = 0.1 * np.arange(12)

    @jax.jit
    @jax.value_and_grad
    def total(lag):
        end = je.simulate(model.with_values({"lag": lag}), time, integrator=integrator).states
        return end["x"][-1] + 10 * end["z"][-1]

    for lag in (*time[1:-1], 0.123):
        assert_allclose(total(lag), (22 * (1.1 - lag), -22), rtol=1e-8)


def _two_relays(t, x, u, p):
    heat = jnp.where(p.goal > x.T, p.power, 0)
    return {"T": heat - x.T, "energy": jnp.sum(heat * u.supply), "v": 0.3 - p.power * jnp.sign(x.v)}


@pytest.mark.slow
def test_relays_and_friction_slide_along_their_thresholds():
    """Each room warms to its goal and then takes just the heat that it loses."""
    model = je.Model(
        drift=_two_relays,
        observe=lambda t, x, u, p: {"y": x.energy},
        inputs="supply",
        initial={"T": np.zeros(2), "energy": 0.0, "v": 1.0},
        params={"goal": [1.0, 1.5], "power": 2.0},
    )

    def found(v):
        changed = model.with_values({"goal": v[:2], "power": v[2]})
        end = je.simulate(changed, je.Data([0, 1, 3, 6], {"supply": 1.0}))._states[-1]
        return end, end

    def expected(v):
        warming = -np.log(1 - v[:2] / v[2])
        return np.r_[v[:2], np.sum(v[2] * warming + v[:2] * (6 - warming)), 0]

    point = np.array([1.0, 1.5, 2.0])
    slopes, end = jax.jit(jax.jacfwd(found, has_aux=True))(point)
    assert_allclose(end, expected(point), rtol=1e-6, atol=1e-8)
    assert_allclose(slopes, central_differences(expected, point).T, rtol=1e-5, atol=1e-7)


def _tanks(upper, lower, feed, p, xp):
    """The upper tank spills what it cannot hold, and a share of that reaches the lower."""
    outflow = p.k1 * xp.sqrt(upper)
    spill = xp.where((upper >= p.rim) & (feed > outflow), feed - outflow, 0.0)
    return feed - outflow - spill, outflow + 0.6 * spill - p.k2 * xp.sqrt(lower)


@pytest.mark.slow
def test_a_fit_of_two_tanks_with_overflow_has_scipys_estimates_and_errors():
    time, feed = np.arange(40.0), np.repeat([0.9, 0.2, 1.1, 0.3], 10)
    names, truth = ("k1", "k2", "rim"), np.array([0.3, 0.35, 3.0])

    def by_scipy(values):
        p, state, path = type("P", (), dict(zip(names, values, strict=True))), [1.0, 1.0], []

        def full(t, h, _):
            return h[0] - p.rim - 1e-13

        full.terminal, full.direction = True, 1
        for start, held in zip(time, feed, strict=True):
            path.append(state[1])
            options = {"args": (held,), "rtol": 1e-11, "atol": 1e-12, "max_step": 0.25}
            rates = lambda t, h, held: _tanks(*h, held, p, np)  # noqa: E731
            run = integrate.solve_ivp(rates, (start, start + 1), state, events=full, **options)
            if run.status:
                top = [p.rim, run.y[1, -1]]
                run = integrate.solve_ivp(rates, (run.t[-1], start + 1), top, **options)
            state = run.y[:, -1]
        return np.array(path)

    measured = by_scipy(truth) + 0.02 * np.random.default_rng(0).normal(size=len(time))
    model = je.Model(
        drift=lambda t, x, u, p: dict(zip("ab", _tanks(x.a, x.b, u.feed, p, jnp), strict=True)),
        observe=lambda t, x, u, p: {"y": x.b},
        inputs="feed",
        initial={"a": 1.0, "b": 1.0},
        params={n: je.Param(v, lower=0) for n, v in zip(names, (0.25, 0.4, 2.5), strict=True)},
        measurement_noise={"y": 0.02},
    )
    fit = je.fit(model, je.Data(time, {"feed": feed, "y": measured}), objective=je.LeastSquares())
    best = optimize.least_squares(lambda v: (by_scipy(v) - measured) / 0.02, truth, diff_step=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert fit.converged
    assert np.all(np.abs(best.x - truth) < 3 * errors)
    assert_allclose(list(fit.estimates.values()), best.x, rtol=1e-5)
    assert_allclose(list(fit.stderr.values()), errors, rtol=1e-3)


def _weir(t, x, u, p):
    return {"x": u.feed - jnp.where(x.x > p.crest, (x.x - p.crest) ** 1.5, 0)}


def test_a_branch_that_is_undefined_beyond_its_switch_against_scipy():
    """The feed is interpolated, and falls until the level is below the crest again."""
    model = je.Model(
        drift=_weir, observe=observe_x, inputs="feed", initial={"x": 0}, params={"crest": 1}
    )
    data = je.Data([0, 8], {"feed": [1.0, -1.0]}, interpolate=True)

    def expected(crest):
        def rate(t, x):
            return 1 - t / 4 - np.maximum(x - crest, 0) ** 1.5

        return integrate.solve_ivp(rate, (0, 8), [0], rtol=1e-11, atol=1e-12).y[0, -1]

    def level(crest):
        return je.simulate(model.with_values({"crest": crest}), data).states["x"][-1]

    found = jax.jit(lambda crest: jax.jvp(level, (crest,), (1.0,)))(1.0)
    assert_allclose(found, [expected([1.0]), *central_differences(expected, [1.0], 1e-4)], 1e-4)


def test_a_branch_that_is_undefined_where_it_is_taken_is_reported():
    def drift(t, x, u, p):
        return {"x": jnp.where(t > 1, jnp.sqrt(2 - t), 0)}

    with pytest.raises(je.NumericalError, match=r"At time (2|1\.99+), drift returned NaN"):
        je.simulate(je.Model(drift=drift, observe=observe_x, initial={"x": 0}), [0, 3])


@pytest.mark.slow
def test_random_paths_meet_a_pulse_and_a_noise_that_is_switched_on():
    model = je.Model(
        drift=lambda t, x, u, p: {"x": jnp.where(jnp.abs(t - 3) < 0.01, 100.0, 0)},
        observe=observe_x,
        initial={"x": 0.0},
        process_noise=lambda t, x, u, p: {"x": jnp.where((t > 7) & (t < 7.04), 1.0, 0)},
    )
    keys = jax.random.split(jax.random.key(0), 1000)
    ends = jax.jit(jax.vmap(lambda key: je.simulate(model, [0, 10], key=key).states["x"][1]))(keys)
    assert abs(ends.mean() - 2) < 4 * 0.2 / 1000**0.5
    assert abs(ends.std() / 0.2 - 1) < 4 / 2000**0.5


def test_max_step_serves_a_smooth_pulse():
    def drift(t, x, u, p):
        return {"x": jnp.exp(-(((t - 41.3) / 0.05) ** 2))}

    model = je.Model(drift=drift, observe=observe_x, initial={"x": 0.0})
    run = je.simulate(model, [0, 100], integrator=je.Integrator(max_step=0.1))
    assert_allclose(run.states["x"][1], 0.05 * np.sqrt(np.pi), rtol=1e-5)
    for options in {"max_step": 0}, {"max_step": 1, "steps": 3}:
        with pytest.raises(je.InputError, match="max_step"):
            je.Integrator(**options)


def test_a_switch_that_cannot_be_located_is_quoted_and_shows_in_the_gradient_check():
    @jax.custom_jvp
    def valve(gap):
        return jnp.where(gap > 0, 1.0, 0.0)

    valve.defjvp(lambda primals, tangents: (valve(*primals), 0 * tangents[0]))
    with pytest.warns(
        RuntimeWarning, match=r"test_switches.py, line \d+: return jnp.where\(gap > 0"
    ):
        model = je.Model(
            drift=lambda t, x, u, p: {"x": p.gain * valve(t - p.lag)},
            observe=observe_x,
            initial={"x": 0.0},
            params={"gain": je.Param(1.0), "lag": je.Param(1.37)},
        )
    check = je.check_gradients(model, je.Data([0, 3], {"y": [0, 0]}), objective=je.LeastSquares())
    assert check.not_smooth == ("lag",)


def _awkward(t, x, u, p):
    return {
        "dose": jnp.where(t > 500, 1.0, 0),
        "effect": jnp.where(t < 400, 1 / (1 + (2 / x.dose) ** 2), 0),
        "late": jnp.where(jnp.sin(2 * np.pi * t) + t / 500 > 2.9, 1.0, 0),
    }


def test_an_infinite_ratio_and_a_wave_that_crosses_only_after_950_periods():
    states = {"dose": 0, "effect": 0, "late": 0}
    model = je.Model(drift=_awkward, observe=lambda t, x, u, p: {"y": x.dose}, initial=states)
    end = je.simulate(model, [0, 1000]).states

    def margin(t):
        return np.sin(2 * np.pi * t) + t / 500 - 2.9

    ends = [[optimize.brentq(margin, k + 0.25, k + d) for d in (0, 0.5)] for k in range(950, 1000)]
    assert end["effect"][1] == 0
    assert_allclose(end["late"][1], np.diff(ends).sum(), rtol=1e-5)


def test_a_check_valve_opens_at_every_peak_as_in_scipy():
    def rate(t, h, xp=np):
        return 20 * xp.maximum(xp.sin(t) - h, 0)

    model = je.Model(
        drift=lambda t, x, u, p: {"x": rate(t, x.x, jnp)}, observe=observe_x, initial={"x": 0.99}
    )
    expected = integrate.solve_ivp(rate, (0, 30), [0.99], max_step=0.01, rtol=1e-9).y[0, -1]
    assert_allclose(je.simulate(model, [0, 30]).states["x"][1], expected, rtol=1e-5)


def test_a_bisection_in_a_drift_is_left_as_it_is():
    def drift(t, x, u, p):
        def halve(_, ends):
            middle = (ends[0] + ends[1]) / 2
            high = middle**2 > x.x
            return jnp.where(high, ends[0], middle), jnp.where(high, middle, ends[1])

        return {"x": lax.fori_loop(0, 50, halve, (jnp.zeros(()), jnp.ones(()) * 9))[0]}

    with pytest.warns(RuntimeWarning, match="cannot be located"):
        model = je.Model(drift=drift, observe=observe_x, initial={"x": 1.0})
    run = je.simulate(model, [0, 2], integrator=je.Integrator(diffrax.Tsit5()))
    assert_allclose(run.states["x"][1], 4, rtol=1e-5)


def test_a_drift_without_derivatives_still_switches():
    def drift(t, x, u, p):
        return {"x": jnp.where(t > 0.3, 1.0, 0) + 0 * jax.pure_callback(np.sin, x.x, x.x)}

    model = je.Model(drift=drift, observe=observe_x, initial={"x": 0.0})
    run = je.simulate(model, [0, 1], integrator=je.Integrator(diffrax.Heun(), steps=4))
    assert_allclose(run.states["x"][1], 0.7)


def test_a_sigma_point_outside_the_domain_is_reported():
    model = je.Model(
        drift=lambda t, x, u, p: {"x": jnp.where(t > 5, 1.0, 0) - 0.01 * jnp.log(x.x)},
        observe=observe_x,
        initial={"x": je.Normal(0.5, 1)},
    )
    assert not je.filter(model, je.Data([0, 1], {"y": np.nan}), method=je.UKF(), throw=False).status


CEILINGS = {
    "minimum": jnp.minimum,
    "clip": lambda a, b: jnp.clip(a, None, b),
    "abs": lambda a, b: (a + b - jnp.abs(a - b)) / 2,
    "min": lambda a, b: jnp.min(jnp.stack([a, b])),
    "relu": lambda a, b: a - jax.nn.relu(a - b),
}


def uptake(least):
    return je.Model(
        drift=lambda t, x, u, p: {"x": -least(p.k * x.x, 2.0)},
        observe=observe_x,
        initial={"x": 10.0},
        params={"k": 1.0},
    )


@pytest.mark.parametrize("name", every(5, CEILINGS))
def test_the_curvature_follows_a_kink_however_it_is_written(name):
    """It falls at 2 until `k x = 2`, and then decays."""
    model = uptake(CEILINGS[name])

    def end(k):
        return je.simulate(model.with_values({"k": k}), [0, 6]).outputs["y"][1]

    expected = jax.hessian(lambda k: 2 / k * jnp.exp(-k * (6 - (10 - 2 / k) / 2)))(1.1)
    assert_allclose(jax.jacfwd(jax.jacfwd(end))(1.1), expected, rtol=1e-3)


def test_a_kink_costs_nothing_where_no_derivative_needs_it(monkeypatch):
    monkeypatch.setattr("jaxest._propagate.propagate.Locator", None)
    assert_allclose(je.simulate(uptake(jnp.minimum), [0, 6]).outputs["y"][1], 2 / np.e**2, 1e-4)
    smooth = uptake(lambda a, b: a * jax.nn.softmax(jnp.stack([a, a]))[0])
    found = jax.jit(lambda m: je.simulate(m, [0, 6]).outputs["y"][1])(smooth)
    assert_allclose(found, 10 / np.e**3, 1e-4)
