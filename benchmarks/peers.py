"""The filters that jaxest is timed against. A model is `f(x, u)` and `h(x)` on flat arrays."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Flat(NamedTuple):
    f: Callable[[Array, Array], Array]
    h: Callable[[Array], Array]
    mean: Array
    cov: Array
    q: Array
    r: Array


def _update(model: Flat, x: Array, cov: Array, y: Array) -> tuple[Array, Array]:
    h, error = jax.jacfwd(model.h)(x), y - model.h(x)
    spread = h @ cov @ h.T + model.r
    gain = jnp.linalg.solve(spread, h @ cov).T
    cov = cov - gain @ spread @ gain.T
    return x + gain @ error, (cov + cov.T) / 2


def textbook_implicit(model: Flat, inputs: Array, measured: Array, h: float) -> tuple[Array, Array]:
    """Means and sds by six implicit Euler steps a sample, with dense Newton iterations to 1e-6."""
    eye = jnp.eye(len(model.mean))

    def substep(start: Array, cov: Array, u: Array) -> tuple[Array, Array]:
        def residual(x: Array) -> Array:
            return x - start - h * model.f(x, u)

        def newton(carry: Any) -> Any:
            x, r = carry
            move = jnp.linalg.solve(jax.jacfwd(residual)(x), r)

            def halve(trial: Any) -> Any:
                return trial[0] / 2, residual(x - trial[0] / 2 * move)

            share, r = jax.lax.while_loop(
                lambda trial: (trial[1] @ trial[1] >= r @ r) & (trial[0] > 1e-3),
                halve,
                (1.0, residual(x - move)),
            )
            return x - share * move, r

        x, _ = jax.lax.while_loop(
            lambda c: jnp.max(jnp.abs(c[1]) / (1 + jnp.abs(c[0]))) > 1e-6,
            newton,
            (start, residual(start)),
        )
        inverse = jnp.linalg.solve(jax.jacfwd(residual)(x), eye)
        return x, inverse @ (cov + h * model.q) @ inverse.T

    def step(carry: Any, row: Any) -> Any:
        x, cov = _update(model, *carry, row[1])
        x = jnp.maximum(x, 0)
        moved = jax.lax.fori_loop(0, 6, lambda _, c: substep(*c, row[0]), (x, cov))
        return moved, (x, jnp.sqrt(jnp.diag(cov)))

    return jax.lax.scan(step, (model.mean, model.cov), (inputs, measured))[1]


def dynamax(model: Flat, inputs: Array, measured: Array, unscented: bool = False) -> Array:
    from dynamax import nonlinear_gaussian_ssm as ssm

    params = ssm.ParamsNLGSSM(
        model.mean, model.cov, model.f, model.q, lambda x, u: model.h(x), model.r
    )
    # dynamax moves into a row with that row's input, and jaxest out of it.
    options = {"inputs": jnp.roll(inputs, 1, axis=0), "output_fields": []}
    if unscented:
        settings = ssm.UKFHyperParams(alpha=1.0, beta=2, kappa=0)
        return ssm.unscented_kalman_filter(params, measured, settings, **options).marginal_loglik
    return ssm.extended_kalman_filter(params, measured, **options).marginal_loglik


def cuthbert(model: Flat, inputs: Array, measured: Array) -> Array:
    """Its square-root EKF, which predicts before every row; so the first prediction is idle."""
    import cuthbert as library
    from cuthbert.gaussian import moments

    start, q, r = map(jnp.linalg.cholesky, (model.cov, model.q, model.r))

    def dynamics(state: Any, row: Any) -> Any:
        first, u, _ = row
        noise = jnp.where(first, 0 * q, q)
        return lambda x: (jnp.where(first, x, model.f(x, u)), noise), state.mean

    def observation(state: Any, row: Any) -> Any:
        return lambda x: (model.h(x), r), state.mean, row[2]

    method = moments.build_filter(model.mean, start, dynamics, observation)
    rows = jnp.arange(len(inputs)) == 0, jnp.roll(inputs, 1, axis=0), measured
    return library.filter(method, rows, method.init_prepare()).log_normalizing_constant[-1]


def statsmodels(matrices: list[Any], measured: Any, shortcut: bool = True) -> Callable[[], float]:
    """The likelihood of a linear model that starts from a standard normal.

    With its shortcut, statsmodels stops updating the covariance once that has converged.
    """
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    a, c, q, r = matrices
    eye = np.eye(len(a))
    peer = KalmanFilter(
        len(c), len(a), transition=a, design=c, selection=eye, state_cov=q, obs_cov=r
    )
    peer.bind(np.ascontiguousarray(measured))
    peer.initialize_known(np.zeros(len(a)), eye)
    peer.tolerance *= shortcut
    return peer.loglike


def cd_dynamax(model: Flat, time: Array, inputs: Array, measured: Array) -> Any:
    """The posterior from the covariance ODE by adaptive Tsit5, at jaxest's default rtol."""
    import cd_dynamax as cd

    def function(f: Callable[..., Array]) -> Any:
        return SimpleNamespace(f=f)

    def constant(value: Array) -> Any:
        return function(lambda *_: value)

    params = SimpleNamespace(
        initial=SimpleNamespace(mean=constant(model.mean), cov=constant(model.cov)),
        dynamics=SimpleNamespace(
            drift=function(lambda x, u, t: model.f(x, u)),
            diffusion_coefficient=constant(jnp.eye(len(model.mean))),
            diffusion_cov=constant(model.q),
        ),
        emissions=SimpleNamespace(
            emission_function=function(lambda x, u, t: model.h(x)), emission_cov=constant(model.r)
        ),
    )
    solving = {
        "solver": diffrax.Tsit5(),
        "stepsize_controller": diffrax.PIDController(rtol=1e-6, atol=1e-9),
        "dt0": float(time[1] - time[0]),
        "max_steps": 4096,
    }
    settings = cd.EKFHyperParams(diffeqsolve_settings=solving)
    return cd.cdnlgssm_filter(
        params,
        measured,
        time[:, None],
        settings,
        inputs,
        output_fields=["filtered_means"],
        warn=False,
    )
