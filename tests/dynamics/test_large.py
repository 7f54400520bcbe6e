"""Large models, and the small values that could hold their steps back."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jaxest as je
from jaxest._linalg.dense import inverse
from support import central_differences

TIME = np.linspace(0, 3, 7)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def model_of(rates, start, **more):
    return je.Model(
        drift=lambda t, x, u, p: {"c": rates(x.c)},
        observe=lambda t, x, u, p: {"y": x.c[-1]},
        initial={"c": start},
        **more,
    )


def path_of(model, steps):
    return je.simulate(model, TIME, integrator=je.Integrator(max_steps=steps)).states["c"]


def by_scipy(rates, start):
    options = {"rtol": 1e-11, "atol": 1e-20, "mxstep": 10**6}
    return integrate.odeint(lambda c, _: rates(c), start, TIME, **options)


@pytest.mark.parametrize("cells", [200, slow(2000)])
def test_a_reactor_that_starts_empty_takes_few_steps(cells):
    def rates(c, xp=np):
        flux = xp.concatenate([xp.ones(1), c[:-1] - 0.02 * cells * xp.diff(c), c[-1:]])
        return -cells * xp.diff(flux) - 1.2 * c**2

    model = model_of(functools.partial(rates, xp=jnp), np.zeros(cells))
    right = integrate.odeint(lambda c, _: rates(c), np.zeros(cells), TIME, ml=1, mu=1, mxstep=9999)
    assert_allclose(path_of(model, 1000), right, atol=1e-6)
    assert len(je.simulate(model, TIME, integrator=je.Integrator(max_steps=1000)).plot().axes) == 2


@pytest.mark.slow
@pytest.mark.parametrize("cells", [20, 40])
def test_noise_on_the_first_state_of_an_empty_chain_takes_few_steps(cells):
    matrix = 3 * (np.eye(cells, k=-1) - np.eye(cells))
    model = model_of(
        lambda c: 3 * (jnp.r_[1.0, c[:-1]] - c),
        np.zeros(cells),
        process_noise={"c[0]": 0.05},
        measurement_noise={"y": 0.01},
    )
    data = je.Data(TIME, {"y": np.nan * TIME})
    found = je.filter(model, data, method=je.EKF(integrator=je.Integrator(max_steps=500)))
    noise = np.diag(np.eye(cells)[0] * 0.05**2)
    flow, limit = linalg.expm(3 * matrix), linalg.solve_continuous_lyapunov(matrix, -noise)
    right = np.sqrt(np.abs(np.diag(limit - flow @ limit @ flow.T)))
    assert_allclose(found.std["c"][-1], right, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("n", [22, slow(90)])
def test_species_that_are_absent_stay_so(n):
    rng, matrix = np.random.default_rng(1), np.zeros((n, n))
    for source in range(n):
        for target in rng.choice(n if source >= n // 2 else n // 2, n // 6, replace=False):
            rate = 10 ** rng.uniform(-3, 3)
            matrix[target, source] += rate
            matrix[source, source] -= 1.001 * rate
    order, units = rng.permutation(n), 10 ** rng.uniform(-1, 1, n)
    matrix, feed = matrix[order][:, order] * units[:, None] / units, 1e3 * (order == 0)

    def rates(c):
        return matrix @ c + feed - 1e-3 * c * c

    path = path_of(model_of(rates, np.zeros(n)), 3000)
    assert_allclose(path, by_scipy(rates, np.zeros(n)), rtol=1e-5, atol=1e-12)
    assert not path[:, order >= n // 2].any()


@pytest.mark.parametrize("n", [17, 70])
def test_the_inverse_of_a_stiff_step(n):
    matrix = np.eye(n) + (root := np.random.default_rng(n).normal(size=(n, n))) @ root.T + root
    assert_allclose(jax.jit(inverse)(matrix) @ matrix, np.eye(n), atol=1e-9)


@pytest.mark.parametrize(
    ("rough", "exact"),
    [
        (lambda u: (1 + u) - 1, lambda u: u),
        slow(lambda u: 1 - jnp.exp(-u), lambda u: -np.expm1(-u)),
        slow(lambda u: jnp.log(1 + u), np.log1p),
        slow(lambda u: 2 - 2 * 0.3 / (0.3 + u), lambda u: 2 * u / (0.3 + u)),
        slow(lambda u: jnp.exp(u) - jnp.exp(-u), lambda u: 2 * np.sinh(u)),
    ],
)
def test_a_rate_made_of_rounding_does_not_stop_the_steps(rough, exact):
    def rates(f, c):
        return [1 - c[0], c[0] - c[1], f(c[1] ** 4) - c[2], c[2] - c[3], f(c[3]) - c[4]]

    path = path_of(model_of(lambda c: jnp.stack(rates(rough, c)), np.zeros(5)), 3000)
    assert_allclose(path, by_scipy(functools.partial(rates, exact), np.zeros(5)), rtol=1e-5)


def test_a_cascade_of_hill_functions_rises_through_the_smallest_numbers():
    def rates(c, xp=np):
        return 5 * xp.concatenate([xp.ones(1), c[:-1] ** 4 / (0.01 + c[:-1] ** 4)]) - c

    path = path_of(model_of(functools.partial(rates, xp=jnp), np.zeros(6)), 100_000)
    assert_allclose(path, by_scipy(rates, np.zeros(6)), rtol=1e-5)


def test_a_slow_solve_names_the_state_that_holds_it_back():
    model = je.Model(
        drift=lambda t, x, u, p: {"slow": -x.slow, "fast": jnp.cos(1e4 * t)},
        observe=lambda t, x, u, p: {"y": x.slow},
        initial={"slow": 1.0, "fast": 0.0},
    )
    with pytest.warns(RuntimeWarning, match="held back by the state 'fast'"):
        je.simulate(model, TIME)


@pytest.mark.slow
def test_a_spent_integrator_is_no_runaway():
    model = model_of(lambda c: jnp.stack([1 - c[0], jnp.sin(1e12 * c[0]) + c[0]]), np.zeros(2))
    with pytest.raises(je.NumericalError, match=r"used up its steps on the state 'c\[1\]'"):
        je.steady_state(model)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2), slow(3)])
def test_many_named_states_compute_what_their_code_says(seed):
    rng, n = np.random.default_rng(seed), 60
    laws = (
        lambda a, b, k, xp: k * a,
        lambda a, b, k, xp: k * a * b / (0.3 + a),
        lambda a, b, k, xp: xp.sqrt(a) * xp.exp(-b) * k + b * b,
        lambda a, b, k, xp: xp.maximum(a, b) ** 1.5 - xp.where(a > b, k, 0.1) * a,
    )
    reactions = [(*rng.integers(n, size=3), laws[rng.integers(4)]) for _ in range(200)]

    def rates(c, k, xp):
        changes = [0.02] * n
        for index, (a, b, product, law) in enumerate(reactions):
            flux = law(c[a], c[b], k[index], xp)
            changes[a], changes[product] = changes[a] - flux, changes[product] + flux
        return changes

    c, k, names = rng.uniform(0.5, 1, n), rng.uniform(size=200), [f"s{i}" for i in range(n)]
    model = je.Model(
        drift=lambda t, x, u, p: dict(
            zip(names, rates([x[s] for s in names], [p[f"k{i}"] for i in range(200)], jnp))  # noqa: B905
        ),
        observe=lambda t, x, u, p: {"y": x.s0},
        initial=dict(zip(names, c, strict=True)),
        params={f"k{index}": value for index, value in enumerate(k)},
    )
    code = dict(model._structure.code)["dynamics"]
    assert len(code.program.eqns) < 4 * len(reactions), "As written, each takes six or so."
    drift = jax.jit(lambda c: code(model._values, 0.0, c, np.zeros(0)))
    assert_allclose(drift(c), rates(c, k, np), rtol=1e-12, atol=1e-14)
    right = central_differences(lambda c: np.array(rates(c, k, np))[:3].sum(), c)
    assert_allclose(jax.jit(jax.grad(lambda c: drift(c)[:3].sum()))(c), right, atol=1e-6)
