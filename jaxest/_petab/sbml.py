"""An SBML model, as equations.

Every id is a symbol with a definition. `initial.ID` is its value at the start, in terms of other
such values. A species is a concentration, unless it has only substance units.
"""

import dataclasses
from typing import Any, NamedTuple

import libsbml
import sympy as sp

from jaxest._errors import InputError, listing
from jaxest._petab.formulas import TIME, symbol
from jaxest._petab.mathml import expression_of, number, truth

_DRAWINGS = ("layout", "render")


class Event(NamedTuple):
    name: str
    trigger: Any
    assignments: dict[str, Any]
    was_true: bool
    """Before the start."""
    is_persistent: bool
    uses_trigger_time: bool


@dataclasses.dataclass
class Network:
    definitions: dict[str, Any] = dataclasses.field(default_factory=dict)
    rates: dict[str, Any] = dataclasses.field(default_factory=dict)
    """By id, for all that are states and have dynamics."""
    residuals: dict[str, Any] = dataclasses.field(default_factory=dict)
    amounts: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The compartments of the concentrations whose state is an amount, since the volume changes."""
    events: list[Event] = dataclasses.field(default_factory=list)

    def state_name(self, name: str) -> str:
        return f"{name}.amount" if name in self.amounts else name

    def stored(self, name: str, value: sp.Basic) -> sp.Basic:
        """What the state holds when an id has this value."""
        return value * self.amounts.get(name, 1)


def at_start(expression: sp.Basic) -> sp.Basic:
    ids = (s for s in expression.free_symbols if ":" not in s.name and "initial." not in s.name)
    return expression.xreplace({TIME: sp.S.Zero} | {s: symbol(f"initial.{s.name}") for s in ids})


def _check(document: libsbml.SBMLDocument) -> None:
    model = document.getModel()
    packages = (document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins()))
    others = (name for name in packages if name not in _DRAWINGS and not name.startswith("l3v2"))
    used = list(others) if document.getLevel() > 2 else []
    used += map(document.getUnknownPackagePrefix, range(document.getNumUnknownPackages()))
    if used:
        raise InputError(f"The SBML package {listing(used)} is not supported.")
    events = model.getListOfEvents()
    refused = {
        "constraints": model.getNumConstraints(),
        "fast reactions": any(r.isSetFast() and r.getFast() for r in model.getListOfReactions()),
        "events with a delay": any(
            e.isSetDelay() and not expression_of(e.getDelay().getMath(), model).is_zero
            for e in events
        ),
        "priorities of events": len(events) > 1 and any(e.isSetPriority() for e in events),
    }
    for what in (what for what, is_used in refused.items() if is_used):
        raise InputError(f"The SBML model has {what}, which are not supported.")
    for kind in "UNITS_CONSISTENCY", "MODELING_PRACTICE", "SBO_CONSISTENCY":
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{kind}"), False)
    document.checkConsistency()
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            detail = error.getMessage().strip().splitlines()[-1].strip()
            raise InputError(f"The SBML model is invalid: {error.getShortMessage()}. {detail}")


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
    for part in model.getListOfInitialAssignments():
        values[part.getSymbol()] = number(expression_of(part.getMath(), model))
    return {n: sp.Float(v) if isinstance(v, float | int) else v for n, v in values.items()}


def _stoichiometry(reference: libsbml.SpeciesReference, model: libsbml.Model) -> sp.Basic:
    if reference.isSetStoichiometryMath():
        return expression_of(reference.getStoichiometryMath().getMath(), model)
    is_given = reference.isSetStoichiometry() or model.getLevel() < 3
    return sp.Rational(reference.getStoichiometry()) if is_given else sp.S.One


def _reactions(model: libsbml.Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """The rate of each reaction, and that of the amount of each species which they change."""
    fluxes: dict[str, Any] = {}
    changes: dict[str, Any] = {}
    for reaction in model.getListOfReactions():
        if (law := reaction.getKineticLaw()) is None:
            raise InputError(f"The reaction {reaction.getId()!r} has no kinetic law.")
        own = (*law.getListOfParameters(), *law.getListOfLocalParameters())
        local = {part.getId(): sp.Float(part.getValue()) for part in own}
        fluxes[reaction.getId()] = number(expression_of(law.getMath(), model, local))
        for sign, parts in (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()):
            for part in parts:
                species = model.getSpecies(name := part.getSpecies())
                count = symbol(part.getId()) if part.isSetId() else _stoichiometry(part, model)
                if factor := species.getConversionFactor() or model.getConversionFactor():
                    count *= symbol(factor)
                if not species.getBoundaryCondition():
                    changes[name] = changes.get(name, 0) + sign * count * symbol(reaction.getId())
    return fluxes, changes


def _event(index: int, event: libsbml.Event, model: libsbml.Model) -> Event:
    trigger, name = event.getTrigger(), event.getId() or f"event {index + 1}"
    condition = truth(expression_of(trigger and trigger.getMath(), model))
    if isinstance(condition, sp.Eq) and TIME in condition.args:
        condition = sp.Ge(TIME, sum(condition.args) - TIME)
    parts = event.getListOfEventAssignments()
    assignments = {p.getVariable(): number(expression_of(p.getMath(), model)) for p in parts}
    flags = trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()
    return Event(name, condition, assignments, *flags)


def _free_variables(model: libsbml.Model, residuals: list[Any], taken: set[str]) -> list[str]:
    """The variables that the algebraic rules determine."""
    names = sorted({s.name for residual in residuals for s in residual.free_symbols} - {TIME.name})
    free = [n for n in names if n not in taken and not model.getElementBySId(n).getConstant()]
    if len(free) != len(residuals):
        raise InputError(
            f"The {len(residuals)} algebraic rules of the SBML model leave {len(free)} variables "
            f"to be solved for: {listing(free)}."
        )
    return free


def network_of(document: libsbml.SBMLDocument) -> Network:
    _check(document)
    model, network = document.getModel(), Network()
    values, (assigned, changes) = _declared_values(model), _reactions(model)
    driven: dict[str, Any] = {}
    residuals = []
    for rule in model.getListOfRules():
        formula = number(expression_of(rule.getMath(), model))
        if rule.isAlgebraic():
            residuals.append(formula)
        else:
            (driven if rule.isRate() else assigned)[rule.getVariable()] = formula
    network.events = [_event(*pair, model) for pair in enumerate(model.getListOfEvents())]
    jumping = {name for event in network.events for name in event.assignments}
    free = _free_variables(model, residuals, {*assigned, *driven, *changes})
    network.residuals = dict(zip(free, residuals, strict=True))

    def varies(name: str) -> bool:
        if name in assigned:
            return any(s == TIME or varies(s.name) for s in assigned[name].free_symbols)
        return name in (*driven, *jumping, *free) or model.getSpecies(name) is not None

    for name in (name for name in values if name not in assigned and name not in free):
        species = model.getSpecies(name)
        if species is None or name in driven:
            if varies(name):
                network.rates[name] = driven.get(name, sp.S.Zero)
            continue
        network.rates[name] = sp.S(changes.get(name, 0))
        if not species.getHasOnlySubstanceUnits():
            volume = symbol(species.getCompartment())
            if varies(volume.name) and not species.getConstant():
                network.amounts[name] = volume
            else:
                network.rates[name] /= volume

    for name, value in (values | assigned).items():
        if value is not None:
            network.definitions[f"initial.{name}"] = at_start(value)
        network.definitions[name] = assigned.get(name, symbol(f"initial.{name}"))
        if name in network.rates or name in free:
            state = symbol(f"x:{network.state_name(name)}")
            network.definitions[name] = state / network.amounts.get(name, 1)
    return network
