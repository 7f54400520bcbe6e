"""Singular, ill-conditioned and failing problems."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from support import Linear, central_differences, decay_model, run_python


def test_ten_thousand_ill_conditioned_steps():
    """A straight line seen through noise has a closed-form covariance."""
    rows, sd = 10_000, 1e-5
    system = Linear.random(0, 2, 1).but(
        A=[[1, 1], [0, 1]], C=[[1, 0]], Q=np.zeros((2, 2)), R=[[sd**2]], sd=[1e6, 1e6]
    )
    data = je.Data(np.arange(rows), {"u": 0, "y": np.zeros((rows, 1))})
    for verb, level, slope in ((je.filter, -1, -1), (je.smooth, 0, 1)):
        cov = np.asarray(verb(system.model(), data).cov)
        assert np.array_equal(cov, cov.transpose(0, 2, 1))
        spread = np.sqrt(np.einsum("tii->ti", cov))
        assert np.linalg.eigvalsh(cov / spread[:, :, None] / spread[:, None, :]).min() > 0
        ends = [Fraction(4 * rows - 2, rows * (rows + 1)), Fraction(12, rows**3 - rows)]
        assert_allclose(
            [cov[level, 0, 0], cov[slope, 1, 1]], sd**2 * np.array(ends, float), rtol=1e-6
        )


SINGULAR = Linear.random(9).but(Q=np.outer([1, 2, 0], [1, 2, 0]), R=np.diag([0, 0.3]), sd=[0, 0, 0])


def test_exact_sensor_singular_noise_and_exact_start():
    data = SINGULAR.data(9, t0=-1)
    result, (mean, cov, value) = je.smooth(SINGULAR.model(), data), SINGULAR.posterior(data)
    assert_allclose(result.mean["x"], mean, atol=1e-8)
    assert_allclose(result.cov, cov, atol=1e-8)
    assert_allclose(result.log_likelihood, value, rtol=1e-9)


@pytest.mark.slow
def test_gradients_at_zero_variance_are_right():
    """Against differences of the joint Gaussian."""
    data = SINGULAR.data(9, t0=-1)

    def total(model):
        smoothed = je.smooth(model, data)
        return smoothed.log_likelihood + smoothed.mean["x"].sum() + smoothed.cov.sum()

    def expected(a):
        return sum(np.sum(part) for part in SINGULAR.but(A=a.reshape(3, 3)).posterior(data))

    def with_std(model):
        return total(model), sum(v(model, data).std["x"].sum() for v in (je.filter, je.smooth))

    gradient, of_std = jax.jit(jax.jacrev(with_std))(SINGULAR.model())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, of_std)))
    assert_allclose(
        gradient.params.A.ravel(), central_differences(expected, SINGULAR.A.ravel()), rtol=1e-5
    )


def test_an_exact_sensor_may_repeat_itself_but_not_contradict_itself():
    system = Linear.random(10).but(R=np.zeros((2, 2)))
    once = je.Data([0], {"u": 0, "y": [[0.3, -0.2]]})
    twice = je.Data([0, 0], {"u": 0, "y": [[0.3, -0.2]] * 2})
    assert_allclose(je.log_likelihood(system.model(), twice), system.posterior(once)[2])
    with pytest.raises(je.NumericalError, match=r"'y\[1\]' has neither noise nor any uncertainty"):
        je.filter(system.model(), je.Data([0, 0], {"u": 0, "y": [[0.3, -0.2], [0.3, -0.1]]}))


def test_float32_with_a_wide_prior():
    printed = run_python(
        """
        import numpy as np
        import jaxest as je

        model = je.Model(
            drift=lambda t, x, u, p: {"x": 0.0},
            observe=lambda t, x, u, p: {"y": x.x},
            initial={"x": je.Normal(0, 1e4)},
            measurement_noise={"y": 0.1},
        )
        data = je.Data([0, 1, 2, 3], {"y": [1, 2, 3, 4]})
        result = je.filter(model, data)
        assert result.cov.dtype == np.float32
        np.testing.assert_allclose(result.std["x"], 0.1 / np.sqrt([1, 2, 3, 4]), rtol=1e-3)
        np.testing.assert_allclose(result.mean["x"], [1, 1.5, 2, 2.5], rtol=1e-3)
        for model, data in (
            (model.with_values({"initial.x.sd": 1e9}), data),
            (model, je.Data(1.7e9 + np.arange(4), {"y": 1})),
        ):
            try:
                je.filter(model, data)
            except (je.NumericalError, je.InputError) as error:
                print(error)
        """,
        JAX_ENABLE_X64="0",
    )
    assert "'x' fell by more decades in one update than float32 can hold" in printed
    assert "float32 cannot resolve the times" in printed


def _breaks(t, x, u, p):
    return {"a": x.b - x.a, "b": jnp.where(t > 4.5, jnp.nan, -x.b + 0.1 * x.a)}


def _breaking_model(kind):
    return je.Model(
        **{kind: _breaks},
        observe=lambda t, x, u, p: {"y": x.a},
        initial={"a": je.Normal(1, 1), "b": 2.0},
        measurement_noise={"y": 0.5},
    )


@pytest.mark.parametrize(("kind", "time", "good"), [("drift", "4.5", 5), ("step", "5", 6)])
def test_nan_halfway(kind, time, good):
    model, data = _breaking_model(kind), je.Data(np.arange(10), {"y": np.ones(10)})
    early = je.Data(np.arange(good), {"y": np.ones(good)})
    message = f"At time {time}, {kind} returned NaN or infinity for the state 'b'"
    for verb, field in ((je.filter, "mean"), (je.smooth, "mean"), (je.simulate, "states")):
        with pytest.raises(je.NumericalError, match=message) as caught:
            verb(model, data)
        expected = getattr(verb(model, early), field)["a"]
        assert_allclose(getattr(caught.value.result, field)["a"], expected, rtol=1e-12)
        quiet = verb(model, data, throw=False)
        assert not quiet.status.ok
        assert message in quiet.status.message
        assert message in " ".join(repr(quiet).split())
        assert_allclose(getattr(quiet, field)["a"], np.r_[expected, [np.nan] * (10 - good)])
    with pytest.raises(je.NumericalError, match=message) as caught:
        je.log_likelihood(model, data)
    assert_allclose(caught.value.result.log_likelihood, je.log_likelihood(model, early))
    assert np.isnan(je.log_likelihood(model, data, throw=False))


def test_a_failure_under_jit_shows_in_the_status():
    model, data = _breaking_model("step"), je.Data(np.arange(10), {"y": np.ones(10)})
    result = jax.jit(je.filter)(model, data)
    assert "At time 5, step returned NaN" in result.status.message
    assert np.isnan(result.log_likelihood)
    backwards = jax.jit(lambda time: je.filter(model, je.Data(time, {"y": 1.0})))
    assert "time decreases" in backwards(jnp.array([0.0, 2.0, 1.0])).status.message


def _step_model(**changes):
    return decay_model(drift=None, step=lambda t, x, u, p: {"x": x.x - 1}, **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observe": lambda t, x, u, p: {"y": jnp.log(x.x + 0.5)}}, "At time 2, observe .* 'y'"),
        ({"observe": lambda t, x, u, p: {"y": jnp.sqrt(x.x + 1)}}, "derivative of the output 'y'"),
        ({"measurement_noise": lambda t, x, u, p: {"y": jnp.sqrt(x.x)}}, "measurement noise of"),
        ({"process_noise": lambda t, x, u, p: {"x": jnp.log(x.x)}}, "At time 1, the process noise"),
        ({"initial": lambda p: {"x": jnp.log(-p.k)}}, "initial value or sd of the state 'x'"),
    ],
)
def test_each_function_is_blamed_for_its_own_nan(changes, message):
    with pytest.raises(je.NumericalError, match=message):
        je.filter(_step_model(**changes), je.Data([0, 1, 2], {"u": 0, "y": [np.nan, np.nan, 1]}))


def test_an_output_may_be_undefined_where_it_is_not_measured():
    model = _step_model(observe=lambda t, x, u, p: {"y": jnp.log(x.x - 0.5)}, process_noise=None)
    data = je.Data([0, 1, 2], {"u": 0, "y": [np.log(0.5), np.nan, np.nan]})
    assert_allclose(je.log_likelihood(model, data), -np.log(2 * np.pi * 1.01) / 2)
