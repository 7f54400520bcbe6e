"""Writing small PEtab problems, with formulas in libSBML's infix notation."""

import libsbml
import pandas as pd

YAML = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  measurement_files: [measurements.tsv]
  observable_files: [observables.tsv]
"""


def _set(part, formula=None, **fields):
    for name, value in fields.items():
        getattr(part, f"set{name}")(value)
    if formula is not None:
        part.setMath(libsbml.parseL3Formula(formula))
    return part


def sbml(species, parameters, reactions=(), rules=(), events=(), functions=None, change=None):
    """Reactions are (from, to, rate), rules (kind, id, formula), and events (trigger, dict)."""
    document = libsbml.SBMLDocument(3, 2)
    model, moving = document.createModel(), {name for _, name, _ in rules}
    moving |= {name for _, assignments in events for name in assignments}
    for name, formula in (functions or {}).items():
        _set(model.createFunctionDefinition(), formula, Id=name)
    _set(
        model.createCompartment(), Id="V", Size=2.0, SpatialDimensions=3, Constant="V" not in moving
    )
    for name, value in species.items():
        part = _set(model.createSpecies(), Id=name, Compartment="V", InitialConcentration=value)
        _set(part, Constant=False, BoundaryCondition=False, HasOnlySubstanceUnits=False)
    for name, value in parameters.items():
        _set(model.createParameter(), Id=name, Value=value, Constant=name not in moving)
    for index, (reactant, product, rate) in enumerate(reactions):
        reaction = _set(model.createReaction(), Id=f"r{index}", Reversible=False)
        for name, create in (reactant, reaction.createReactant), (product, reaction.createProduct):
            if name:
                _set(create(), Species=name, Stoichiometry=1, Constant=True)
        _set(reaction.createKineticLaw(), rate)
    for kind, name, formula in rules:
        rule = _set(getattr(model, f"create{kind}Rule")(), formula)
        if kind != "Algebraic":
            rule.setVariable(name)
    for index, (trigger, assignments) in enumerate(events):
        event = _set(model.createEvent(), Id=f"e{index}", UseValuesFromTriggerTime=True)
        _set(event.createTrigger(), trigger, InitialValue=False, Persistent=True)
        for name, formula in assignments.items():
            _set(event.createEventAssignment(), formula, Variable=name)
    if change is not None:
        change(model)
    return libsbml.writeSBMLToString(document)


def write(folder, model, parameters, observables, measurements, conditions=None, yaml=YAML):
    """Tables are dicts of columns. Parameters are nominal values, or a value and further cells."""
    usual = {"parameterScale": "log10", "lowerBound": 1e-3, "upperBound": 1e3, "estimate": 1}
    pairs = {n: v if isinstance(v, tuple) else (v, {}) for n, v in parameters.items()}
    tables = {
        "parameters": [
            {"parameterId": name, **usual, "nominalValue": value, **cells}
            for name, (value, cells) in pairs.items()
        ],
        "observables": observables,
        "measurements": {"simulationConditionId": "c"} | measurements,
        "conditions": conditions or {"conditionId": ["c"]},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    (folder / "model.xml").write_text(model)
    (folder / "problem.yaml").write_text(yaml)
    return folder / "problem.yaml"
