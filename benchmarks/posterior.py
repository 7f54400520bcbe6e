"""Effective draws a second from a predator-prey posterior, compilation included."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxest as je

from .harness import seconds, table, verdict

YEARS = np.arange(21.0)
TRUTH = {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024, "initial.H": 34.0, "initial.L": 5.9}
STARTS = {"a": 0.6, "b": 0.03, "c": 0.8, "d": 0.03}
PRIORS = {"a": (1, 0.5), "b": (0.05, 0.05), "c": (1, 0.5), "d": (0.05, 0.05)}


def lynx_and_hare() -> je.Model:
    def positive(value: float, prior: Any) -> je.Param:
        return je.Param(value, lower=0, prior=prior)

    size = je.LogNormal(np.log(10), 1)
    return je.Model(
        drift=lambda t, x, u, p: {"H": (p.a - p.b * x.L) * x.H, "L": (p.d * x.H - p.c) * x.L},
        observe=lambda t, x, u, p: {"hare": x.H, "lynx": x.L},
        initial={"H": positive(30, size), "L": positive(4, size)},
        params={name: positive(STARTS[name], je.Normal(*PRIORS[name])) for name in PRIORS},
        measurement_noise={name: positive(0.3, je.LogNormal(-1, 1)) for name in ("hare", "lynx")},
    )


def _by_jaxest(counts: np.ndarray) -> np.ndarray:
    data = je.Data(YEARS, {"hare": counts[:, 0], "lynx": counts[:, 1]})
    fit = je.fit(lynx_and_hare(), data, objective=je.Likelihood(errors=je.Logarithmic()))
    return np.stack(list(fit.sample().draws.values()), axis=-1)


def _by_numpyro(counts: np.ndarray) -> np.ndarray:
    """Its defaults, with Tsit5 at jaxest's tolerances, from the same start."""
    import diffrax
    import numpyro
    from numpyro import distributions, infer

    def model() -> None:
        a, b, c, d = (
            numpyro.sample(name, distributions.TruncatedNormal(*prior, low=0))
            for name, prior in PRIORS.items()
        )
        start = numpyro.sample("start", distributions.LogNormal(np.log(10), 1).expand([2]))
        noise = numpyro.sample("noise", distributions.LogNormal(-1, 1).expand([2]))
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, _: jnp.stack([a - b * x[1], d * x[0] - c]) * x),
            *(diffrax.Tsit5(), 0.0, YEARS[-1], None, start),
            saveat=diffrax.SaveAt(ts=YEARS),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-9),
            throw=False,
        ).ys
        numpyro.sample("counts", distributions.LogNormal(jnp.log(path), noise), obs=counts)

    values = STARTS | {"start": np.r_[30.0, 4], "noise": np.r_[0.3, 0.3]}
    kernel = infer.NUTS(model, init_strategy=infer.init_to_value(values=values))
    chains = infer.MCMC(
        kernel,
        num_warmup=500,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    chains.run(jax.random.key(0))
    draws = chains.get_samples(group_by_chain=True)
    return np.concatenate([np.reshape(draws[name], (4, 1000, -1)) for name in values], axis=-1)


def against_numpyro() -> None:
    from blackjax.diagnostics import ess_bulk

    path = je.simulate(lynx_and_hare().with_values(TRUTH), YEARS).states
    noise = np.random.default_rng(0).normal(0, 0.25, (len(YEARS), 2))
    counts = np.c_[path["H"], path["L"]] * np.exp(noise)
    runs = [seconds(lambda f=f: f(counts)) for f in (_by_jaxest, _by_numpyro)]
    (_, ours), (_, theirs) = runs
    if np.max(np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) / ours.std((0, 1))) > 0.2:
        raise SystemExit("The posteriors disagree.")
    rows = [(taken, ess := float(ess_bulk(draws).min()), ess / taken) for taken, draws in runs]
    ratio = rows[0][2] / rows[1][2]
    table(
        "Predator and prey, 4 chains of 1,000 draws",
        ("", "Seconds", "Least effective size", "Per second", "jaxest is faster by", "Target"),
        [
            ("jaxest, fit included", *rows[0], 1.0, ""),
            ("NumPyro over diffrax", *rows[1], ratio, verdict("3", ratio >= 3)),
        ],
    )
