"""Batches: in chunks, in threads, and through executors."""

import concurrent.futures as futures
import multiprocessing
import os
import signal
import threading

import distributed
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxest as je
from curves import LINE, TIME, curve_model, noisy_decay
from jaxest._compile import chunk
from support import Linear, compilations

pytestmark = pytest.mark.optimised

LS = je.LeastSquares()
DATASETS = [noisy_decay(seed, time=TIME[: 25 - seed % 5]) for seed in range(70)]
LINES = np.array([np.polyfit(data.time, data["y"], 1)[::-1] for data in DATASETS])


def estimates(fits):
    return np.array([list(fit.estimates.values()) for fit in fits])


@pytest.fixture(scope="module")
def here():
    return je.fit_each(LINE, DATASETS, objective=LS)


def test_a_batch_gives_each_member_its_own_fit_from_the_program_of_a_single_one(here):
    assert_allclose(estimates(here), LINES, rtol=1e-6)
    with compilations() as seen:
        alone = je.fit(LINE, DATASETS[33], objective=LS)
        je.fit(LINE, DATASETS[0], objective=LS, starts=[{"a": 2.0}, {"b": 3.0}])
    assert not seen
    assert_array_equal(alone.history, here[33].history)


def test_one_call_serves_many_members_but_never_more_than_a_chunk(monkeypatch):
    sizes, call = [], chunk.Chunk.__call__
    monkeypatch.setattr(chunk.Chunk, "__call__", lambda c, z: sizes.append(len(z)) or call(c, z))
    monkeypatch.setattr(chunk, "cores", lambda: 2)
    je.fit(LINE, DATASETS[0], objective=LS, starts=128)
    assert max(sizes) == 32
    assert len(sizes) < sum(sizes) / 10
    assert chunk.slots_for(members=1000, numbers=10**6, working_bytes=0) == 1
    assert (chunk.threads_for(1e6), chunk.threads_for(1.5e9)) == (2, 1)


def test_members_of_different_shapes_and_a_failed_one_in_one_batch():
    model = curve_model(
        lambda t, p: p.a + p.b * t + 0 * jnp.log(7 - t), a=je.Param(1.0), b=je.Param(1.0)
    )
    late, pair = je.Data(TIME + 5, {"y": 1.0}), [DATASETS[1], DATASETS[1]]
    named = {"a": DATASETS[0], "late": late, "b": pair, "c": DATASETS[2]}
    with pytest.warns(RuntimeWarning, match="1 of 4 fits"):
        fits = je.fit_each(model, named, objective=LS)
    assert np.isnan(fits["late"].loss)
    assert "At time 7, observe returned NaN" in repr(fits.pop("late"))
    assert_allclose(estimates(fits.values()), LINES[:3], rtol=1e-6)


def test_a_data_set_that_lacks_a_column_is_named():
    with pytest.raises(je.InputError, match=r"In datasets\[1\]: The data have no column"):
        je.fit_each(LINE, [DATASETS[0], je.Data(TIME, {"z": 1.0})], objective=LS)


@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_start_may_name_an_entry_one_runs_copy_or_all_copies():
    model = curve_model(lambda t, p: p.k[0] + p.k[1] * t, k=je.Param([1.0, 1.0], per_run=True))
    start = {"k": [2.0, 3.0], "k[run 2][1]": 4.0}
    fit = je.fit(model, DATASETS[:2], objective=LS, starts=[start], max_steps=0)
    assert_allclose(list(fit.estimates.values()), [[2, 3], [2, 4]])
    with pytest.raises(je.InputError, match="a list of dicts"):
        je.fit(model, DATASETS[:2], objective=LS, starts=start)


def test_em_in_a_batch_equals_em_alone():
    system = Linear.random(1)
    model = system.model(measurement_noise={"y": je.Param([1.0, 1.0])})
    datasets = [system.data(seed, np.arange(40.0)) for seed in range(3)]
    fits = je.fit_each(model, datasets, optimizer=je.EM())
    sds = fits[2].estimates["measurement_noise.y"]
    assert_array_equal(fits[2].history, je.em(model, datasets[2]).history)
    assert_allclose(fits[2].loss, -system.but(R=np.diag(sds**2)).posterior(datasets[2])[2])


class Saboteur(futures.Executor):
    """Kills one process of its executor as soon as a few tasks have finished."""

    def __init__(self, executor, pid):
        self.executor, self.pid, self.tasks, self.unfinished = executor, pid, [], None
        self.lock = threading.Lock()

    def submit(self, *args):
        self.tasks.append(self.executor.submit(*args))
        self.tasks[-1].add_done_callback(self.strike)
        return self.tasks[-1]

    def strike(self, _):
        with self.lock:
            done = sum(task.done() for task in self.tasks)
            if done >= 3 and self.unfinished is None:
                self.unfinished = len(self.tasks) - done
                os.kill(self.pid, signal.SIGKILL)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_fits_though_a_worker_is_killed(here):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.raises(je.InputError, match=r"pass client\.get_executor"):
            je.fit_each(LINE, DATASETS, objective=LS, executor=client)
        executor = Saboteur(client.get_executor(), min(client.run(os.getpid).values()))
        fits = je.fit_each(LINE, DATASETS, objective=LS, executor=executor)
        assert executor.unfinished
        assert executor.pid not in client.run(os.getpid, on_error="ignore").values()
        remote = fits[0].bootstrap(6, executor=client.get_executor())
    for fit, local in zip(fits, here, strict=True):
        assert_array_equal(fit.history, local.history)
    assert_array_equal(estimates(fits), estimates(here))
    assert remote.to_frame().equals(here[0].bootstrap(6).to_frame())


def test_a_pool_that_breaks_keeps_what_was_finished():
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        executor = Saboteur(pool, pool.submit(os.getpid).result())
        with pytest.warns(RuntimeWarning) as warned:
            fits = je.fit_each(LINE, DATASETS, objective=LS, executor=executor)
        with pytest.raises(futures.BrokenExecutor):
            je.fit(LINE, DATASETS[0], objective=LS, executor=pool)
    kept = np.array([fit.converged for fit in fits])
    assert f"{np.sum(~kept)} of 70 searches were lost" in str(warned[0].message)
    assert kept[:6].all()
    assert_allclose(estimates(fits)[kept], LINES[kept], rtol=1e-6)
    assert "Lost in the executor: BrokenProcessPool" in repr(fits[-1])


def test_a_worker_compiles_a_model_once_and_any_number_of_workers_agree():
    def fit_with(workers):
        with futures.ThreadPoolExecutor(workers) as pool:
            return je.fit(LINE, DATASETS[0], objective=LS, starts=9, executor=pool).start_losses

    with compilations() as first:
        one = fit_with(1)
    with compilations() as second:
        three = fit_with(3)
    assert len(first) < 9
    assert not second
    assert_array_equal(one, three)


def test_executors_and_models_that_cannot_work():
    pool = futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pytest.raises(je.InputError, match="hangs in a forked process"):
        je.fit(LINE, DATASETS[0], objective=LS, executor=pool)
    lock = threading.Lock()
    model = curve_model(lambda t, p: p.a + float(lock.locked()), a=je.Param(1.0))
    with pytest.raises(je.InputError, match="cannot be sent to the executor"):
        je.fit(model, DATASETS[0], objective=LS, executor=futures.ThreadPoolExecutor(1))
