import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

# The tests run in several processes, in which the threads of BLAS would fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A process that a test starts must import the installed package, and not the checkout.
os.environ["PYTHONSAFEPATH"] = "1"

# Compiled code is shared between the processes of one run, and never with an earlier run.
if "JAXEST_TEST_CACHE" not in os.environ:
    os.environ["JAXEST_TEST_CACHE"] = tempfile.mkdtemp(prefix="jaxest-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXEST_TEST_CACHE"], ignore_errors=True)
os.environ["XDG_CACHE_HOME"] = os.environ["JAXEST_TEST_CACHE"]

import hypothesis
import jax
import matplotlib
import pytest

import jaxest  # noqa: F401  (turns on float64 before any test module makes an array)

matplotlib.use("agg")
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


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Quick tests compile for far longer than they run, so they go without LLVM's optimiser."""
    marks = {mark.name for mark in item.iter_markers()}
    as_users = bool(marks & {"examples", "verbs"})
    jax.config.update("jax_disable_most_optimizations", not as_users and "optimised" not in marks)
    jax.config.update("jax_numpy_rank_promotion", "allow" if as_users else "raise")
    jax.config.update("jax_numpy_dtype_promotion", "standard" if as_users else "strict")
