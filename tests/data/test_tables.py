"""Finding the table among settings and results, long tables with tags, plates and Parquet."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxest as je


@pytest.fixture
def save(tmp_path):
    def write(*lines):
        (path := tmp_path / "table.csv").write_text("\n".join(lines) + "\n", "utf-8")
        return path

    return write


ABOVE = [
    [],
    [f"setting {i}|{i % 7}" for i in range(700)],
    ["[Project]", "Name|StartTimestamp|State", *["a|2024-03-14 08:00:00|4"] * 2, "", "[Track]"],
    ["TAG|HOLD", "WAIT|PAIR|F|10.0|0.0|Wait|Time(s)", "GAIN|CHOICE|0|Gain", "MODE|CHOICE|1|Mode"],
    ["Calibration", "level|signal", "1|2", "2|4", "3|6", ""],
]
BELOW = [
    [],
    ["", "Results", "||1|2|3", "|A|0.1|0.2|0.3|Max V", "||0.99|0.98|0.9|R-squared"],
    ["", "End of the export"],
]


@given(st.sampled_from(ABOVE), st.sampled_from(BELOW), st.sampled_from(",;\t"), st.booleans())
def test_the_longest_block_is_the_table(tmp_path_factory, above, below, separator, is_padded):
    values = np.c_[np.arange(12) / 2, np.random.default_rng(0).uniform(size=(12, 2)).round(4)]
    lines = [*above, "time|pH|DO", *("|".join(map(str, row)) for row in values), *below]
    lines = [line + "|" * (7 - line.count("|")) * is_padded for line in lines]
    (path := tmp_path_factory.mktemp("blocks") / "a.csv").write_text(
        "\n".join(lines).replace("|", separator)
    )
    with warnings.catch_warnings(action="ignore"):
        data = je.read(path)
    assert_array_equal(np.c_[data.time, data["pH"], data["DO"]], values)
    assert not (above or below) or any("skipped" in n or "only" in n for n in data.notes)


def test_a_unit_marks_the_time(save):
    data = je.read(save("Pt,T,E", "#,s,V", "0,0.0,0.4", "1,2.0,0.5", "2,4.0,0.6"))
    assert_array_equal(data.time, [0, 2, 4])


def test_the_advice_to_go_without_a_header_is_given_only_if_it_works(save):
    settings = "Version\t2.0", "Signals\t2", "StartOfData"
    path = save(*settings, "0.0\t25.1\t3\t1", "0.5\t30.2\t2\t1", "1.0\t35.1\t1\t1")
    with pytest.raises(je.InputError, match="set that to 0"):
        je.read(path)
    with pytest.warns(RuntimeWarning, match="named like a time"):
        assert_array_equal(je.read(path, header=0)["column 2"], [25.1, 30.2, 35.1])
    with pytest.raises(je.InputError, match=r"with the option header\.$"):
        je.read(save("5,1", "3,2", "4,7", "1,3"))


@pytest.mark.parametrize(
    ("header", "name"),
    [("time,probe  #4471", "probe #4471"), ("##Temp./C,time", "Temp./C")],
)
def test_marks_in_names(save, header, name):
    assert_array_equal(je.read(save(header, "0,0", "1,1", "2,2"))[name], [0, 1, 2])


@pytest.mark.parametrize("cell", ["n/a", "NaN", "", "#DIV/0!", "about 0"])
def test_a_first_row_without_a_time_is_neither_header_nor_units(save, cell):
    path = save("ID,time,conc", f"A,{cell},0.5", "A,1,4.5", "A,2,2.5")
    with pytest.raises(je.InputError, match="line 2 has"):
        je.read_runs(path, by="ID")


@pytest.mark.parametrize(
    ("labels", "runs", "words"),
    [
        (["A", "A", "B", "B", "Total"], "AB", "'Total', as no run"),
        (["a", "A", "a", "\u00e9", "e\u0301"], "aA\u00e9", "only in letter case"),
    ],
)
def test_labels_that_may_be_no_runs_of_their_own(save, labels, runs, words):
    path = save("ID,time,y", *(f"{label},{row},1" for row, label in enumerate(labels)))
    with pytest.warns(RuntimeWarning, match=words):
        assert list(je.read_runs(path, by="ID")) == list(runs)


def test_each_series_of_an_influx_export_is_a_column(save):
    series = ("broth", "temp", "R1"), ("broth", "temp", "R2"), ("jacket", "temp", "R1")
    lines = ["#group,false,false,true,false,false,true,true,true"]
    lines += [",result,table,_start,_time,_value,_measurement,_field,reactor"]
    for table, tags in enumerate(series):
        for hour in range(3):
            stamps = f"2024-03-14T00:00:00Z,2024-03-14T0{hour + 1}:00:00Z"
            lines.append(f",,{table},{stamps},{table}.{hour},{','.join(tags)}")
    data, runs = je.read(save(*lines)), je.read_runs(save(*lines), by="reactor")
    assert_array_equal(data.time, [0, 1, 2])
    for table, tags in enumerate(series):
        assert_allclose(data[".".join(tags)], table + np.arange(3) / 10)
        assert_allclose(runs[tags[2]][".".join(tags[:2])], table + np.arange(3) / 10)


def test_a_label_that_only_changes_now_and_then_splits_no_series(save):
    rows = (f"{row},pH,7.{row},{'ann' if row < 4 else 'bob'}" for row in range(8))
    assert len(je.read(save("time,tag,value,operator", *rows))["pH"]) == 8


@pytest.mark.parametrize(("name", "labels"), [("Position", "ABC"), ("Subject", "123")])
def test_members_that_are_measured_in_turn_are_no_single_run(save, name, labels):
    path = save(f"time,{name},OD", *(f"{row},{labels[row % 3]},0.{row}" for row in range(9)))
    with pytest.warns(RuntimeWarning, match=f"by='{name}'"):
        je.read(path)
    assert_array_equal(je.read_runs(path, by=name)[labels[1]]["OD"], [0.1, 0.4, 0.7])


@pytest.mark.parametrize("is_across", [False, True])
def test_the_wells_of_a_plate_become_runs(save, is_across):
    table = pd.DataFrame({"Time [s]": [0, 6, 12], "Temp": 30, "A1": np.nan, "A2": [0.1, 0.2, 0.4]})
    table["B2"] = [0.3, 0.5, 0.8]
    path = save("Plate,demo", "", table.T.to_csv(header=False) if is_across else table.to_csv())
    runs = je.read_runs(path, by="well")
    assert list(runs) == ["A2", "B2"]
    assert_array_equal(runs["B2"].time, [0, 6, 12])
    assert_array_equal(runs["B2"]["value"], table["B2"])
    if is_across:
        with pytest.raises(je.InputError, match=r"across the columns.*by='well'"):
            je.read(path)


def test_parquet_keeps_its_types_and_its_index(tmp_path):
    path, values = tmp_path / "a.parquet", np.array([1 / 3, 1.234, 1e-310, 4.0])
    hours = pd.to_timedelta([-1, 0, -1, 2], unit="h")
    frame = pd.DataFrame({"batch": list("aabb"), "time": hours, "y": values})
    frame.set_index(["batch", "time"]).to_parquet(path)
    runs = je.read_runs(path, by="batch")
    assert_array_equal([run.time for run in runs.values()], [[-1, 0], [-1, 2]])
    assert_array_equal(np.concatenate([run["y"] for run in runs.values()]), values)
    stamps = pd.date_range("2024-03-31 01:00", periods=4, freq="h", tz="Europe/Berlin")
    pd.DataFrame({"y": values}, stamps).to_parquet(path)
    assert_array_equal(je.read(path).time, range(4))


@pytest.mark.parametrize("clock", [["23:00", "00:30"], pd.to_timedelta([23, 0.5], unit="h")])
def test_parquets_date_joins_its_time_of_day(tmp_path, clock):
    days = pd.to_datetime(["2024-01-01", "2024-01-02"])
    pd.DataFrame({"Date": days, "Time": clock, "y": 1.0}).to_parquet(tmp_path / "a.parquet")
    assert_array_equal(je.read(tmp_path / "a.parquet").time, [0, 1.5])
