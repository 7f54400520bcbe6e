import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxest as je

TIME = np.linspace(0, 5, 11)
DECAY = je.Model(
    drift=lambda t, x, u, p: {"x": -p.k * x.x},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": je.Param(2.0, prior=je.LogNormal(0.7, 0.1))},
    params={"k": je.Param(0.5, lower=0.001, upper=1)},
    measurement_noise={"y": je.Param(0.1)},
)


def ishigami(a, b, c, xp=np):
    return xp.sin(a) + 7 * xp.sin(b) ** 2 + 0.1 * c**4 * xp.sin(a)


def test_local_sensitivities_are_the_derivatives():
    result = je.sensitivity(DECAY, TIME)
    frame, y = result.to_frame().loc["y"], 2 * np.exp(-0.5 * TIME)
    assert_allclose(frame.loc["k"], np.c_[-TIME * y, -0.5 * TIME * y], rtol=1e-4, atol=1e-8)
    assert_allclose(frame.loc["initial.x"], np.c_[y / 2, y], rtol=1e-4)
    assert "measurement_noise" not in repr(result)
    assert repr(result).splitlines()[4].split()[1::2] == ["k", "2"]
    assert len(result.plot().axes[0].lines) == 2


def test_a_model_without_params_is_studied_by_all_but_its_networks():
    model = DECAY.replace(initial={"x": 2.0}, params={"k": 0.5, "weights": np.ones(50)})
    result = je.sensitivity(model, TIME)
    assert set(result.to_frame().index.get_level_values("parameter")) == {"k"}
    assert "too large to list: 'weights'" in repr(result)


def test_ishigamis_function_has_its_closed_form_and_honest_errors():
    model = je.Model(
        observe=lambda t, x, u, p: {"y": 1e6 + ishigami(p.a, p.b, p.c, jnp)},
        params={name: je.Param(0.0, lower=-np.pi, upper=np.pi) for name in "abc"},
    )
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    exact = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0], [1, 0, 1], [0, 1, 0], [0, 0, 1]]) @ parts
    scores = []
    for key in range(10):
        result = je.sensitivity(model, [0.0], method=je.Sobol(samples=4000, key=key))
        frame = result.to_frame()
        gaps = np.r_[frame["first"], frame["total"]] - exact / parts.sum()
        scores.append(gaps / np.r_[frame["first.stderr"], frame["total.stderr"]])
        assert np.abs(gaps).max() < 0.02
    assert 0.1 < np.std(scores) < 1.2
    assert len(result.plot().axes[0].get_yticklabels()) == 3


def test_indices_over_priors_and_bounds_agree_with_scipy():
    laws = [stats.uniform(0.001, 0.999), stats.lognorm(0.1, scale=np.exp(0.7))]
    expected = stats.sobol_indices(
        func=lambda x: x[1] * np.exp(-np.outer(TIME, x[0])), n=2**14, dists=laws
    )
    frame = je.sensitivity(DECAY, TIME, method=je.Sobol()).to_frame().loc["y"]
    assert_allclose(frame["first"].unstack(0)[["k", "initial.x"]], expected.first_order, atol=0.01)
    assert_allclose(frame["total"].unstack(0)[["k", "initial.x"]], expected.total_order, atol=0.01)


def test_failures_and_open_ranges_are_never_silent():
    def root(lower):
        params = {"a": je.Param(0.5, lower=lower, upper=1)}
        return je.Model(observe=lambda t, x, u, p: {"y": jnp.sqrt(p.a)}, params=params)

    with pytest.warns(RuntimeWarning, match="of the samples fail"):
        je.sensitivity(root(-0.01), [0.0], method=je.Sobol(1024))
    with pytest.raises(je.NumericalError, match="narrow the bounds"):
        je.sensitivity(root(-1), [0.0], method=je.Sobol(1024))
    with pytest.raises(je.NumericalError):
        je.sensitivity(root(-1).with_values({"a": -0.5}), [0.0])
    with pytest.raises(je.InputError, match="needs a range for 'a'"):
        je.sensitivity(root(None), [0.0], method=je.Sobol())
    with pytest.raises(je.InputError, match="the class Sobol"):
        je.sensitivity(root(0), [0.0], method=je.Sobol)
