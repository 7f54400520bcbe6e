"""What can be checked for accelerators without one: lowering, and sharding over CPU devices."""

import functools
import json
import re
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from curves import CURVE, LINE, TIME, noisy_decay
from jaxest._compile import chunk
from jaxest._compile.compiled import signature
from jaxest._filters.runs import split_runs
from jaxest._loss.evaluation import gradient_evaluation
from jaxest._loss.problem import Problem
from jaxest._optimise import lbfgs
from jaxest._optimise.optimisers import optax as any_optax
from jaxest._optimise.optimisers.em import em_evaluation
from jaxest_problems import fermenter, uloop
from support import Linear, decay_model, run_python

ON_DEVICE = re.compile(r"cu(solver|blas)_\w+|cu_\w+")


def assert_stays_on_a_gpu(function, *args):
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    assert all(map(ON_DEVICE.fullmatch, calls)), calls
    assert not re.search(r"xla_cpu|callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    return calls


def setting(name):
    if name == "U-loop":
        model = uloop.reactor_with_drift(8)
        model = model.replace(measurement_noise=dict.fromkeys(model.output_names, je.Param(0.01)))
    else:
        model = fermenter.guessed_model() if name == "step" else decay_model()
    return model, je.Data(np.arange(4), dict.fromkeys(model.input_names + model.output_names, 1.0))


def assert_a_chunk_stays_on_a_gpu(evaluation, problem):
    form = chunk._Form(evaluation.function, *signature(evaluation.fixed))
    table = np.zeros((4, sum(map(np.size, jax.tree.leaves(evaluation.fixed)))))
    program = functools.partial(chunk._all_at_once, chunk._one, form)
    assert_stays_on_a_gpu(program, table, np.zeros((4, 3 * len(problem.start) + 1)))


@pytest.mark.parametrize("name", ["step", "drift", pytest.param("U-loop", marks=pytest.mark.slow)])
def test_filter_gradient_and_fit_step_lower_for_cuda(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model, data = setting(name)
    calls = assert_stays_on_a_gpu(je.filter, model, data)
    assert ("cusolver_geqrf_ffi" in calls) == (name == "U-loop")
    problem = Problem(split_runs(model, data), je.Likelihood())
    assert_a_chunk_stays_on_a_gpu(gradient_evaluation(problem.loss, je.ReverseMode()), problem)
    if name == "drift":
        assert_a_chunk_stays_on_a_gpu(gradient_evaluation(problem.loss, je.ForwardMode()), problem)
    if name == "step":
        assert_stays_on_a_gpu(jax.grad(je.log_likelihood), model, data)
        assert_a_chunk_stays_on_a_gpu(em_evaluation(problem), problem)
        z, adam = problem.start, optax.adam(0.1)
        assert_stays_on_a_gpu(lbfgs._two_loops, z, z, np.zeros(64 * (len(z) + 1)))
        fixed = any_optax.Static(adam), problem.loss, je.ReverseMode()
        assert_stays_on_a_gpu(any_optax._optax_update, *fixed, adam.init(z), np.tile(z, 3), 0.0, z)


@pytest.mark.parametrize("name", ["step", pytest.param("drift", marks=pytest.mark.slow)])
def test_a_batch_of_estimates_and_its_gradient_lower_for_cuda(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model, data = (CURVE, noisy_decay(0)) if name == "step" else setting(name)

    def total(batch):
        found = jax.vmap(lambda own: je.estimate(model, own, objective=je.LeastSquares()))(batch)
        return found.estimates["k"].sum(), found

    batch = jax.tree.map(lambda x: np.stack([x] * 3), data)
    assert_stays_on_a_gpu(jax.grad(total, has_aux=True), batch)


def test_a_program_traced_on_a_cpu_is_exported_without_its_kernels():
    assert_stays_on_a_gpu(jax.grad(je.log_likelihood), *setting("step"))


def test_the_check_notices_a_callback():
    """Without a GPU, JAX itself refuses to lower one."""
    with pytest.raises((AssertionError, ValueError), match=r"callback|lowering platform"):
        assert_stays_on_a_gpu(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2))


SYSTEM = Linear.random(2, n=2, m=1)
DATASETS = [SYSTEM.data(seed, np.arange(16.0)) for seed in range(7)]


def fitted_offsets():
    params = {"A": SYSTEM.A, "b": SYSTEM.b, "C": SYSTEM.C, "offset": je.Param([0.5])}
    model = SYSTEM.model(params=params, dt=1)
    return [fit.estimates["offset"][0] for fit in je.fit_each(model, DATASETS)]


def best_offset(data):
    """The likelihood is a parabola in the offset."""
    low, middle, high = (SYSTEM.but(offset=[x]).posterior(data)[2] for x in (-1, 0, 1))
    return (low - high) / (2 * (low - 2 * middle + high))


@pytest.mark.slow
def test_members_side_by_side_as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(chunk, "_side_by_side", lambda: True)
    monkeypatch.setenv("JAXEST_FAST_PATH", "0")
    assert_allclose(fitted_offsets(), list(map(best_offset, DATASETS)), atol=1e-6)
    assert chunk.slots_for(members=7, numbers=100, working_bytes=1e3) == 8
    assert chunk.slots_for(members=10**6, numbers=100, working_bytes=4e8) == 4


@pytest.mark.slow
def test_a_batch_sharded_over_three_devices():
    here = Path(__file__).parent
    printed = run_python(
        f"""
        import json, sys
        sys.path += {[str(here), str(here.parent)]}
        import jax
        from test_devices import chunk, fitted_offsets

        call, shards = chunk.Chunk.__call__, set()

        def spy(self, points):
            shards.add((len(self._table.devices()), self._call.is_kernel))
            return call(self, points)

        chunk.Chunk.__call__ = spy
        print(json.dumps([fitted_offsets(), list(shards)]))
        """,
        JAX_NUM_CPU_DEVICES="3",
    )
    offsets, shards = json.loads(printed)
    assert shards == [[3, True]]
    assert_allclose(offsets, list(map(best_offset, DATASETS)), atol=1e-6)


ROWS = np.stack([noisy_decay(seed)["y"] for seed in range(210)])
LINES = np.polyfit(TIME, ROWS.T, 1)[0]


def many_slopes():
    fits = je.fit_each(LINE, [je.Data(TIME, {"y": y}) for y in ROWS], objective=je.LeastSquares())
    assert all(type(fit) is not je.FitResult for fit in fits), "the host has made some"
    return fits.to_frame()["b"].tolist()


@pytest.mark.slow
def test_a_compiled_loop_side_by_side_gives_its_places_to_others(monkeypatch):
    monkeypatch.setattr(chunk, "_side_by_side", lambda: True)
    monkeypatch.setattr(chunk, "_DEVICE_SLOTS", 16)
    monkeypatch.setenv("JAXEST_FAST_PATH", "0")
    assert_allclose(many_slopes(), LINES, rtol=1e-6)


@pytest.mark.slow
def test_estimates_their_gradient_and_a_compiled_loop_sharded_over_three_devices():
    here = Path(__file__).parent
    printed = run_python(
        f"""
        import json, sys
        sys.path += {[str(here), str(here.parent)]}
        from test_devices import LINE, ROWS, TIME, jax, je, many_slopes, np

        def slope(y):
            data = je.Data(TIME, {{"y": y}})
            return je.estimate(LINE, data, objective=je.LeastSquares()).estimates["b"]

        mesh = jax.sharding.Mesh(np.array(jax.devices()), ("members",))
        rows = jax.device_put(ROWS, jax.NamedSharding(mesh, jax.P("members")))
        found = jax.jit(jax.vmap(jax.value_and_grad(slope)))(rows)
        shards = [x.addressable_shards[0].data.shape[0] for x in found]
        print(json.dumps([*(x.tolist() for x in found), shards, many_slopes()]))
        """,
        JAX_NUM_CPU_DEVICES="3",
    )
    values, gradients, shards, pooled = json.loads(printed)
    assert shards == [70, 70]
    assert_allclose([values, pooled], [LINES] * 2, rtol=1e-6)
    assert_allclose(gradients, [np.polyfit(TIME, np.eye(25), 1)[0]] * 210, atol=1e-9)
