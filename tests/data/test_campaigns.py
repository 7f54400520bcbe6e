"""Runs that are folders of files, and the sheet that goes with them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxest as je

SHEET = "Run;Operator;start;initial.X [g];feed;k\n07;Ann;01.03.2025 08:00;1,5;2;\nB.2;Bo;;3;4;0,5\n"
FILES = {"*.dat": {"rename": {"Value": "gas"}}, "notes.txt": None}
MODEL = je.Model(
    step=lambda t, x, u, p: {"X": x.X + p.k * u.feed},
    observe=lambda t, x, u, p: {"gas": x.X, "assay": x.X, "twice": 2 * x.X},
    initial={"X": 0.0},
    inputs=["feed"],
    params={"k": je.Param(1.0)},
    measurement_noise={"gas": 0.1, "assay": 0.1},
    dt=1,
)


@pytest.fixture
def campaign(tmp_path):
    """In run 07, X = 1.5 + 0.25 * 2 t from 08:00. In B.2, without assays, X = 3 + 0.5 * 4 t."""
    for name, day, values in ("07", 1, [2.0, 2.5, 3.0]), ("B.2", 2, [3.0, 5.0, 7.0]):
        (tmp_path / name).mkdir()
        rows = "".join(f"2025-03-0{day} {9 + k}:00;{value}\n" for k, value in enumerate(values))
        (tmp_path / name / "gas.DAT").write_text(f"Date;Value\n{rows}")
        (tmp_path / name / "photo.png").write_bytes(b"\x89PNG")
    (tmp_path / "07" / "lab.csv").write_text("Taken,assay\n2025-03-01 12:00,3.5\n")
    (tmp_path / "07" / "notes.txt").write_text("It foamed.")
    (tmp_path / "runs.csv").write_text(SHEET)
    return tmp_path


def read(folder, paths=None, sheet=None):
    if sheet is not None:
        (folder / "runs.csv").write_text(sheet)
    return je.read_runs(paths or folder, metadata=folder / "runs.csv", files=FILES)


def test_a_run_is_a_folder_or_a_list_of_files(campaign):
    folders = [campaign / "07", campaign / "B.2"]
    lists = [[folders[0] / "gas.DAT", folders[0] / "lab.csv"], folders[1]]
    for paths in campaign, folders, lists, dict(zip(["07", "B.2"], lists, strict=True)):
        runs = read(campaign, paths)
        assert list(runs) == ["07", "B.2"]
        assert_allclose(
            runs["07"].to_frame()[["gas", "assay", "feed"]].loc[[1, 4]],
            [[2, np.nan, 2], [np.nan, 3.5, 2]],
        )
        assert (runs["07"].t0, list(runs["B.2"].time)) == (0, [0, 1, 2])
    assert "Left out 'photo.png'" in " ".join(runs["B.2"].notes)


def test_the_sheet_sets_values_in_every_verb(campaign):
    fit = je.fit(MODEL, runs := read(campaign))
    assert_allclose(fit.estimates["k"], 0.25)
    assert_allclose(fit.stderr["k"], 0.1 / np.sqrt(4 * (1 + 4 + 9 + 16)), rtol=1e-6)
    assert (fit.models["B.2"].params.k, fit.model.params.k) == (0.5, fit.estimates["k"])
    later = je.simulate(fit.model, runs["B.2"])
    for states in (
        later.states,
        je.simulate(MODEL, later.data).states,
        je.filter(MODEL, runs["B.2"]).mean,
        fit.predict(runs["B.2"]).mean,
    ):
        assert_allclose(states["X"], [3, 5, 7])
    assert_allclose(je.forecast(MODEL, runs["B.2"], [4.0]).mean["X"], 11)
    assert_allclose(fit.score(runs)["simulation_rmse"], 0, atol=1e-7)
    fit.save(campaign / "fit.json")
    assert je.FitResult.load(campaign / "fit.json", MODEL).models["B.2"].params.k == 0.5


@pytest.mark.parametrize("kind", ["frame", "indexed", "xlsx"])
def test_a_sheet_may_be_a_frame_or_a_workbook(campaign, kind):
    starts = pd.to_datetime(["2025-03-01 07:00", None])
    sheet = pd.DataFrame({"batch": ["07", "B.2"], "start": starts, "k": [np.nan, 0.5]})
    if kind == "xlsx":
        sheet.to_excel(campaign / "~.xlsx", index=False)
    given = {"frame": sheet, "indexed": sheet.set_index("batch"), "xlsx": campaign / "~.xlsx"}[kind]
    runs = je.read_runs([campaign / "07", campaign / "B.2"], metadata=given, files=FILES)
    assert (runs["07"].time[0], runs["B.2"]["k"][0]) == (2, 0.5)


@pytest.mark.parametrize(
    ("sheet", "words"),
    [
        ("run,k\n07,1\nB.3,1\n", "does not have the run 'B.2'; did you mean 'B.3'"),
        ("run,k\n07,1\n07,2\nB.2,1\n", "several rows for '07'"),
        ("run,k\n07,1\nB.2,0.5 g\n", "'0.5 g' in the column 'k' is not a number"),
        ("run;k\n07;1,500\nB.2;2\n", "may be a decimal sign"),
        ("run,k\n07,1,5\nB.2,2\n", "more cells"),
        ("run,gas\n07,1\nB.2,2\n", "of the sheet and of the files"),
        ("run,start\n07,soon\nB.2,\n", "In the run '07': start is 'soon'"),
        ("run,feed,twice\n07,1,1\nB.2,1,2\n", "would count as measured"),
        ("run,feed,inital.X\n07,1,1\nB.2,1,2\n", "did you mean 'initial.X'"),
        ("run,feed\n07,1\nB.2,\n", "'feed' has no value"),
        ("run,feed,measurement_noise.gas\n07,1,1\nB.2,1,-2\n", "'B.2': In the sheet"),
    ],
)
def test_a_faulty_sheet_is_refused(campaign, sheet, words):
    with pytest.raises(je.InputError, match=words):
        je.fit(MODEL, read(campaign, sheet=sheet))


@pytest.mark.parametrize("column", ["X", "X0", "K"])
def test_a_column_that_nearly_names_a_value_is_pointed_out(campaign, column):
    runs = read(campaign, sheet=f"run,feed,{column}\n07,1,1\nB.2,1,2\n")
    with pytest.warns(UserWarning, match=f"does not use the sheet's column '{column}'"):
        je.simulate(MODEL, runs["B.2"])


def test_patterns_and_folders_must_find_files(campaign):
    with pytest.raises(je.InputError, match="matches no file"):
        je.read(campaign / "B.2", files={"*.tsv": {"decimal": ","}})
    with pytest.raises(je.InputError, match="holds no file of data"):
        je.read(campaign / "B.2", files={"*": None})
