"""SBML files by themselves, against closed forms and the SBML Test Suite."""

import tarfile

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
import sbml_suite
from petab_files import sbml

slow = pytest.mark.slow


@pytest.fixture
def read(tmp_path):
    def read(*parts, **more):
        (path := tmp_path / "model.xml").write_text(sbml(*parts, **more))
        return je.petab.read_sbml(path)

    return read


@slow
def test_cases_of_the_suite(reference, tmp_path):
    """Volumes, stoichiometries, algebraic starts, submodels, `rateOf`, no formula, underflow."""
    cases = 540, 990, 1117, 1128, 1236, 1251, 1395, 1505
    with tarfile.open(reference / "sbml/semantic.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    for case in cases:
        sbml_suite.check(next(tmp_path.rglob(f"{case:05d}")))


def test_a_published_model_is_fitted_with_ones_own_data(read):
    def with_local(model):
        local = model.getReaction(0).getKineticLaw().createLocalParameter()
        local.setId("k")
        local.setValue(0.3)

    model = read({"A": 1, "B": 0}, {"k": 9}, [("A", "B", "V * k * A")], change=with_local)
    assert model.output_names == ("A", "B")
    model = model.with_values({"initial.A": 2.0})
    model = model.replace(
        params={n: model.params[n] for n in model.params} | {"r0.k": je.Param(0.3, lower=0)}
    )
    time = np.arange(5.0)
    data = je.Data(time, {"A": 2 * np.exp(-0.7 * time), "B": np.nan})
    fit = je.fit(model, data, objective=je.LeastSquares())
    assert_allclose(fit.estimates["r0.k"], 0.7, rtol=1e-5)


def constant(model):
    model.getSpecies("A").setConstant(True)


def assigned_at_start(model):
    part = model.createInitialAssignment()
    part.setSymbol("A")
    part.setMath(libsbml.parseL3Formula("z"))


def shown(formula):
    return {"rules": [("Assignment", "A", formula)]}


@pytest.mark.parametrize(
    ("parts", "time", "right"),
    [
        ({"rules": [("Rate", "V", "1")], "change": constant}, 2, 0.5),
        ({"events": [("time > 1", {"A": "3", "V": "4"})]}, 2, 1.5),
        pytest.param(
            {"rules": [("Rate", "A", "1")], "events": [("time > 1", {"V": "4"})]}, 2, 2, marks=slow
        ),
        pytest.param(
            {"rules": [("Algebraic", "z", "z^3 - 8 - time")], "change": assigned_at_start},
            1,
            2,
            marks=slow,
        ),
        ({"rules": [("Rate", "z", "-z"), ("Assignment", "A", "rateOf(z)")]}, 1, -5 / np.e),
        (shown("rem(time, 49) + floor(log10(1000)) + ceiling(time / 49)"), 49, 4),
        pytest.param(
            {"events": [("time > 1", {"z": "0.5"}), ("time == z", {"A": "7"})]}, 6, 1, marks=slow
        ),
    ],
)
def test_the_specifications_rules(read, parts, time, right):
    model = read({"A": 1}, {"z": 5}, **parts)
    assert_allclose(je.simulate(model, [0, time]).outputs["A"][1], right, rtol=1e-5)


def test_a_package_that_is_only_declared_is_passed_over_and_a_constraint_warns(read):
    def change(model):
        model.createConstraint().setMath(libsbml.parseL3Formula("A > 0"))
        document = model.getSBMLDocument()
        for name, own in ("comp", libsbml.CompExtension), ("qual", libsbml.QualExtension):
            document.enablePackage(own.getXmlnsL3V1V1(), name, True)
            document.setPackageRequired(name, True)

    with pytest.warns(RuntimeWarning, match="A > 0"):
        assert read({"A": 1}, {}, change=change).output_names == ("A",)


def test_what_is_no_model_is_refused(tmp_path):
    with pytest.raises(je.InputError, match="no file"):
        je.petab.read_sbml(tmp_path / "lost.xml")
    (tmp_path / "a.xml").write_text("<html/>")
    with pytest.raises(je.InputError, match=r"invalid|no SBML model"):
        je.petab.read_sbml(tmp_path / "a.xml")
