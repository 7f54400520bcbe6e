"""diffrax's interface, from both sides: jaxest's solvers in diffrax, and diffrax's in jaxest."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from support import decay_model

DECAY, SPAN = decay_model(), je.Data([0, 2], {"u": 0, "y": np.nan})


@pytest.mark.parametrize(("stiffness", "atol"), [(1, 1e-5), (1e6, 1e-4)])
def test_rodas_interpolates_between_steps(stiffness, atol):
    """The solution is `(cos t, exp(-t))`. A stiff part has no say in the steps, and errs more."""

    def field(t, y, _):
        return {"a": stiffness * (jnp.cos(t) - y["a"]) - jnp.sin(t), "b": -y["b"]}

    times = np.linspace(0, 5, 101)
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        je.solvers.Rodas4(),
        *(0.0, 5.0, None, {"a": 1.0, "b": 1.0}),
        saveat=diffrax.SaveAt(ts=times, dense=True),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-9),
    )
    assert found.stats["num_steps"] < 200
    assert_allclose(found.ys["b"], np.exp(-times), rtol=1e-5)
    assert_allclose(found.ys["a"], np.cos(times), atol=atol)
    assert_allclose(found.derivative(1.234)["b"], -np.exp(-1.234), rtol=1e-3)


def final(solver, steps):
    return je.simulate(DECAY, SPAN, integrator=je.Integrator(solver, steps=steps)).states["x"][1]


@pytest.mark.parametrize(
    "solver", [diffrax.LeapfrogMidpoint(), diffrax.ReversibleHeun(), diffrax.Bosh3()], ids=type
)
def test_a_solver_with_a_state_takes_the_steps_that_it_takes_in_diffeqsolve(solver):
    term = diffrax.ODETerm(lambda t, y, _: -0.5 * y)
    expected = diffrax.diffeqsolve(term, solver, 0.0, 2.0, 0.125, 1.0).ys[0]
    assert_allclose(final(solver, 16), expected, rtol=1e-12)


def test_a_solver_that_splits_its_equation_takes_a_drift():
    assert_allclose(final(diffrax.KenCarp4(), 200), np.exp(-1), rtol=1e-9)


def test_a_solver_that_cannot_keep_its_order_is_refused():
    for solver in diffrax.SemiImplicitEuler(), diffrax.EulerHeun(), diffrax.ShARK():
        with pytest.raises(je.InputError, match="several parts"):
            je.Integrator(solver, steps=10)
    leapfrog = je.EKF(integrator=je.Integrator(diffrax.LeapfrogMidpoint(), steps=10))
    with pytest.raises(je.InputError, match="builds on its earlier steps"):
        je.filter(DECAY, SPAN, method=leapfrog)


def test_every_step_goes_through_the_solvers_interface():
    """A wrapper that jaxest knows nothing of must see the terms, and the filter still be exact."""
    seen = []

    class Watched(je.solvers.Rodas4.__mro__[1]):
        interpolation_cls = je.solvers.Rodas4.interpolation_cls
        order, _unit_step = je.solvers.Rodas4.order, je.solvers.Rodas4._unit_step

        def step(self, terms, *args):
            seen.append(terms)
            return super().step(terms, *args)

    result = je.filter(DECAY, SPAN, method=je.EKF(integrator=je.Integrator(Watched())))
    assert_allclose(result.cov[1], 0.25 * np.exp(-2) + 0.04 * (1 - np.exp(-2)), rtol=1e-5)
    assert seen
    assert all(isinstance(term, diffrax.AbstractTerm) for term in seen)


def test_the_linearised_term_means_the_same_to_a_stock_solver():
    from jaxest._integrate.solvers import Linearised

    inner = diffrax.ODETerm(lambda t, y, _: -(y**2))
    term = Linearised(inner, lambda t, y: jnp.ones((1, 1)), None)

    @jax.jit
    def step(solver):
        start = term.start(0.0, jnp.ones(1))
        state = solver.init(term, 0.0, 0.05, start, None)
        return solver.step(term, 0.0, 0.05, start, None, state, False)[0][1]

    exact = [[1.05**-2, (1.05**3 - 1) / 3 / 1.05**2]]
    assert_allclose([step(je.solvers.Rodas4()), step(diffrax.Tsit5())], [exact] * 2, rtol=1e-5)
