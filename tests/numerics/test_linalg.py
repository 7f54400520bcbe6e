import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxest._integrate.loop import Progress, stepping_loop
from jaxest._linalg import dense as linalg

seeds = st.integers(0, 10**6)
_compress = jax.jit(linalg.compress)


@jax.jit
def _square_and_slope(factor, direction):
    return jax.jvp(lambda f: linalg.covariance(linalg.compress(f)), (factor,), (direction,))


@pytest.mark.parametrize("n", [3, 7, 20])
@given(seeds, st.integers(0, 20))
def test_compress_keeps_the_covariance_and_its_slope_at_any_rank(n, seed, rank):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, n + 4))
    direction = rng.normal(size=factor.shape)
    square, slope = _square_and_slope(factor, direction)
    assert_allclose(square, factor @ factor.T, atol=1e-10)
    assert_allclose(slope, factor @ direction.T + direction @ factor.T, atol=1e-9)


@given(seeds, st.integers(0, 12))
def test_a_wide_factor_keeps_its_smallest_variance_however_correlated_its_rows(seed, decades):
    rng = np.random.default_rng(seed)
    factor, direction = rng.normal(size=(2, 20, 45))
    factor[-1] = factor[0] + 10.0**-decades * factor[-1]
    own = np.abs(np.diag(np.linalg.qr(factor.T, mode="r")))
    assert_allclose(np.abs(np.diag(_compress(factor))), own, rtol=1e-14 * 10.0**decades)
    _, slope = _square_and_slope(factor, direction)
    assert_allclose(slope, factor @ direction.T + direction @ factor.T, atol=1e-11)


@pytest.mark.parametrize("n", [3, 7])
@given(seeds, st.integers(0, 7))
def test_cholesky_of_singular_and_indefinite_matrices(n, seed, rank):
    root = np.random.default_rng(seed).normal(size=(n, min(rank, n)))
    factor = np.asarray(jax.jit(linalg.cholesky)(root @ root.T))
    assert_allclose(factor @ factor.T, root @ root.T, atol=1e-7)
    assert np.isnan(jax.jit(linalg.cholesky)(np.ones((n, n)) - 0.5 * np.eye(n))).all()


def _power(base, count):
    def judge(progress, *_):
        done = progress.accepted + 1
        return Progress(progress.target, progress.target + 1, done, done < count)

    start = Progress(jnp.zeros(()), jnp.ones(()), jnp.zeros((), int), count > 0)
    return stepping_loop(lambda x, *_: (x * base, ()), judge, jnp.ones(()), start)[0]


def test_a_loop_of_any_length_has_both_kinds_of_derivative():
    counts, base = np.array([0, 1, 2, 15, 16, 17, 100, 40_000]), 1.0001
    for derive in jax.grad, jax.jacfwd:
        slopes = jax.jit(jax.vmap(derive(_power), (None, 0)))(base, counts)
        assert_allclose(slopes, counts * base ** (counts - 1.0), rtol=1e-10)
    bends = jax.jit(jax.vmap(jax.hessian(_power), (None, 0)))(base, counts)
    assert_allclose(bends, counts * (counts - 1) * base ** (counts - 2.0), rtol=1e-10)
