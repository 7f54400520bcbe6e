"""An SBML model, as equations.

Every id is a symbol with a definition. `initial.ID` is its value at the start, in terms of other
such values, and `rateOf.ID` its derivative. In a formula a species is a concentration, unless it
has only substance units. What the specification keeps when a volume changes is the amount: whether
the species reacts, is constant, or is set by the same event.
"""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import libsbml
import sympy as sp

from jaxest._errors import InputError, listing
from jaxest._petab.formulas import TIME, symbol
from jaxest._petab.mathml import expression_of, number, truth

START = "initial.the time"
"""The name of the time at the start."""


class Event(NamedTuple):
    name: str
    trigger: Any
    assignments: dict[str, Any]
    was_true: bool
    """Before the start."""
    is_persistent: bool
    uses_trigger_time: bool
    is_due: Any
    """What else must hold for it to fire."""


@dataclasses.dataclass
class Network:
    definitions: dict[str, Any] = dataclasses.field(default_factory=dict)
    rates: dict[str, Any] = dataclasses.field(default_factory=dict)
    """By id, for all that are states and have dynamics."""
    residuals: dict[str, Any] = dataclasses.field(default_factory=dict)
    guesses: dict[str, float] = dataclasses.field(default_factory=dict)
    amounts: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The compartments of the concentrations whose state is an amount, since the volume changes."""
    diluted: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Those of the concentrations that follow a rate rule, except when the volume jumps."""
    events: list[Event] = dataclasses.field(default_factory=list)
    constants: list[str] = dataclasses.field(default_factory=list)
    """The parameters and compartments that stay as they start."""

    def state_name(self, name: str) -> str:
        return f"{name}.amount" if name in self.amounts else name

    def stored(self, name: str, value: sp.Basic) -> sp.Basic:
        """What the state holds when an id has this value."""
        return value * self.amounts.get(name, 1)


def _formula(part: Any, model: libsbml.Model, local: Any = None) -> sp.Basic:
    return number(expression_of(part.getMath(), model, local))


def _with_formulas(parts: Any) -> list[Any]:
    """Those without one have no effect."""
    return [part for part in parts if part.isSetMath()]


def at_start(expression: sp.Basic) -> sp.Basic:
    ids = (s for s in expression.free_symbols if ":" not in s.name and "initial." not in s.name)
    return expression.xreplace(
        {TIME: symbol(START)} | {s: symbol(f"initial.{s.name}") for s in ids}
    )


def _declared_values(model: libsbml.Model) -> dict[str, sp.Basic]:
    """The values by id; None where the file gives none."""
    values = {}
    for part in model.getListOfCompartments():
        has_none = part.isSetSpatialDimensions() and part.getSpatialDimensions() == 0
        values[part.getId()] = part.getSize() if part.isSetSize() else 1 if has_none else None
    for part in model.getListOfSpecies():
        volume, is_amount = symbol(part.getCompartment()), part.getHasOnlySubstanceUnits()
        values[part.getId()] = None
        if part.isSetInitialAmount():
            values[part.getId()] = part.getInitialAmount() / (1 if is_amount else volume)
        elif part.isSetInitialConcentration():
            values[part.getId()] = part.getInitialConcentration() * (volume if is_amount else 1)
    for part in model.getListOfParameters():
        values[part.getId()] = part.getValue() if part.isSetValue() else None
    for reaction in model.getListOfReactions():
        for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if part.isSetId():
                values[part.getId()] = _stoichiometry(part, model)
    return {n: sp.Float(v) if isinstance(v, float | int) else v for n, v in values.items()}


def _stoichiometry(reference: libsbml.SpeciesReference, model: libsbml.Model) -> sp.Basic:
    if reference.isSetStoichiometryMath():
        return _formula(reference.getStoichiometryMath(), model)
    is_given = reference.isSetStoichiometry() or model.getLevel() < 3
    count = sp.Rational(reference.getStoichiometry()) if is_given else sp.S.One
    return count / reference.getDenominator()


def _reactions(model: libsbml.Model, values: dict[str, Any]) -> tuple[dict[str, Any], ...]:
    """What they define, and the rate of the amount of each species which they change.

    Their local parameters join the values, as `REACTION.ID`.
    """
    defined: dict[str, Any] = {}
    changes: dict[str, Any] = {}
    for reaction in model.getListOfReactions():
        flux, law = reaction.getId(), reaction.getKineticLaw()
        for sign, parts in (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()):
            for part in parts:
                species, count = model.getSpecies(part.getSpecies()), _stoichiometry(part, model)
                if part.isSetId():
                    defined |= {part.getId(): count} if part.isSetStoichiometryMath() else {}
                    count = symbol(part.getId())
                if factor := species.getConversionFactor() or model.getConversionFactor():
                    count *= symbol(factor)
                if not species.getBoundaryCondition():
                    if law is None:
                        raise InputError(f"The reaction {flux!r} has no kinetic law.")
                    name = species.getId()
                    changes[name] = changes.get(name, 0) + sign * count * symbol(flux)
        if law is not None:
            own = (*law.getListOfParameters(), *law.getListOfLocalParameters())
            values |= {f"{flux}.{part.getId()}": sp.Float(part.getValue()) for part in own}
            local = {part.getId(): symbol(f"{flux}.{part.getId()}") for part in own}
            defined[flux] = _formula(law, model, local) if law.isSetMath() else sp.S.Zero
    return defined, changes


def _events(model: libsbml.Model) -> list[Event]:
    events = []
    for index, event in enumerate(model.getListOfEvents(), 1):
        if (trigger := event.getTrigger()) is None or not trigger.isSetMath():
            continue
        condition, is_due = truth(expression_of(trigger.getMath(), model)), sp.true
        if isinstance(condition, sp.Eq) and TIME in condition.args:
            # The clock is located as it passes the moment, which must not have jumped past it.
            moment = sum(condition.args) - TIME
            condition, is_due = sp.Ge(TIME, moment), sp.Le(TIME - moment, 1e-6 * sp.Abs(TIME))
        parts = _with_formulas(event.getListOfEventAssignments())
        assignments = {part.getVariable(): _formula(part, model) for part in parts}
        flags = trigger.getInitialValue(), trigger.getPersistent()
        timing = *flags, event.getUseValuesFromTriggerTime(), is_due
        events.append(Event(event.getId() or f"event {index}", condition, assignments, *timing))
    return events


def _free_variables(model: libsbml.Model, residuals: list[Any], taken: set[str]) -> list[str]:
    """The variables that the algebraic rules determine."""
    names = sorted({s.name for residual in residuals for s in residual.free_symbols} - taken)
    parts = {name: model.getElementBySId(name) for name in names if name.isidentifier()}
    free = [name for name, part in parts.items() if not part.getConstant()]
    if len(free) != len(residuals):
        raise InputError(
            f"The {len(residuals)} algebraic rules of the SBML model leave {len(free)} variables "
            f"to be solved for: {listing(free)}. Such rules are not supported."
        )
    return free


def network_of(model: libsbml.Model, jumping: Collection[str] = ()) -> Network:
    """The equations. `jumping` are ids that something outside the model sets during a run."""
    network, values = Network({START: sp.S.Zero}, events=_events(model)), _declared_values(model)
    assigned, changes = _reactions(model, values)
    driven: dict[str, Any] = {}
    residuals = []
    for rule in _with_formulas(model.getListOfRules()):
        if rule.isAlgebraic():
            residuals.append(_formula(rule, model))
        else:
            (driven if rule.isRate() else assigned)[rule.getVariable()] = _formula(rule, model)
    values |= {name: None for name in jumping if name not in values}
    jumping = {*jumping, *(name for event in network.events for name in event.assignments)}
    free = _free_variables(model, residuals, {*assigned, *driven, *changes, *jumping})
    network.residuals = dict(zip(free, residuals, strict=True))
    for name in free:
        guess, values[name] = values[name], symbol(f"z:{name}")
        network.guesses[name] = float(guess) if guess is not None and guess.is_Number else 1.0
    for part in _with_formulas(model.getListOfInitialAssignments()):
        values |= {} if part.getSymbol() in free else {part.getSymbol(): _formula(part, model)}

    def varies(name: str) -> bool:
        if name in assigned:
            return any(s == TIME or varies(s.name) for s in assigned[name].free_symbols)
        moves = name in (*driven, *jumping, *free) or name.startswith("rateOf.")
        return moves or model.getSpecies(name) is not None

    for name in (name for name in values if name not in assigned and name not in free):
        species, slope = model.getSpecies(name), driven.get(name, changes.get(name, sp.S.Zero))
        if varies(name):
            network.rates[name] = slope
        else:
            network.constants.append(name)
        if species is not None and not species.getHasOnlySubstanceUnits():
            volume = symbol(species.getCompartment())
            if name in driven:
                network.diluted |= {name: volume} if varies(volume.name) else {}
            elif varies(volume.name):
                network.amounts[name] = volume
                slope = (slope - symbol(name) * symbol(f"rateOf.{volume.name}")) / volume
            else:
                slope = network.rates[name] = slope / volume
        assigned[f"rateOf.{name}"] = slope

    for name, value in (values | assigned).items():
        if value is not None:
            network.definitions[f"initial.{name}"] = at_start(value)
        network.definitions[name] = assigned.get(name, symbol(f"initial.{name}"))
        if name in network.rates or name in free:
            state = symbol(f"x:{network.state_name(name)}")
            network.definitions[name] = state / network.amounts.get(name, 1)
    return network
