"""What the periods of the experiments do to a network: through inputs, and by one event."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from jaxest._errors import InputError
from jaxest._petab.formulas import symbol
from jaxest._petab.runs import Inputs, Phase
from jaxest._petab.sbml import Network, at_start
from jaxest._petab.tables import Tables


def jumping_ids(tables: Tables) -> list[str]:
    """The ids that have to be states, since a later period's formula sees their former values."""
    periods = {period for own in tables.experiments for period in own.periods[1:]}
    changes = [change for period in periods for change in period.changes] * (tables.version > 1)
    is_plain = all(s.name in tables.parameters for _, value in changes for s in value.free_symbols)
    return [] if is_plain else sorted({name for name, _ in changes})


def _starting(network: Network, name: str, phase: Phase, version: int) -> sp.Basic:
    """An id's initial value. In version 1, each condition starts all that is constant anew."""
    changes = dict(phase.periods[-1 if version == 1 else 0].changes)
    own = {f"initial.{n}": network.definitions.get(f"initial.{n}") for n in (name, *changes)}
    value = at_start(changes.get(name, symbol(key := f"initial.{name}")))
    if own[key] is None and symbol(key) in value.free_symbols:
        raise InputError(f"{name!r} has no value in some conditions, and none in the model.")
    former = own if version > 1 else {key: own[key]}
    return value.xreplace({symbol(n): old for n, old in former.items() if old is not None})


def apply_conditions(
    network: Network, phases: Sequence[Phase], inputs: Inputs, version: int
) -> dict[str, tuple[sp.Basic, sp.Basic]]:
    """Change the definitions, and give for each state whether a period sets it, and to what."""
    later = {phase: dict(phase.periods[-1].changes) for phase in phases if phase.periods[1:]}
    names = (name for phase in phases for period in phase.periods for name, _ in period.changes)
    definitions: dict[str, Any] = {}
    restarts = {}
    for name in dict.fromkeys(names):
        key, is_state = f"initial.{name}", name in network.rates
        if name in network.definitions and not (is_state or name in network.constants):
            raise InputError(f"A condition sets {name!r}, which a rule of the model gives.")
        starts = {phase: _starting(network, name, phase, version) for phase in phases}
        is_set = any(name in own for own in later.values())
        changes = is_set and version > 1 and not is_state
        definitions[key] = inputs.varying(key if is_state or changes else name, starts)
        if changes:
            given = {p: dict(c for own in p.periods[1:] for c in own.changes) for p in phases}
            values = {phase: own.get(name, starts[phase]) for phase, own in given.items()}
            definitions[name] = inputs.varying(name, values)
        elif name not in network.definitions:
            definitions[name] = symbol(key)
        if is_set and is_state:
            flags = {phase: sp.S(int(name in own)) for phase, own in later.items()}
            values = {phase: own[name] for phase, own in later.items() if name in own}
            value = symbol(key) if version == 1 else inputs.varying(f"{name}.next", values)
            restarts[name] = inputs.varying(f"{name}.restarts", flags), value
    network.definitions |= definitions
    return restarts
