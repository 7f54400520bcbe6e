import copy
import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from support import Linear, compilations, decay_model


def test_every_param_has_its_name_in_the_declared_order():
    model = decay_model(
        params={"z": je.Param([1, 2]), "k": 0.5, "more": {"b": 2, "a": je.Param(3)}},
        initial={"x": je.Normal(je.Param(1.0), je.Param(0.5))},
        process_noise={"x": je.Param(0.2)},
        measurement_noise=je.Covariance(["y"], je.Param([[0.01]])),
    )
    names = ["z", "more.a", "initial.x", "initial.x.sd", "process_noise.x", "measurement_noise"]
    assert list(model.free_values()) == names
    changed = model.with_values({"more.a": 4, "k": 7})
    assert (changed.params.more["a"], changed.params.more["b"], changed.params["k"]) == (4, 2, 7)
    assert model.free_values()["more.a"] == 3
    assert jax.tree.structure(model.replace()) == jax.tree.structure(model)


def test_a_model_is_an_immutable_pytree_of_arrays():
    network = eqx.nn.MLP(1, "scalar", 3, 1, key=jax.random.key(0))
    model = decay_model(
        drift=lambda t, x, u, p: {"x": p.net(x.x[None]) + p.table[p.index].sum()},
        params={"net": je.Param(network), "table": [1, 2, 3], "index": np.array([0, 2])},
    )
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(model))
    slope = jax.jit(lambda m: je.linearize(m, inputs={"u": 0}).F[0, 0])(model)
    assert_allclose(slope, jax.grad(lambda x: network(x[None]))(1.0))
    with pytest.raises(AttributeError):
        model.anything = 1


def test_a_model_can_be_copied_and_sent_to_another_process():
    model = decay_model()
    for twin in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert eqx.tree_equal(twin, model)


def test_the_arguments_have_no_public_names_of_their_own():
    params = decay_model(params={"k": 1, "items": 2, "T": 3}).params
    assert dir(params) == ["T", "items", "k"]
    assert (params.items, params.T, hasattr(params, "keys")) == (2, 3, False)


def test_noise_on_single_entries():
    system = Linear.random(0).but(Q=np.diag([0, 0.09, 0]))
    data = system.data(0)
    value = je.log_likelihood(system.model(process_noise={"x[1]": 0.3}), data)
    assert_allclose(value, system.posterior(data)[2])


def returns(**values):
    return lambda t, x, u, p: values


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"drift": lambda t, x, u, p: {"x": p.K}},
            "In drift, .* no parameter named 'K'; did you mean 'k'",
        ),
        ({"drift": lambda t, x, u, p: {"x": x["xx"]}}, "no state named 'xx'; did you mean 'x'"),
        ({"observe": lambda t, x, u, p: {"y": u.D}}, "In observe, .* no input named 'D'"),
        ({"drift": returns(X=0.0)}, "drift names 'X', which is not a state; did you mean 'x'"),
        ({"drift": returns()}, "drift returns nothing for the state 'x'"),
        ({"drift": returns(x=np.zeros(2))}, r"shape \(2,\) for 'x', which has shape \(\)"),
        ({"drift": lambda t, x, u, p: [0.0]}, "drift must return a dict"),
        ({"drift": lambda t, x: {}}, "must take"),
        ({"drift": lambda t, x, u, p: {"x": math.exp(x.x)}}, "use jax.numpy"),
        ({"drift": lambda t, x, u, p: {"x": 1 if x.x > 0 else 0}}, "use jax.numpy"),
        ({"observe": returns()}, "no outputs"),
        (
            {"observe": returns(u=0.0), "measurement_noise": None},
            "'u' names both an output and an input",
        ),
        ({"step": returns(x=0.0)}, "either drift .* or step"),
        ({"dt": 1.0}, "dt belongs to step models"),
        ({"initial": {}}, "no states"),
        ({"initial": {"x": je.Normal(1, -2)}}, "'initial.x.sd' is -2, but a standard deviation"),
        ({"initial": {"x": je.Normal(1, [1, 2])}}, r"'initial.x.sd' has shape \(2,\)"),
        ({"initial": {"x": np.inf}}, "'initial.x' is inf"),
        ({"initial": {"x": "one"}}, "'initial.x' must be a number"),
        ({"initial": lambda p: {"x": je.Param(1.0)}}, "declare it in params"),
        ({"process_noise": {"x": -1}}, "'process_noise.x' is -1"),
        ({"process_noise": 0.1}, "process_noise must be a dict"),
        ({"process_noise": returns(x=-1.0)}, "'process_noise.x' is -1"),
        ({"measurement_noise": {"yy": 1}}, "names 'yy', which is not an output; did you mean 'y'"),
        ({"measurement_noise": je.Covariance(["y"], np.eye(2))}, r"shape \(2, 2\), not \(1, 1\)"),
        ({"measurement_noise": je.Covariance(["y"], [[-1]])}, "not positive semi-definite"),
        ({"process_noise": je.Covariance(["x"], [[1, 0], [0.5, 1]])}, "not symmetric"),
        (
            {"params": {"k": je.Param(-1, lower=0)}},
            r"'k' is -1, which is outside its bounds \[0, inf\]",
        ),
        ({"params": {"k": je.Param([1, 5], upper=2)}}, r"'k\[1\]' is 5"),
        ({"params": {"k": je.Param(1, lower=2, upper=0)}}, "leave no room"),
        ({"params": {"k": je.Param(1, prior=3)}}, "prior of 'k'"),
        ({"params": {"k": je.Normal(1, 1)}}, "'k' cannot hold a Normal"),
        ({"params": {"k": np.nan}}, "'k' is nan"),
        ({"inputs": ("u", "u")}, "'u' twice"),
        ({"bounds": {"x": (2, None)}}, "'initial.x' is 1, which is outside the state's bounds"),
        ({"bounds": {"z": (0, 1)}}, "bounds names 'z'"),
        ({"bounds": {"x": 0}}, "bounds of 'x'"),
        ({"events": {"dose": returns(z=0.0)}}, "the event 'dose' names 'z'"),
    ],
)
def test_a_mistake_gets_one_sentence_before_anything_compiles(changes, message):
    with compilations() as seen, pytest.raises(je.InputError, match=message) as caught:
        decay_model(**changes)
    assert "\n" not in str(caught.value)
    assert not seen


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"process_noise.X": 1}, "did you mean 'process_noise.x'"),
        ({"k": jnp.ones(2)}, r"'k' has shape \(\), not \(2,\)"),
        ({"k": -1}, "outside its bounds"),
    ],
)
def test_new_values_are_checked(values, message):
    with pytest.raises(je.InputError, match=message):
        decay_model().with_values(values)
