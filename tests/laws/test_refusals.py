"""The manual's table of refused combinations is true: each entry has a call that is refused."""

import contextlib
import functools
import io
import re
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as je
from jaxest._cli import main
from jaxest._loss.objectives.distributions import Laplace
from sensors import BATCH, BATCHES, PIPED
from support import decay_model

DRIFT = decay_model()
STEP = decay_model(drift=None, step=lambda t, x, u, p: {"x": p.k * x.x + u.u}, dt=1)
EXACT = STEP.replace(initial={"x": 1.0}, process_noise=None)
CURVE = EXACT.replace(step=None, dt=None, initial=None, observe=lambda t, x, u, p: {"y": p.k * u.u})
FREE = STEP.replace(params={"k": je.Param(0.5)})
VARIED = EXACT.replace(params={"k": je.Param(0.5)}, variability={"k": 0.1})
COUNTED = VARIED.replace(variability=None, measurement_noise=None)
COUNTS = {"objective": je.Likelihood(errors=je.Poisson())}
BLACK_BOX = FREE.replace(observe=lambda t, x, u, p: {"y": jax.pure_callback(np.sin, x.x, x.x)})
DRIFTS = {"y": je.Autocorrelated(0.1, time=2.0)}
DRIFTING = STEP.replace(measurement_noise=DRIFTS)
SHOOTING = {"optimizer": je.MultipleShooting()}
PRIOR = {"k": je.Param(0.5, prior=je.Normal(0.5, 0.1))}
COLUMNS = {"u": 1.0, "y": [1.0, 1.4, 1.8, 1.9, 2.0, 1.9]}
DATA = je.Data(np.arange(6), COLUMNS)
LIMITS = je.Data(np.arange(6), COLUMNS, below={"y": np.arange(6) == 0})
METHODS = {
    "`MHE`": je.MHE(),
    "`EnKF`": je.EnKF(),
    "`ParticleFilter`": je.ParticleFilter(),
    "`RPE`": je.RPE({"k": 0.1}),
    "`Luenberger`": je.Luenberger([[0.5]]),
    "adaptive noise": je.EKF(adaptive=je.AdaptiveNoise(["x"])),
}
SQUARES, TAILS = {"objective": je.LeastSquares()}, {"errors": je.StudentT()}


def with_own(base, name):
    return type("Own", (base,), {name: lambda *_: 0.0})()


def follow(options):
    Path("model.py").write_text("from sensors import CULTURE as model")
    with contextlib.redirect_stderr(io.StringIO()) as said, pytest.raises(SystemExit, match="1"):
        main(f"filter model.py run.csv --follow {options}".split())
    raise je.InputError(said.getvalue())


def slope(model, method):
    return jax.grad(lambda k: je.log_likelihood(model.with_values({"k": k}), DATA, method=method))(
        0.5
    )


def noise_by_em(**changes):
    je.em(STEP.replace(**{"process_noise": {"x": je.Param(0.1)}} | changes), DATA)


def for_each(this, names, words, call):
    return {(this, name): (words, lambda name=name: call(METHODS[name])) for name in names}


def trained(model=FREE, data=(DATA, DATA), **options):
    return je.fit(model, data, **{"batch_size": 1} | options)


CALLS = {
    ("`batch_size` or `validation`", "an optimiser that is not optax's"): (
        "optax",
        lambda: trained(**SHOOTING),
    ),
    ("`batch_size` or `validation`", "several starts"): ("one start", lambda: trained(starts=2)),
    ("`batch_size` or `validation`", "weights that move with the estimates"): (
        "weights",
        lambda: trained(objective=je.LeastSquares(errors=je.Relative())),
    ),
    ("Windows of one run", "`EquationError`"): (
        "windows",
        lambda: trained(data=DATA, objective=je.EquationError()),
    ),
    ("Windows of one run", "`variability`"): ("windows", lambda: trained(VARIED, DATA)),
    ("A `per_run` parameter", "`validation`"): (
        "per_run",
        lambda: trained(BATCH, BATCHES, validation=DATA),
    ),
    ("A `per_run` parameter", "`cross_validate`"): (
        "per_run",
        lambda: je.cross_validate(BATCH, BATCHES),
    ),
    ("`cross_validate`", "`EquationError`"): (
        "no scores",
        lambda: je.cross_validate(FREE, DATA, objective=je.EquationError()),
    ),
    ("`cross_validate`", "an objective that is a function"): (
        "no scores",
        lambda: je.cross_validate(FREE, DATA, objective=lambda m, d: m.params.k**2),
    ),
    ("`cross_validate`", "heavy tails with `variability`"): (
        "from a filter",
        lambda: je.cross_validate(VARIED, DATA, objective=je.Likelihood(**TAILS)),
    ),
    ("`compare` of fits", "a prior"): (
        "priors",
        lambda: je.compare([je.fit(FREE.replace(params=PRIOR), DATA)] * 2),
    ),
    ("`compare` of fits", "an early stop"): (
        "early stop",
        lambda: je.compare(
            [trained(FREE.with_values({"k": 0.3}), DATA, batch_size=None, validation=DATA[:5])] * 2
        ),
    ),
    ("`export`", "a dead time"): (
        "dead time",
        lambda: je.export(STEP.replace(delay={"u": 1}), "f.c"),
    ),
    ("`export`", "a curve"): ("needs states", lambda: je.export(CURVE, "f.c")),
    ("`export`", "a `pure_callback`"): (
        "pure_callback",
        lambda: je.export(BLACK_BOX.replace(initial={"x": 1.0}, process_noise=None), "f.c"),
    ),
    ("`export`", "a method other than `EKF` and `UKF`"): (
        "Only EKF",
        lambda: je.export(STEP, "f.c", method=je.EnKF()),
    ),
    **for_each("Limits", METHODS, "are limits", lambda m: je.filter(STEP, LIMITS, method=m)),
    **for_each(
        "`smooth`",
        ["`EnKF`", "`ParticleFilter`", "`Luenberger`"],
        "no smoother",
        lambda m: je.smooth(STEP, DATA, method=m),
    ),
    **for_each("`fit`", ["`MHE`", "`ParticleFilter`", "`Luenberger`"], "EKF", je.Likelihood),
    ("Limits", "a sum of squares"): ("are limits", lambda: je.fit(STEP, LIMITS, **SQUARES)),
    ("Limits", "EM"): (
        "are limits",
        lambda: je.em(STEP.replace(process_noise={"x": je.Param(0.1)}), LIMITS),
    ),
    ("Limits", "heavy tails"): (
        "with limits",
        lambda: je.fit(EXACT, LIMITS, objective=je.Likelihood(**TAILS)),
    ),
    ("Heavy tails", "process noise or an uncertain start"): (
        "without process",
        lambda: je.fit(STEP, DATA, objective=je.Likelihood(**TAILS)),
    ),
    ("Heavy tails", "a gate"): (
        "of its own",
        lambda: je.fit(EXACT, DATA, objective=je.Likelihood(je.EKF(gate=4), **TAILS)),
    ),
    ("A prior in a sum of squares", "a noise that is a `Param`"): (
        "A prior is",
        lambda: je.fit(
            STEP.replace(params=PRIOR, measurement_noise={"y": je.Param(1.0)}), DATA, **SQUARES
        ),
    ),
    ("A prior in a sum of squares", "a noise that is missing"): (
        "A prior is",
        lambda: je.fit(STEP.replace(params=PRIOR, measurement_noise={"y": 0.0}), DATA, **SQUARES),
    ),
    ("EM", "a prior"): ("the prior", lambda: noise_by_em(process_noise={"x": PRIOR["k"]})),
    ("EM", "a penalty"): (
        "a penalty",
        lambda: je.fit(STEP, DATA, objective=with_own(je.Likelihood, "penalty"), optimizer=je.EM()),
    ),
    ("A `loss` of your own", "a sum of squares as its base class"): (
        "loss replaced",
        lambda: je.fit(STEP, DATA, objective=with_own(je.LeastSquares, "loss")),
    ),
    ("`smooth`", "a method of your own"): (
        "no smoother",
        lambda: je.smooth(STEP, DATA, method=type("Own", (je.EKF,), {})()),
    ),
    ("EM", "an exact initial value"): (
        "is exact",
        lambda: noise_by_em(initial={"x": je.Param(1.0)}),
    ),
    ("EM", "a settled start"): (
        "settles",
        lambda: noise_by_em(initial={"x": je.Normal(je.Param(1.0), 1)}, settle=True),
    ),
    ("A dead time", "`RPE` of it"): (
        "dead time",
        lambda: je.filter(DRIFT.replace(delay={"u": 1}), DATA, method=je.RPE({"delay.u": 1})),
    ),
    ("A dead time in a `step` model", "being a `Param`"): (
        "whole number",
        lambda: STEP.replace(delay={"u": je.Param(1.0)}),
    ),
    ("A dead time in a `step` model", "being no whole number of steps"): (
        "whole number",
        lambda: STEP.replace(delay={"u": 1.5}),
    ),
    ("A dead time", "`design` from a part of a run"): (
        "part of a run",
        lambda: je.design(DRIFT.replace(delay={"u": 1}), DATA[2:], vary={"u": (0, 1)}),
    ),
    ("A tracked input", "another value for it in `settle`"): (
        "settle gives",
        lambda: je.track(STEP.replace(settle={"u": 1.0}), "u", start=2.0),
    ),
    ("A `per_run` parameter", "`predict` of a new run"): (
        "new run",
        lambda: je.fit(BATCH, BATCHES).predict([(BATCH, DATA)]),
    ),
    ("A `per_run` parameter", "`score` of a new run"): (
        "of their own",
        lambda: je.fit(BATCH, BATCHES).score(DATA),
    ),
    ("An algebraic state", "process noise"): (
        "algebraic",
        lambda: PIPED.replace(process_noise={"rate": 1}),
    ),
    ("An algebraic state", "an uncertain start"): (
        "algebraic",
        lambda: PIPED.replace(initial={"C": 1, "rate": je.Normal(1, 1)}),
    ),
    ("An algebraic state", "an event that sets it"): (
        "algebraic",
        lambda: PIPED.replace(events={"e": lambda t, x, u, p: {"rate": 1.0}}),
    ),
    ("Derivatives", "`MHE`"): ("no derivatives", lambda: slope(STEP, je.MHE(2))),
    ("Derivatives", "`ParticleFilter` where a threshold acts on the state"): (
        "threshold",
        lambda: slope(
            STEP.replace(step=lambda t, x, u, p: {"x": jnp.where(x.x > 1, p.k, 1) * x.x}),
            je.ParticleFilter(20),
        ),
    ),
    ("`GaussNewton`", "an objective that is a function"): (
        "GaussNewton needs",
        lambda: je.fit(
            STEP, DATA, objective=lambda m, d: m.params.k**2, optimizer=je.GaussNewton()
        ),
    ),
    ("`GaussNewton`", "a likelihood in `ReverseMode`"): (
        "GaussNewton needs",
        lambda: je.fit(STEP, DATA, gradient=je.ReverseMode(), optimizer=je.GaussNewton()),
    ),
    ("`MultipleShooting`", "`EquationError`"): (
        "own simulation",
        lambda: je.fit(EXACT, DATA, objective=je.EquationError(), **SHOOTING),
    ),
    ("`MultipleShooting`", "an objective or predictions that are a function"): (
        "own simulation",
        lambda: je.fit(EXACT, DATA, objective=lambda m, d: m.params.k**2, **SHOOTING),
    ),
    **for_each(
        "A curve",
        ["`MHE`", "`EnKF`", "`ParticleFilter`", "`Luenberger`"],
        "needs states",
        lambda m: je.filter(CURVE, DATA, method=m),
    ),
    ("A curve", "`UKF`"): ("needs states", lambda: je.filter(CURVE, DATA, method=je.UKF())),
    ("A curve", "`MultipleShooting`"): ("needs states", lambda: je.fit(CURVE, DATA, **SHOOTING)),
    ("A curve", "any option of dynamics"): (
        "takes no delay",
        lambda: CURVE.replace(delay={"u": 1}),
    ),
    ("A curve", "any analysis of dynamics"): (
        "needs states",
        lambda: je.steady_state(CURVE, inputs={"u": 1}),
    ),
    ("A curve", "a measurement without its inputs"): (
        "row before",
        lambda: je.fit(CURVE, je.Data([0, 1], {"u": [1, np.nan], "y": 1.0})),
    ),
    ("`RPE`", "an inner method other than a Kalman filter"): (
        "EKF or UKF",
        lambda: je.RPE({"k": 1}, method=je.EnKF()),
    ),
    ("A bootstrap", "`EquationError`"): (
        "no model",
        lambda: je.fit(EXACT, DATA, objective=je.EquationError()).bootstrap(5),
    ),
    ("A bootstrap", "an objective that is a function"): (
        "no model",
        lambda: je.fit(EXACT, DATA, objective=lambda m, d: (m.params.k - 1) ** 2).bootstrap(5),
    ),
    ("A profile", "an entry of a `Covariance`"): (
        "cannot be profiled",
        lambda: je.fit(
            EXACT.replace(measurement_noise=je.Covariance(["y"], je.Param([[0.1]]))), DATA
        ).profile("measurement_noise[0,0]"),
    ),
    ("A design of times", "a curve with inputs"): (
        "an input too",
        lambda: je.design(CURVE, DATA, vary={"time": (0, 5)}),
    ),
    ("A design of times", "a `step` model"): (
        "on a grid",
        lambda: je.design(STEP, DATA, vary={"time": (0, 5)}),
    ),
    ("A `pure_callback`", "autodiff in `fit`"): (
        "FiniteDifference",
        lambda: je.fit(BLACK_BOX, DATA, gradient=je.ReverseMode()),
    ),
    ("A `pure_callback`", "`check_gradients`"): (
        "FiniteDifference",
        lambda: je.check_gradients(BLACK_BOX, DATA),
    ),
    **{
        ("`variability`", other): (words, functools.partial(je.fit, VARIED, DATA, **options))
        for other, words, options in [
            ("a sum of squares", "no place", {"objective": je.LeastSquares()}),
            ("EM", "cannot integrate", {"optimizer": je.EM()}),
            ("`GaussNewton`", "marginal", {"optimizer": je.GaussNewton()}),
            ("`MultipleShooting`", "typical values", SHOOTING),
            ("a gate in a fit", "own effects", {"objective": je.Likelihood(je.EKF(gate=3))}),
            ("errors with a kink", "kink", {"objective": je.Likelihood(errors=Laplace())}),
        ]
    },
    ("`variability`", "`per_run` of the same number"): (
        "is per_run",
        lambda: VARIED.replace(params={"k": je.Param(0.5, per_run=True)}),
    ),
    ("`variability`", "a pytree"): (
        "only numbers and arrays",
        lambda: VARIED.replace(params={"k": 0.5, "n": {"w": 1.0}}, variability={"n": 1.0}),
    ),
    ("`variability`", "`design`"): (
        "plans one run",
        lambda: je.design(VARIED, DATA, vary={"u": (0, 1)}),
    ),
    ("`variability` of a dead time or a bound", "a filter"): (
        "cannot learn",
        lambda: je.Online(DRIFT.replace(delay={"u": 1.0}, variability={"delay.u": 0.1})),
    ),
    ("`quadrature`", "three effects"): (
        "one or two",
        lambda: je.fit(
            VARIED.replace(variability={"k": 1, "initial.x": 1, "measurement_noise.y": 1}),
            DATA,
            objective=je.Likelihood(quadrature=5),
        ),
    ),
    **{
        ("Counts", other): (words, functools.partial(je.fit, model, data, **COUNTS | options))
        for other, words, model, data, options in [
            (
                "process noise or an uncertain start",
                "use variability",
                FREE.replace(measurement_noise=None),
                DATA,
                {},
            ),
            ("limits", "takes no limits", COUNTED, LIMITS, {}),
            ("a noise of their own", "leave the counts out", VARIED, DATA, {}),
            (
                "a sum of squares",
                "no place",
                COUNTED,
                DATA,
                {"objective": je.LeastSquares(errors=je.Poisson())},
            ),
            ("`MultipleShooting`", "counts", COUNTED, DATA, SHOOTING),
        ]
    },
    ("Counts", "`Relative`"): (
        "follows from its mean",
        lambda: je.Likelihood(errors=[je.Poisson(), je.Relative()]),
    ),
    ("`estimate`", "EM"): ("on the host", lambda: je.estimate(FREE, DATA, optimizer=je.EM())),
    ("`estimate`", "`MultipleShooting`"): (
        "on the host",
        lambda: je.estimate(FREE, DATA, **SHOOTING),
    ),
    ("`estimate`", "a `pure_callback`"): ("custom_jvp", lambda: je.estimate(BLACK_BOX, DATA)),
    ("`loss_function`", "weights that move with the estimates"): (
        "series of functions",
        lambda: je.loss_function(FREE, DATA, objective=je.LeastSquares(errors=je.Relative())),
    ),
    ("`loss_function`", "a gate"): (
        "without a gate",
        lambda: je.loss_function(FREE, DATA, objective=je.Likelihood(je.EKF(gate=3))),
    ),
    ("A multistep solver", "noise or uncertainty or switches"): (
        "one-step solver",
        lambda: je.filter(
            DRIFT,
            DATA,
            method=je.EKF(integrator=je.Integrator(diffrax.LeapfrogMidpoint(), steps=2)),
        ),
    ),
    ("`Autocorrelated` errors", "limits"): ("are limits", lambda: je.filter(DRIFTING, LIMITS)),
    ("`Autocorrelated` errors", "two values at one time"): (
        "two values at time 0",
        lambda: je.filter(DRIFTING, je.Data([0, 0, 1, 2, 3, 4], COLUMNS)),
    ),
    ("`Autocorrelated` errors", "EM"): ("use fit", lambda: noise_by_em(measurement_noise=DRIFTS)),
    ("`Autocorrelated` errors", "`process_noise`"): (
        "use track",
        lambda: STEP.replace(process_noise={"x": DRIFTS["y"]}),
    ),
    ("An algebraic state", "a bound that is a `Param`"): (
        "plain numbers",
        lambda: PIPED.replace(bounds={"rate": (0, je.Param(9.0))}),
    ),
    ("`--follow`", "`--interpolate`"): ("later rows", lambda: follow("--interpolate D")),
    ("`--follow`", "`--censored limit`"): ("takes no limits", lambda: follow("--censored limit")),
}


def test_the_table_and_the_calls_are_the_same():
    page = (Path(__file__).parents[2] / "docs/reference/combinations.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| (.+?) \| (.+?) \|", page)[1:]
    assert {(this, other) for this, others in rows for other in others.split(", ")} == CALLS.keys()


@pytest.mark.parametrize("pair", CALLS, ids=" with ".join)
def test_a_combination_is_refused_in_words(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    words, call = CALLS[pair]
    with pytest.raises(je.InputError, match=words):
        call()
