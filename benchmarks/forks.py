"""What each fork for speed gains: the same work with it, and with it switched off.

Run as a program with a fork's name, this is `warm` without that fork.
"""

import contextlib
import functools
import os
import pkgutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from . import warm
from .harness import table, verdict
from .versions import Worker, best_times

LEAST_GAIN = 1.3


class Fork(NamedTuple):
    work: str
    is_first_call: bool
    changes: dict[str, Any]
    """What switches it off: new values by private name, or settings of the environment."""
    given: tuple[str, ...] = ()
    """Settings of the environment that are 0 on both sides."""


def _always(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


def _same(first: Any, *_: Any) -> Any:
    return first


def _explaining(system: Any, structure: Any, values: Any, options: Any = (False,)) -> None:
    _SYSTEM_INIT(system, structure, values, (options[0], True))


def _reversible(system: Any, structure: Any, values: Any, options: Any = (False, False)) -> None:
    _SYSTEM_INIT(system, structure, values, (False, options[1]))


_SYSTEM_INIT = pkgutil.resolve_name("jaxest._model.system:System.__init__")
_LLVM, _ULOOP = "_compile.backends.llvm", "U-loop, the paper's scheme"
_README, _NETWORK = "The README's fit", "A fit of a stiff network, with its summary"

FORKS = {
    "Scalar code": Fork("That one's gradient", False, {"JAXEST_SCALAR_CODE": "0"}),
    "XLA's kernels": Fork(
        "Fermenter, log-likelihood", False, {"JAXEST_FAST_PATH": "0"}, ("JAXEST_SCALAR_CODE",)
    ),
    "Thin products by rows": Fork(
        "That one's gradient", False, {"_linalg.dense:_THIN": 0}, ("JAXEST_SCALAR_CODE",)
    ),
    "Four lanes at once": Fork(
        "Linear, 10 states", False, {f"{_LLVM}.vectors:Vectors._gain": _always(0)}
    ),
    "`exp` and its like in lanes": Fork(
        "Reverse mode, 100 parameters", False, {f"{_LLVM}.libmvec:addresses": dict}
    ),
    "Long code in pieces": Fork(_NETWORK, True, {f"{_LLVM}.listing:_LONGEST_WHOLE": 10**9}),
    "A verb as one kernel": Fork(
        "Its gradient, by your own `jit`",
        False,
        {"_compile.fusion:fused_verb": lambda f, *a: f(*a)},
    ),
    "Kernels within a large step": Fork(
        "Linear, 100 states", False, {"_compile.fusion:fused_if_large": lambda _, f: f()}
    ),
    "Large members in turn": Fork(
        "U-loop, by the EnKF", False, {"_compile.fusion:map_states": lambda _, f, x: jax.vmap(f)(x)}
    ),
    "The floor of 64 rows": Fork(
        "Fits of short runs of four lengths", True, {"_compile.scans:least_rows": _always(0)}
    ),
    "Recent programs in memory": Fork(
        "A model that is built anew for each call", False, {"_compile.compiled:_LIGHT": 0}
    ),
    "The covariance form": Fork(
        "Linear, 30 states", False, {"_filters.methods.ekf:in_covariance_form": _always(None)}
    ),
    "Backward Euler from both sides": Fork(
        _ULOOP, False, {"_propagate.covariance:_solves_both_sides": _always(False)}
    ),
    "Its factors for the next step": Fork(
        _ULOOP, False, {"_integrate.step:Step.state_for_covariance": _always(None)}
    ),
    "Even rows": Fork(
        "A linear drift, 4 states", False, {"_propagate.even_rows:takes_one_step": _always(False)}
    ),
    "Idle noises": Fork(
        "U-loop, smoothed, with its noise as arrays with zeros",
        False,
        {"_model.idle:without_idle_noise": _same},
    ),
    "Noise in spare columns": Fork(
        "The gradient in the paper's scheme", False, {"_propagate.propagate:queues": _always(False)}
    ),
    "Sparse Jacobians": Fork(_ULOOP, False, {"_linalg.jacobians:_MOST_DENSE": 10**9}),
    "Packed equations": Fork(
        "A simulation of 100 named states", True, {"_model.analysis.packing:packed": _same}
    ),
    "A large model as one kernel": Fork(
        "A fit of the reactor",
        True,
        {"_compile.backends.xla_kernels:is_matrix_free": _always(False)},
    ),
    "Kinks left to the error control": Fork(
        "A filter of a model with a kink", True, {"_model.system:without_kinks": _same}
    ),
    "Failures explained afterwards": Fork(
        _README, True, {"_model.system:System.__init__": _explaining}
    ),
    "Five savings while compiling": Fork(
        _README,
        True,
        {
            "_model.system:System.__init__": _reversible,
            "_jax.derivatives:tied": _same,
            "_optimise.optimisers.choice:QuasiNewton._warm_up": _always(None),
            "_garbage:without_collections": lambda **_: contextlib.nullcontext(),
            f"{_LLVM}.machine:cores": _always(1),
        },
    ),
}


def switch_off(fork: Fork) -> None:
    """A function is replaced in every module that has imported it."""
    import jaxest._public  # noqa: F401

    for target, new in fork.changes.items():
        if ":" not in target:
            os.environ[target] = new
            continue
        module, _, path = target.partition(":")
        owner, _, name = path.rpartition(".")
        home = pkgutil.resolve_name(f"jaxest.{module}:{owner}")
        old = getattr(home, name)
        setattr(home, name, new)
        shared = callable(old) and not owner and old.__module__ == home.__name__
        for other in list(sys.modules.values()) if shared else ():
            if other.__name__.startswith("jaxest.") and vars(other).get(name) is old:
                setattr(other, name, new)


def gains() -> None:
    header = "Fork", "Work", "With it, ms", "Without, ms", "Gain", "Target"
    table("Forks for speed", header, _rows())


def _rows() -> Iterator[tuple[Any, ...]]:
    wanted = os.environ.get("FORKS", "").split(",")  # Parts of names, to time only some.
    for name, fork in FORKS.items():
        if any(part in name for part in wanted):
            times = [_times(name, fork) for _ in range(3 if fork.work == _README else 1)]
            on, off = map(min, zip(*times, strict=True))
            work, met = fork.work + ", first call" * fork.is_first_call, off >= LEAST_GAIN * on
            yield name, work, 1e3 * on, 1e3 * off, off / on, verdict(f"{LEAST_GAIN}", met)


def _times(name: str, fork: Fork) -> list[float]:
    """Each side has an empty cache on disk of its own, as a new user has."""
    with contextlib.ExitStack() as stack:
        workers = []
        for flags in [], [name]:
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            settings = {"XDG_CACHE_HOME": cache, "JAXEST_CACHE": "1"}
            start = functools.partial(Worker, settings | dict.fromkeys(fork.given, "0"), __name__)
            workers.append(stack.enter_context(start(*flags)))
        firsts, best = best_times(workers, fork.work, repeats=not fork.is_first_call)
    return firsts if fork.is_first_call else best


if __name__ == "__main__":
    switch_off(FORKS[sys.argv[1]] if sys.argv[1:] else Fork("", False, {}))
    warm.main()
