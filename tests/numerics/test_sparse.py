import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxest as je
from jaxest._linalg.jacobians import Sparse
from jaxest._linalg.sparse_lu import LUPlan
from jaxest._linalg.sparsity import colour_columns, pattern_of
from support import Linear, central_differences

N = 8
EYE, SHIFT = np.eye(N, dtype=bool), np.roll(np.eye(N, dtype=bool), 1, axis=0)
BAND = np.diag(np.arange(1.0, N + 1)) + np.eye(N, k=2)
ORDER = np.array([3, 1, 0, 2, 7, 5, 6, 4])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, x: jnp.sin(x) * t, EYE),
        (lambda t, x: x * jnp.roll(x, 1), EYE | SHIFT),
        (lambda t, x: x - jnp.roll(x, 1) + jnp.roll(x, 1), EYE | SHIFT),
        (lambda t, x: jnp.where(x > 5, jnp.roll(x, 1), jax.nn.relu(x)), EYE | SHIFT),
        (lambda t, x: BAND @ x, BAND != 0),
        (lambda t, x: (t * BAND) @ x, np.ones((N, N))),
        (lambda t, x: x[ORDER], EYE[ORDER]),
        (lambda t, x: jnp.zeros(N).at[ORDER].add(x), EYE[ORDER].T),
        (lambda t, x: x.at[0].set(x[1:3].sum()), np.vstack([EYE[1] | EYE[2], EYE[1:]])),
        (lambda t, x: jnp.cumsum(x), np.tri(N)),
        (lambda t, x: x[(t + jnp.arange(float(N))).astype(int)], np.ones((N, N))),
        (lambda t, x: jnp.sort(x), np.ones((N, N))),
        (lambda t, x: jax.lax.cond(t > 0, jnp.flip, jnp.sin, x), np.ones((N, N))),
        (lambda t, x: jnp.full(N, t), np.zeros((N, N))),
    ],
)
def test_the_pattern_holds_at_every_point_not_just_at_zero(function, expected):
    assert_array_equal(pattern_of(function, jnp.zeros(N)), expected.astype(bool))


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.floats(0, 0.3))
def test_colours_and_factors_of_random_patterns(seed, density):
    rng = np.random.default_rng(seed)
    pattern = rng.uniform(size=(15, 15)) < density
    jacobian, b = pattern * rng.normal(size=pattern.shape), rng.normal(size=(15, 2))
    structure, plan = Sparse(pattern, colour_columns(pattern)), LUPlan(pattern)
    matrix = np.eye(15) - 0.1 * jacobian

    @jax.jit
    def work(b):
        stored = structure.jacobian(lambda x: jacobian @ x, b[:, 0])
        factors = plan.factorise(jnp.asarray(matrix[plan.rows, plan.columns]))
        return (
            structure.dense(stored),
            structure.times(stored, b),
            *(plan.solve(factors, b, t) for t in (False, True)),
        )

    expected = jacobian, jacobian @ b, np.linalg.solve(matrix, b), np.linalg.solve(matrix.T, b)
    for found, wanted in zip(work(b), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("derive", [jax.grad, jax.jacfwd])
def test_a_large_stiff_sparse_model_and_its_gradient(derive):
    n = 52
    ring = 300 * (np.roll(np.eye(n), 1, axis=0) + np.roll(np.eye(n), -1, axis=0) - 2 * np.eye(n))

    def system(k):
        return Linear.random(0, n, 2, continuous=True).but(
            A=ring - k * np.diag(np.linspace(1, 2, n)), Q=np.diag(np.eye(n)[0])
        )

    model = system(1).model(
        drift=lambda t, x, u, p: {"x": ring @ x.x - p.k * np.linspace(1, 2, n) * x.x + p.b * u.u},
        params={"k": 1.0} | {name: getattr(system(1), name) for name in ("b", "C", "offset")},
        process_noise={"x[0]": 1.0},
    )
    data = system(1).data(0, [0, 0.3, 1], missing=0)
    result, (mean, cov, _) = je.smooth(model, data), system(1).posterior(data)
    assert_allclose(result.mean["x"], mean, atol=1e-4)
    assert_allclose(result.std["x"], np.sqrt(np.einsum("tii->ti", cov)), rtol=1e-3)
    expected = central_differences(lambda k: system(k[0]).posterior(data)[2], [1.0], 1e-4)
    slope = jax.jit(derive(lambda k: je.log_likelihood(model.with_values({"k": k}), data)))(1.0)
    assert_allclose(slope, expected[0], rtol=1e-3)
