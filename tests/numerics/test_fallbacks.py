"""Where an assumption about JAX, XLA or LLVM fails, the answer stays, and one warning says so."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from scalar_code import needs_scalar_code
from support import every, run_python

SCRIPT = """
import sys, warnings
import jax, jaxest as je
from jaxest._cli import main
from jaxest._compile.backends.llvm import machine
from jaxest._compile.backends.llvm import modules
from jaxest._compile import executable as program
from jaxest._compile.backends.llvm import scalar_call

def fail(*_, **__):
    raise AttributeError("gone")

{damage}
model = je.Model(
    step=lambda t, x, u, p: dict(x=x.x / 2), observe=lambda t, x, u, p: dict(y=x.x),
    initial=dict(x=8.0), measurement_noise=dict(y=1.0),
)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", RuntimeWarning)
    print(je.simulate(model, [0, 1, 2]).outputs["y"])
    print(jax.jit(lambda m: je.simulate(m, [0, 1]).outputs["y"])(model))
print(*(w.message for w in caught), sep="\\n")
main(["--version"])
"""
DAMAGES = {
    "no llvmlite": ("sys.modules['llvmlite'] = None", "scalar code"),
    "another interface": (
        "modules._HANDLER = modules._HANDLER.replace('i32 0, i32 1, i32 0', 'i32 7, i32 0, i32 0')",
        "scalar code",
    ),
    "a fault in a rule": ("scalar_call.assemble = fail", "scalar code"),
    "a fault in LLVM": ("machine.is_available(); machine.compiled = fail", "scalar code"),
    "llvmlite's lock": ("machine._emit_unlocked = fail", "LLVM on several cores"),
    "stored code": ("program.deserialised = fail", "compiled code on disk"),
    "kernels": (
        "machine.obstacle = lambda: 'so'; program.xla_kernels.OPTIONS['xla_unknown'] = ''",
        "XLA's kernels",
    ),
}


@needs_scalar_code
@pytest.mark.parametrize("name", every(3, DAMAGES))
def test_a_lost_speedup_is_reported_once_with_its_cost(name, tmp_path):
    damage, lost = DAMAGES[name]
    for _ in range(1 + (name == "a fault in a rule")):  # What is on disk must not hide it.
        printed = run_python(SCRIPT.format(damage=damage), XDG_CACHE_HOME=str(tmp_path))
        assert printed.startswith("[8. 4. 2.]\n[8. 4.]\n")
        assert printed.count("has to go without") == 1
        assert f"has to go without {lost} (" in printed
        assert f"Failed:    {lost} (" in printed


def test_the_version_says_what_a_bug_report_needs(tmp_path):
    script = "from jaxest._cli import main; main(['--version'])"
    printed = run_python(script, XDG_CACHE_HOME=str(tmp_path), JAXEST_SCALAR_CODE="0")
    assert printed.startswith(f"jaxest {je.__version__}\n")
    for words in f"numpy {np.__version__}", "Devices:   ", "XLA's kernels; no scalar code, since":
        assert words in printed
    assert f"{tmp_path}{os.sep}jaxest, 0 entries, 0.0 MB" in printed


ORDERS = np.array([[1.0, 0], [0, 2]])
MASKED = {
    "condition": (lambda x: (x > 0) * jnp.sqrt(x), [0, 2]),
    "scaled condition": (
        lambda x: jnp.log(x) * (-3 * (x[None] > 0).astype(float))[0],
        [0, -3 * np.log(4)],
    ),
    "one condition for all": (lambda x: (x[0] > 0) * jnp.sqrt(x), [0, 0]),
    "constant zeros": (lambda x: np.array([0, 1.0]) * jnp.sqrt(x), [0, 2]),
    "zeros among numbers": (lambda x: jnp.array([0, x[1]]) * jnp.sqrt(x), [0, 8]),
    "mass action": (lambda x: jnp.exp(ORDERS @ jnp.log(x + 1)), [0, 25]),
    "diagonal": (lambda x: jnp.nan_to_num(jnp.sqrt(x) @ jnp.diag(x)), [0, 8]),
}


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["", "JAXEST_SCALAR_CODE", "JAXEST_FAST_PATH"])
def test_a_mask_hides_what_is_not_finite_on_every_back_end(switch, monkeypatch):
    if switch:
        monkeypatch.setenv(switch, "0")

    def model(observe, **rest):
        start = {"x": np.array([-1.0, 4])} | rest.pop("guess", {})
        return je.Model(step=lambda t, x, u, p: {"x": x.x}, observe=observe, initial=start, **rest)

    with jax.numpy_dtype_promotion("standard"):
        masks = model(
            lambda t, x, u, p: {name: f(x.x) for name, (f, _) in MASKED.items()} | {"root": x.z},
            algebraic=lambda t, x, u, p: {"z": x.z - 2 * (x.x > 0) * jnp.sqrt(x.x)},
            guess={"z": np.ones(2)},
        )
    outputs = je.simulate(masks, [0]).outputs
    for name, (_, expected) in (MASKED | {"root": (None, [0, 4])}).items():
        assert_allclose(outputs[name][0], expected, err_msg=name)
    with pytest.raises(je.NumericalError, match="NaN"):
        je.simulate(model(lambda t, x, u, p: {"y": 0 * jnp.sqrt(x.x)}), [0])
