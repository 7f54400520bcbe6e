"""What is loaded and compiled before a first answer, and what the user sees meanwhile."""

import io
import sys
import time
import types

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest._compile import notice
from jaxest._compile.compiled import Compiled
from jaxest._filters.runs import split_runs
from jaxest._loss.problem import Problem
from support import decay_model, observe_x, run_python


def test_help_needs_no_jax_and_float64_comes_with_it():
    printed = run_python(
        """
        import contextlib, io, sys
        finders = list(sys.meta_path)
        from jaxest._cli import main

        with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
            main(["fit", "--help"])
        heavy = "numpy", "jax", "scipy", "pandas", "matplotlib", "diffrax", "optax"
        print(*(name for name in heavy if name in sys.modules), sep=",", end=";")
        import jax.numpy as jnp
        import jaxest

        jaxest.EKF()
        print(*(name for name in heavy if name in sys.modules), sep=",", end=";")
        print(jnp.zeros(1).dtype, [f for f in sys.meta_path if "jaxest._" in repr(f)], end="")
        """
    )
    assert printed == ";numpy,jax;float64 []"


def _slow_to_trace(x):
    time.sleep(0.2)
    return x + 1


@pytest.fixture
def wait(monkeypatch):
    monkeypatch.setattr(notice, "_DELAY", 0.01)
    return lambda: Compiled(lambda x: _slow_to_trace(x))(1.0)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_of_the_wait_and_a_log_is_not(wait, terminal, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    assert wait() == 2
    if terminal:
        message, blank, rest = stream.getvalue().split("\r")
        assert "compiling" in message
        assert (blank, rest) == (" " * len(message), "")
    else:
        assert not stream.getvalue()


def test_a_notebook_is_told_of_the_wait_and_then_of_its_length(wait, monkeypatch):
    shown = []

    def display(bundle, **_):
        shown.append(bundle["text/plain"])
        return types.SimpleNamespace(update=display)

    monkeypatch.setattr("IPython.get_ipython", lambda: types.SimpleNamespace(kernel=True))
    monkeypatch.setattr("IPython.display.display", display)
    wait()
    assert ["is compiling" in shown[0], "compiled this model in 0." in shown[1]] == [True, True]


def test_the_diagnosis_and_the_plots_use_the_filters_code():
    model = decay_model()
    data = je.Data(np.arange(12.0), {"u": 1.0, "y": 2 + np.sin(np.arange(12.0))})
    fit = je.fit(model, data)
    result = je.filter(model, data)
    result.plot()
    assert je.log_likelihood(model, data) == result.log_likelihood
    programs = len(model._code_cache.programs)
    je.diagnose(fit.model, data).plot()
    assert len(model._code_cache.programs) == programs
    fit.plot()  # It needs the simulation, and nothing more.
    assert len(model._code_cache.programs) == programs + 1


def _polynomial(t, x, u, p):
    return {"y": x.x + p.c @ t ** np.arange(float(len(p.c)))}


@pytest.mark.parametrize(
    ("count", "noise", "mode"),
    [(3, 0.1, "Forward"), (4, 0.1, "Reverse"), (12, None, "Forward"), (13, None, "Reverse")],
)
def test_the_mode_follows_the_number_of_parameters(count, noise, mode):
    model = decay_model(
        observe=_polynomial,
        initial={"x": 1.0},
        params={"k": 0.5, "c": je.Param(np.ones(count))},
        process_noise=noise and {"x": noise},
    )
    problem = Problem(split_runs(model, je.Data([0], {"u": 0, "y": 1})), je.Likelihood())
    assert type(problem.default_mode).__name__ == f"{mode}Mode"


def _line(function):
    return je.Model(
        step=lambda t, x, u, p: {"x": x.x + function(p.a)},
        observe=observe_x,
        initial={"x": 0.0},
        params={"a": je.Param(1.0)},
        measurement_noise={"y": 0.5},
    )


LINE = je.Data([0, 1, 2], {"y": [0, 3, 5]})


def test_a_model_that_has_only_a_reverse_mode_gets_it():
    same = jax.custom_vjp(lambda a: a)
    same.defvjp(lambda a: (a, None), lambda _, slope: (slope,))
    assert_allclose(je.fit(_line(same), LINE, objective=je.LeastSquares()).estimates["a"], 2.6)


@pytest.mark.parametrize("objective", [je.Likelihood(), je.LeastSquares()], ids=type)
@pytest.mark.parametrize("central", [False, True])
def test_a_fit_by_differences_needs_no_derivative_for_its_summary(objective, central):
    """The slope of a line through the origin has the variance sd^2 / sum(t^2)."""
    model = _line(jax.lax.stop_gradient)
    fit = je.fit(model, LINE, objective=objective, gradient=je.FiniteDifference(central=central))
    assert_allclose([fit.estimates["a"], fit.stderr["a"]], [2.6, 0.5 / 5**0.5], rtol=1e-6)
