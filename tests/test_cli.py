import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest._cli import main

MODEL = """
import jaxest as je

model = je.Model(
    step=lambda t, x, u, p: {"level": x.level},
    observe=lambda t, x, u, p: {"y": x.level},
    initial={"level": je.Normal(je.Param(0.0), 1.0)},
    measurement_noise={"y": 1.0},
)
"""
TABLE = "t,y\n0,1\n1,2\n2,\n3,6\n"


@pytest.fixture
def jaxest(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "run.csv").write_text(TABLE)

    def call(line):
        with pytest.raises(SystemExit) as caught:
            main(line.split())
        return caught.value.code, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("verb", "file", "expected"),
    [
        ("filter", "states", [1 / 2, 1, 1, 9 / 4]),
        ("smooth", "states", [9 / 4] * 4),
        ("simulate", "simulation", [0] * 4),
    ],
)
def test_verbs_write_a_table_a_summary_and_a_report(jaxest, tmp_path, verb, file, expected):
    code, printed, _ = jaxest(f"{verb} model.py run.csv")
    out = tmp_path / "results" / f"model-{verb}"
    assert code == 0
    assert "level" in printed
    assert_allclose(pd.read_csv(out / f"{file}.csv")["level"], expected)
    assert json.loads((out / f"{file}.json").read_text())["version"] == 1
    assert "data:image/png" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("objective", "expected"), [("likelihood", 3), ("least-squares", 3), ("equation-error", 0)]
)
def test_fit(jaxest, objective, expected):
    assert jaxest(f"fit model.py run.csv --time t --objective {objective} --out o")[0] == 0
    names = {}
    exec(MODEL, names)
    assert_allclose(
        je.FitResult.load("o/fit.json", names["model"]).estimates["initial.level"], expected
    )


def test_a_fit_that_does_not_converge_has_its_own_exit_status(jaxest):
    code, printed, _ = jaxest("fit model.py run.csv --max-steps 0")
    assert code == 3
    assert "Not converged" in printed


@pytest.mark.parametrize(
    ("model", "table", "options", "message"),
    [
        (
            MODEL.replace("x.level},\n    init", "x.levl},\n    init"),
            TABLE,
            "",
            "model.py, line 4: In observe",
        ),
        (MODEL.replace('"y": 1.0', '"y": -1.0'), TABLE, "", "'measurement_noise.y' is -1"),
        (MODEL.replace("(0.0)", "(0.0, lower=1)"), TABLE, "", "outside its bounds"),
        (MODEL.replace('{"y": 1.0}', '{"y": [1, 2]}'), TABLE, "", "has shape (2,)"),
        (MODEL.replace('{"y": x.level}', '{"y": x.level / (t - 1)}'), TABLE, "", "At time 1"),
        ("model = (", TABLE, "", "SyntaxError"),
        ("x = 1", TABLE, "", "must define `model`"),
        (MODEL, "t,z\n0,1\n", "", "output 'y'"),
        (MODEL, "t,y\n0,inf\n", "", "'y' is infinite"),
        (MODEL, "t,y\n", "", "empty"),
        (MODEL, "", "", "empty"),
        (MODEL, TABLE, "--time tt", "did you mean 't'"),
        (MODEL, TABLE, "nothing.csv", "nothing.csv"),
    ],
)
def test_a_failure_is_one_line_and_leaves_earlier_results_alone(
    jaxest, tmp_path, model, table, options, message
):
    (tmp_path / "model.py").write_text(model)
    (tmp_path / "run.csv").write_text(table)
    (tmp_path / "o").mkdir()
    (tmp_path / "o" / "report.html").write_text("earlier")
    code, _, complaint = jaxest(f"filter model.py run.csv --out o {options}")
    assert code == 1
    assert message in complaint
    assert complaint.count("\n") == 1
    assert {file.name: file.read_text() for file in (tmp_path / "o").iterdir()} == {
        "report.html": "earlier"
    }


def test_results_never_overwrite_an_input(jaxest, tmp_path):
    (tmp_path / "states.csv").write_text(TABLE)
    assert "would overwrite the input" in jaxest("filter model.py states.csv --out .")[2]
    assert (tmp_path / "states.csv").read_text() == TABLE
    assert "not a writable folder" in jaxest("filter model.py run.csv --out run.csv/o")[2]


def test_an_unknown_problem(jaxest):
    assert "did you mean 'ccix'" in jaxest("run cix")[2]


@pytest.mark.slow
def test_run_ccix_in_a_new_process_fills_the_cache(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-m", "jaxest", "run", "ccix", "--out", "o"],
        cwd=tmp_path,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "alpha = 0.2453 (J = 0.179215)" in done.stdout
    assert "data:image/png" in (tmp_path / "o" / "report.html").read_text()
    assert np.any([file.stat().st_size for file in (tmp_path / "jaxest").iterdir()])


def test_the_reading_options_reach_the_reader(jaxest, tmp_path):
    (tmp_path / "lab.csv").write_text(
        "When;Level mm\n01/02/2024 10:00;1,000\n01/02/2024 10:30;<4,000\n"
    )
    options = (
        "--time When --dayfirst --decimal , --censored half --unit min "
        "--start 2024-02-01T09:00 --scale y=3"
    )
    with pytest.raises(SystemExit) as caught:
        main([*f"filter model.py lab.csv --out o {options}".split(), "--rename", "Level mm=y"])
    assert caught.value.code == 0
    assert_allclose(pd.read_csv("o/states.csv")[["time", "level"]], [[60, 1.5], [90, 3]])
    assert "--scale takes NAME=NUMBER" in jaxest("filter model.py lab.csv --scale y")[2]


def test_follow_takes_only_whole_new_lines_and_resumes(jaxest, tmp_path):
    command, file = (
        "filter model.py run.csv --follow --idle 0 --window 2 --out o",
        tmp_path / "run.csv",
    )
    file.write_text("t,y\n")
    assert jaxest(command)[0] == 0
    file.write_text("t,y\n0,1\n1,2\n4,6")
    assert jaxest(command)[0] == 0
    with open("o/follow.csv", "a") as log:
        log.write("a row that was written but never saved\n")
    file.write_text("t,y\n0,1\n1,2\n4,60\n3,7\n1,100\n")
    code, _, complaint = jaxest(command)
    assert code == 0
    assert "Skipped row 5 of run.csv" in complaint
    assert_allclose(
        pd.read_csv("o/follow.csv")[["time", "level"]], [[0, 1 / 2], [1, 1], [4, 63 / 4], [4, 14]]
    )
    assert list(pd.read_csv("o/follow.csv")["revised"]) == [0, 0, 0, 1]
    file.write_text("t,y\n0,5\n1,2\n4,50\n3,7\n1,100\n5,0\n")
    complaint = jaxest(command)[2]
    assert "run.csv has changed at time 0, which is beyond the window" in complaint
    assert "Filtered again from time 4" in complaint
    assert_allclose(pd.read_csv("o/follow.csv")["level"].iloc[-1], 60 / 6)


def test_follow_sees_a_file_grow_while_it_runs(jaxest, tmp_path, monkeypatch):
    additions = iter(["4,1\n5,", "2\n"])

    def instead_of_sleeping(_):
        if (more := next(additions, None)) is None:
            os.kill(os.getpid(), signal.SIGINT)
        with open("run.csv", "a") as file:
            file.write(more or "")

    monkeypatch.setattr("jaxest._cli.follow.time.sleep", instead_of_sleeping)
    assert jaxest("filter model.py run.csv --follow --out o")[0] == 0
    assert_allclose(pd.read_csv("o/follow.csv")["level"].iloc[-1], 12 / 6)


def test_fit_keeps_runs_apart_and_refuses_files_that_disagree(jaxest, tmp_path):
    """Each run has its own start, so the estimate is the mean of the runs' means, nearly."""
    (tmp_path / "other.csv").write_text("t,y\n0,5\n1,6\n3,10\n")
    (tmp_path / "both.csv").write_text("ID,t,y\n1,0,1\n1,1,2\n1,3,6\n2,0,5\n2,1,6\n2,3,10\n")
    code, _, complaint = jaxest("fit model.py run.csv other.csv")
    assert (code, "--runs" in complaint) == (1, True)
    for files in "run.csv other.csv --runs", "both.csv --by ID":
        assert "6 measurements in 2 runs" in jaxest(f"fit model.py {files} --out o")[1]
        assert_allclose(pd.read_csv("o/fit.csv")["estimate"], 5)
    assert "model comes first" in jaxest("fit run.csv model.py")[2]


def test_saving_keeps_a_files_mode(jaxest, tmp_path):
    jaxest("filter model.py run.csv --out o")
    (tmp_path / "o" / "states.csv").chmod(0o640)
    jaxest("filter model.py run.csv --out o")
    assert (tmp_path / "o" / "states.csv").stat().st_mode & 0o777 == 0o640


FOLLOW = "--follow --idle 0 --out o"


def test_follow_checks_what_the_batch_does_and_keeps_to_its_options(jaxest, tmp_path):
    (tmp_path / "bare.csv").write_text("0,1\n1,2\n")
    assert "no header" in jaxest(f"filter model.py bare.csv {FOLLOW}")[2]
    assert "scale names 'yy'" in jaxest(f"filter model.py run.csv --scale yy=2 {FOLLOW}")[2]
    assert "read 4 rows" in jaxest(f"filter model.py run.csv {FOLLOW}")[1]
    assert "'--scale' differ" in jaxest(f"filter model.py run.csv --scale y=2 {FOLLOW}")[2]


def test_follow_joins_the_rows_of_one_time(jaxest, tmp_path):
    (tmp_path / "model.py").write_text(
        MODEL.replace('{"y": x.level},', '{"y": x.level + u.q}, inputs="q",')
    )
    (tmp_path / "inputs.csv").write_text("t,q\n0,1\n3,2\n")
    assert jaxest(f"filter model.py run.csv inputs.csv {FOLLOW}")[0] == 0
    assert_allclose(pd.read_csv("o/follow.csv")["level"], [0, 1 / 3, 1 / 3, 5 / 4])


def test_follow_outlasts_a_rotation_and_reads_only_what_is_new(jaxest, tmp_path, monkeypatch):
    file, sizes, read_csv = tmp_path / "run.csv", [], pd.read_csv
    old = "t,y\n" + "".join(f"{k},1\n" for k in range(500))
    file.write_text(old)
    changes = [
        lambda: file.write_text(old + "500,1\n"),
        file.unlink,
        lambda: file.write_text("t,y\n501,1\n"),
        lambda: os.kill(os.getpid(), signal.SIGINT),
    ]

    def counted(*args, **options):
        frame = read_csv(*args, **options)
        sizes.extend([] if "health" in frame else [len(frame)])
        return frame

    monkeypatch.setattr("jaxest._cli.follow.time.sleep", lambda _: changes.pop(0)())
    monkeypatch.setattr(pd, "read_csv", counted)
    assert jaxest("filter model.py run.csv --follow --out o")[0] == 0
    assert sizes[0] == 500 > 10 * max(sizes[1:])
    assert_allclose(read_csv("o/follow.csv")["level"], 1 - 1 / np.arange(2, 504))


@pytest.mark.parametrize("prefix", ["follow-1-", "202524a/follow-"])
def test_follow_resumes_what_earlier_releases_saved(jaxest, tmp_path, prefix):
    for name in "online.json", "follow.csv":
        (tmp_path / name).write_bytes(
            (Path(__file__).parent / "stored" / f"{prefix}{name}").read_bytes()
        )
    (tmp_path / "run.csv").write_text(TABLE + "4,1\n")
    assert jaxest("filter model.py run.csv --follow --idle 0 --out .")[0] == 0
    assert_allclose(pd.read_csv("follow.csv")["level"], [1 / 2, 1, 1, 9 / 4, 2])


def test_follow_takes_rows_of_one_stamp_as_filter_does(jaxest, tmp_path):
    """An assay from another file precedes the dose. One in the next row of its own file follows."""
    dose = 'events={"dose": lambda t, x, u, p: {"level": x.level + u.dose}},\n    measurement_noise'
    (tmp_path / "model.py").write_text(MODEL.replace("measurement_noise", dose))
    (tmp_path / "run.csv").write_text("t,dose,y\n0,,\n1,5,\n2,3,\n2,,9\n3,,\n")
    (tmp_path / "lab.csv").write_text("t,y\n0,\n")
    line = "filter model.py run.csv lab.csv --follow --idle 0 --window 5 --out o"
    assert jaxest(line)[0] == 0
    (tmp_path / "lab.csv").write_text("t,y\n0,\n1,2\n")
    assert jaxest(line)[0] == jaxest("filter model.py run.csv lab.csv --out whole")[0] == 0
    for path in "o/follow.csv", "whole/states.csv":
        assert pd.read_csv(path)["level"].iloc[-1] == pytest.approx(8 + (2 + 1) / 3)


def last_line(path="o/follow.csv"):
    return pd.read_csv(path).iloc[-1]


def test_follow_records_a_retuning_and_shows_an_alarm_as_text(jaxest, tmp_path):
    (tmp_path / "model.py").write_text(model := MODEL.replace('"y"', '"<b>y"'))
    (tmp_path / "run.csv").write_text(rows := "t,<b>y\n2025-03-01 08:00,1\n2025-03-01 09:00,2\n")
    jaxest(f"filter model.py run.csv {FOLLOW}")
    (tmp_path / "model.py").write_text(model.replace('y": 1.0', 'y": 2.0'))
    (tmp_path / "run.csv").write_text(rows + "2025-03-01 10:30,40\n")
    assert (
        "Alarm at time 2.5 (2025-03-01 10:30:00)" in jaxest(f"filter model.py run.csv {FOLLOW}")[2]
    )
    line, page = last_line(), (tmp_path / "o/follow.html").read_text()
    assert line["note"] == "Retuned 'measurement_noise.<b>y' from 1 to 2."
    assert (line["clock"], "is in doubt" in line["health"]) == ("2025-03-01 10:30:00", True)
    expected = [1 + 39 / 13, (4 / 13) ** 0.5, 39, 39**2 / (4 + 1 / 3)]
    assert_allclose(list(line[["<b>y", "<b>y.sd", "<b>y.innovation", "nis"]]), expected)
    assert [part in page for part in ("is in doubt", "<img", "<b>")] == [True, True, False]


def test_a_late_row_may_be_the_first_of_the_run(jaxest, tmp_path):
    (tmp_path / "model.py").write_text(
        MODEL.replace('{"level": x.level}', '{"level": x.level / 2}')
    )
    (tmp_path / "run.csv").write_text("t,y\n1,4\n")
    (tmp_path / "lab.csv").write_text("t,y\n")
    jaxest(line := f"filter model.py run.csv lab.csv --window 2 {FOLLOW}")
    (tmp_path / "lab.csv").write_text("t,y\n0,8\n")
    jaxest(line)
    assert_allclose(list(last_line()[["time", "level"]]), [1, 2 + 2 / 9])


def test_a_mistyped_time_far_ahead_is_taken_back_with_what_it_shut_out(jaxest, tmp_path):
    rows = "t,y\n" + "".join(f"{time},1\n" for time in range(70))
    for wrong in "700", "70":
        (tmp_path / "run.csv").write_text(f"{rows}{wrong},1\n71,1\n72,1\n")
        assert jaxest(f"filter model.py run.csv --window 2 {FOLLOW}")[0] == 0
    assert_allclose(list(last_line()[["time", "level"]]), [72, 73 / 74])


def test_a_campaign_is_fitted_and_a_new_run_followed(jaxest, tmp_path):
    model = MODEL.replace(
        "x.level},\n    initial",
        'p.gain * x.level, "z": x.level}, params={"gain": je.Param(1.0)},\n    initial',
    )
    (tmp_path / "model.py").write_text(model.replace("je.Normal(je.Param(0.0), 1.0)", "0.0"))
    for name, value in ("runs/A", 3), ("runs/B", 6), ("C", 0):
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "gas.dat").write_text(f"t;Value\n0;{value},0\n1;{value},0\n")
    (tmp_path / "sheet.csv").write_text("run,initial.level\nA,1\nB,2\nC,5\n")
    (tmp_path / "read.toml").write_text('["*.dat"]\nrename = {Value = "y"}\n')
    options = "--metadata sheet.csv --options read.toml"
    assert "in 2 runs" in jaxest(f"fit model.py runs {options} --out fitted")[1]
    assert jaxest(f"filter model.py C {options} --estimates fitted {FOLLOW}")[0] == 0
    assert jaxest(f"filter model.py C {options} --estimates fitted --out whole")[0] == 0
    assert_allclose([*last_line()[["y", "z"]], last_line("whole/states.csv")["level"]], [15, 5, 5])


WANDERING = MODEL.replace(
    "x.level},\n    observe", "0.9 * x.level + u.q}, dt=1, inputs='q', delay={'q': 2},\n    observe"
)
WANDERING = WANDERING.replace(
    "measurement_noise", "process_noise={'level': 0.3}, measurement_noise"
)


@pytest.mark.filterwarnings("ignore:.*the rows were sorted")
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 12))]
)
def test_follow_ends_as_filter_does_whatever_happened(seed, jaxest, tmp_path, monkeypatch):
    """Rows come late, are changed and deleted, and the process is killed."""
    random, (plant, lab) = np.random.default_rng(seed), ({0: 1.0}, {})
    (tmp_path / "model.py").write_text(WANDERING)
    (tmp_path / "run").mkdir()
    rounds, save = iter(range(60)), je.Online.save

    def write():
        for name, column, rows in ("plant", "q", plant), ("lab", "y", lab):
            lines = "".join(f"{time},{value}\n" for time, value in rows.items())
            (tmp_path / f"run/{name}.csv").write_text(f"t,{column}\n{lines}")

    def change(_=None):
        if next(rounds, None) is None:
            return os.kill(os.getpid(), signal.SIGINT)
        now = max(plant)
        recent = [time for time in lab if time > now - 5]
        if (kind := random.integers(6)) < 2:
            plant.update({now + k: random.normal() for k in range(1, 1 + random.integers(1, 30))})
        elif kind == 2:
            plant[max(now - random.integers(5), 0)] = random.normal()
        elif kind == 3 and recent and len(lab) > 2:
            del lab[random.choice(recent)]
        if kind > 0:
            lab[max(max(plant) - random.integers(5), 0)] = random.normal()
        write()

    class Killed(BaseException):
        pass

    def perhaps(online, path):
        if random.uniform() < 0.1:
            monkeypatch.setattr(je.Online, "save", lambda *_: None)
            raise Killed
        save(online, path)

    write()
    monkeypatch.setattr("jaxest._cli.follow.time.sleep", change)
    monkeypatch.setattr("jaxest._cli.follow._BETWEEN_SAVES", 0.003)
    monkeypatch.setattr("jaxest._cli.follow._Follower.show", lambda *_, **__: None)
    monkeypatch.setattr("jaxest._cli.ledger._REMEMBERED", 5)
    while True:
        monkeypatch.setattr(je.Online, "save", perhaps)
        with contextlib.suppress(Killed):
            assert jaxest("filter model.py run --follow --window 40 --out o")[0] == 0
            break
    assert jaxest("filter model.py run --out whole")[0] == 0
    log, names = pd.read_csv("o/follow.csv"), ["time", "level", "level.sd"]
    assert_allclose(list(last_line()[names]), list(last_line("whole/states.csv")[names]), rtol=1e-9)
    assert list(log["time"][log["revised"] == 0]) == sorted(plant)
