import atexit
import functools
import gc
import os
import shutil
import tempfile
from pathlib import Path

# The tests run in several processes, in which the threads of BLAS and of XLA's compiler would fight
# over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")

# Compiled code is shared between the processes of one run, and never with an earlier run.
if "JAXEST_TEST_CACHE" not in os.environ:
    os.environ["JAXEST_TEST_CACHE"] = tempfile.mkdtemp(prefix="jaxest-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXEST_TEST_CACHE"], ignore_errors=True)
os.environ["XDG_CACHE_HOME"] = os.environ["JAXEST_TEST_CACHE"]

import hypothesis
import jax
import matplotlib
import pytest
from jax._src import compiler

import jaxest  # noqa: F401  (turns on float64 before any test module makes an array)
from jaxest._numerics.native.graph import UnsuitedError
from jaxest._numerics.xla import scalar_call

scalar_call.FORGIVEN = UnsuitedError
matplotlib.use("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def reference():
    """The folder of third-party data, which is not part of the repository."""
    folder = os.environ.get("JAXEST_REFERENCE_DATA")
    if not folder:
        pytest.skip("JAXEST_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each executable holds memory maps, of which a process may have only so many."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()
        gc.collect()


def pytest_collection_finish():
    """Tracing makes many objects, which the collector would search far too often."""
    gc.freeze()
    gc.set_threshold(200_000, 20, 100)


_QUICK_EMITTER = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older code generator takes a third of the time. JAX has no setting for it."""
_usual_options = compiler.get_compile_options


def _quick_options(*args, env_options_overrides=None, **rest):
    overrides = _QUICK_EMITTER | (env_options_overrides or {})
    return _usual_options(*args, env_options_overrides=overrides, **rest)


@functools.cache
def _has_quick_emitter():
    try:
        jax.jit(abs).lower(1.0).compile(_QUICK_EMITTER)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests compile for far longer than they run, so they go without LLVM's optimiser."""
    optimised = item.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)
    as_usual = optimised or item.get_closest_marker("usual_emitter") or not _has_quick_emitter()
    compiler.get_compile_options = _usual_options if as_usual else _quick_options
