"""The public names and signatures, which programs rely on.

`interface.txt` may gain names and optional arguments, and must never lose or change any. After
adding one, rewrite the file with `python tests/test_interface.py`.
"""

import importlib
import inspect
from pathlib import Path

import typer

import jaxest as je
from jaxest._cli.commands import app
from jaxest._design.result import Design
from jaxest._filters.diagnose import Diagnosis
from jaxest._filters.gaussian.moments import Moments
from jaxest._fitting.check_gradients import GradientCheck
from jaxest._fitting.estimate import Estimate
from jaxest._inference.derived import Derived
from jaxest._inference.profiles.profile import Profile
from jaxest._inference.resampling.bootstrap import Bootstrap
from jaxest._inference.resampling.posterior import Posterior
from jaxest._linear.linearize import Linearization
from jaxest._linear.observability import Observability
from jaxest._petab.problem import PEtabProblem
from jaxest._selection.comparison import ModelComparison
from jaxest._selection.cross_validation import CrossValidation
from jaxest._selection.sensitivity.result import Sensitivity
from jaxest._status import Status

PINNED = Path(__file__).with_name("interface.txt")
STUDIES = "ccix", "chemostat", "fermenter", "uloop", "yeast"
MODULES = (
    "jaxest",
    "jaxest.petab",
    "jaxest.signals",
    "jaxest.solvers",
    *(f"jaxest_problems.{s}" for s in STUDIES),
)
RETURNED = (
    Bootstrap,
    CrossValidation,
    Derived,
    Design,
    Diagnosis,
    Estimate,
    GradientCheck,
    Linearization,
    ModelComparison,
    Moments,
    Observability,
    PEtabProblem,
    Posterior,
    Profile,
    Sensitivity,
    Status,
)
"""Users get these from calls and never construct them."""


def arguments(function):
    """The signature without annotations, and with only such defaults as print alike everywhere."""

    def bare(parameter):
        plain = isinstance(parameter.default, bool | int | float | str | tuple | None)
        default = parameter.default if plain or parameter.default is parameter.empty else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    given = inspect.signature(function).parameters.values()
    return str(inspect.Signature([bare(p) for p in given if p.name != "self"]))


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxest")]
    found = {key for base in ours for key in (*vars(base), *inspect.get_annotations(base))}
    for key in sorted(key for key in found if not key.startswith("_")):
        value = getattr(kind, key, None)
        yield f"{name}.{key}" + (
            arguments(value) if inspect.isroutine(value) and callable(value) else ""
        )


def interface():
    for module in map(importlib.import_module, MODULES):
        for key in sorted(module.__all__):
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            made_by_us = value in (je.FilterResult, je.FitResult, je.Simulation, je.StateEstimate)
            if made_by_us or value is je.InputError or not callable(value):
                yield name
            else:
                yield name + arguments(value)
            if inspect.isclass(value):
                yield from members(name, value)
    for kind in RETURNED:
        yield from members(kind.__name__, kind)
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        yield f"$ jaxest {name} {' '.join(flags)}"


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text().splitlines()


def test_nothing_else_looks_public():
    assert {name for name in dir(je) if not name.startswith("_")} == set(je.__all__)


if __name__ == "__main__":
    PINNED.write_text("".join(line + "\n" for line in interface()))
