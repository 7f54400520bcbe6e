"""No result comes from code that the user has since changed. Expected values are closed forms."""

import concurrent.futures
import copy
import gc
import pickle
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxest as je
from jaxest._jax.captured import Captured
from jaxest._jax.fingerprints import fingerprint
from support import compilations, observe_x

GAIN, KNOTS = 2.0, np.arange(3.0)
PLANT = types.SimpleNamespace(gain=2.0, table=np.array([2.0]))


@jax.custom_jvp
def _with_a_rule(x):
    return x


_with_a_rule.defjvp(lambda primals, tangents: (primals[0], PLANT.gain * tangents[0]))


def _by_global(t, x, u, p):
    return {"x": x.x + p.a * GAIN}


def _by_attribute(t, x, u, p):
    return {"x": x.x + p.a * PLANT.gain}


def _by_array(t, x, u, p):
    return {"x": x.x + jnp.sum(p.a[None] * PLANT.table)}


def _gain():
    return PLANT.gain


def _by_branch(t, x, u, p):
    return {"x": x.x + p.a * jax.lax.cond(p.a > 0, _gain, _gain)}


@jax.jit
def _scaled(a):
    return jnp.sum(a[None] * PLANT.table)


def _by_helper(t, x, u, p):
    return {"x": x.x + _scaled(p.a)}


def ramp(step=_by_attribute, **changes):
    arguments = {"observe": observe_x, "initial": {"x": 0.0}, "params": {"a": je.Param(1.0)}}
    return je.Model(step=step, **arguments | changes)


@pytest.fixture
def change(monkeypatch):
    monkeypatch.setattr(PLANT, "table", np.array([2.0]))

    def change(gain):
        monkeypatch.setitem(globals(), "GAIN", gain)
        monkeypatch.setattr(PLANT, "gain", gain)
        PLANT.table[0] = gain

    return change


def slope(model, rows=3, **options):
    return float(je.simulate(model, np.arange(rows), **options).states["x"][1])


@pytest.mark.parametrize("step", [_by_global, _by_attribute, _by_array, _by_branch, _by_helper])
def test_a_new_model_sees_a_change_and_an_old_one_never_does(step, change):
    old = ramp(step)
    assert slope(old) == 2
    change(5.0)
    assert [slope(ramp(step)), slope(old.replace())] == [5, 5]
    assert [slope(old), slope(old, rows=100), slope(copy.deepcopy(old), rows=40)] == [2, 2, 2]


def test_the_users_own_jit_tells_the_two_models_apart(change):
    first = jax.jit(lambda model: je.simulate(model, np.arange(3)).states["x"][1])
    assert first(ramp()) == 2
    change(5.0)
    assert first(ramp()) == 5


def test_a_change_in_a_derivative_rule_is_seen(change):
    def derivative():
        return je.linearize(ramp(lambda t, x, u, p: {"x": _with_a_rule(x.x)})).F[0, 0]

    assert derivative() == 2
    change(5.0)
    assert derivative() == 5


def test_functions_outside_the_model_are_taken_as_they_are_at_each_call(change):
    def controller(t, x, u, p):
        return {"u": PLANT.gain}

    def predict(model, data):
        return {"y": PLANT.gain * model.params.a * data.time}

    fed, still = ramp(lambda t, x, u, p: {"x": u.u}, inputs="u"), ramp(lambda t, x, u, p: x_of(x))
    observer, squares = je.Luenberger(lambda *_: [PLANT.gain / 10]), je.LeastSquares(predict)
    prior = je.Param(1.0, prior=lambda a: -((a - PLANT.gain) ** 2) / 2)
    believed = still.replace(params={"a": prior}, measurement_noise={"y": 1.0})
    data = je.Data([1.0, 2.0], {"y": [10.0, 20.0]})
    for gain in 2.0, 5.0:
        change(gain)
        assert slope(fed, controller=controller) == gain
        assert_allclose(je.filter(still, data, method=observer).mean["x"][0], gain)
        assert_allclose(je.fit(still, data, objective=squares).estimates["a"], 10 / gain, 1e-6)
        assert_allclose(je.fit(believed, data).estimates["a"], gain, 1e-6)


def x_of(x):
    return {"x": x.x}


def test_workers_are_not_sent_a_model_whose_functions_have_changed(change):
    old, data = ramp(), je.Data([0, 1], {"y": [0, 4]})
    change(5.0)
    with (
        concurrent.futures.ThreadPoolExecutor(1) as pool,
        pytest.raises(je.InputError, match="anew"),
    ):
        je.fit(old, data, objective=je.LeastSquares(), executor=pool)


def test_a_model_survives_pickling_and_a_change_of_precision():
    model = ramp()
    assert slope(model) == slope(pickle.loads(pickle.dumps(model))) == 2
    with jax.enable_x64(False):
        assert je.simulate(model, np.arange(3)).states["x"].dtype == np.float32


def test_equal_code_is_compiled_once_whatever_its_name():
    slope(ramp(lambda t, x, u, p: {"x": x.x + 7 * p.a}))
    with compilations() as seen:
        assert slope(ramp(lambda s, y, v, q: {"x": y.x + 7 * q.a})) == 7
    assert not seen


def test_a_model_that_is_built_anew_in_a_loop_is_compiled_once():
    def step(t, x, u, p):
        return {"x": x.x + jnp.where(p.a > 0, jax.nn.relu(jnp.interp(p.a, KNOTS, 3 * KNOTS)), 0)}

    slope(ramp(step))
    gc.collect()
    with compilations() as seen:
        assert slope(ramp(step)) == 3
    assert not seen
    assert not fingerprint(ramp(step)._structure).opaque


def test_a_dropped_model_is_freed_with_its_code():
    def work():
        table = np.linspace(1, 2, 200_000)

        def step(t, x, u, p):
            return {"x": x.x + p.a * jnp.asarray(table)[0]}

        model = ramp(step, measurement_noise={"y": 1.0})
        data = je.simulate(model, np.arange(3)).data
        je.fit(model, data)
        jax.make_jaxpr(lambda: je.log_likelihood(model, data))()
        return list(map(weakref.ref, (table, step, *model._code_cache.programs.values())))

    held = work()
    gc.collect()
    assert len(held) > 3
    assert not [ref() for ref in held if ref() is not None]


OPERATIONS = jnp.sin, jnp.cos, jnp.flip, jnp.cumsum, jax.nn.softplus, lambda x: x[::-1] * x
recipes = st.lists(
    st.tuples(st.integers(0, 5), st.sampled_from([0.5, -0.5, 0.5 + 1e-15])), max_size=2
)


@given(recipes, recipes)
def test_captured_functions_are_equal_just_when_they_do_the_same(one, other):
    def capture(recipe):
        def function(x):
            for index, factor in recipe:
                x = factor * OPERATIONS[index](x)
            return x

        return Captured(function, np.zeros(3))

    assert capture(one) == capture(list(one))
    assert (capture(one) == capture(other)) == (one == other)


def test_a_module_with_arrays_is_a_function_like_any_other():
    class Decay(eqx.Module):
        rate: jax.Array

        def __call__(self, t, x, u, p):
            return {"x": self.rate[0] * x.x}

    for rate in 0.5, 0.25:
        model = je.Model(step=Decay(jnp.array([rate])), observe=observe_x, initial={"x": 1.0})
        last = jax.jit(lambda m: je.simulate(m, [0, 1, 2]).states["x"][2])(model)
        assert last == rate**2
