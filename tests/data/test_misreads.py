"""Files that could pass for another table. The expected values are those written into them."""

import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxest as je
from support import decay_model

nan = np.nan


@pytest.fixture
def save(tmp_path):
    def save(content, name="run.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def timed(*times, heading="time"):
    return f"{heading},y\n" + "".join(f"{time},{row + 1}\n" for row, time in enumerate(times))


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return packed.getvalue()


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("Hour,T_in,y\n0,21.5,1\n1,21.2,2\n", [0, 1]),
        ("Sample,Elapsed (min),y\n1,0,1\n2,15,2\n", [0, 15]),
        ("Year,Month,Day,Hour,y\n2024,2,29,23,1\n2024,3,1,1,2\n", [0, 2]),
        (timed(20240131, 20240201, heading="Date"), [0, 24]),
        (timed("23:30:00", "1.00:15:00"), [23.5, 24.25]),
        (timed("0 days 12:00:00", "2 days 01:00:00"), [12, 49]),
        (timed("00:00.0", "01:12.0"), [0, 0.02]),
        (timed("14.03.2024 08.00.00", "14.03.2024 09.30.00"), [0, 1.5]),
        (timed("03/14/2024 08:00:00:100", "03/14/2024 08:00:03:700"), [0, 0.001]),
        (timed("3-Nov-24 1:30 AM EDT", "3-Nov-24 1:30 AM EST"), [0, 1]),
        (timed("99.12.31 23:00", "00.01.01 01:00"), [0, 2]),
        (zipped(run=timed(0, 2)), [0, 2]),
    ],
)
def test_times_in_their_many_forms(save, content, times):
    data = je.read(save(content))
    assert_allclose(data.time, times)
    assert_array_equal(data["y"], [1, 2])


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        (timed("24.03.05 23:00", "24.03.06 01:00"), {"time_format": "%y.%m.%d %H:%M"}, [0, 2]),
        (timed("03.05.24 23:00", "03.06.24 01:00"), {"dayfirst": False}, [0, 2]),
        (timed("17:00", "08:30"), {"time_format": "%H:%M"}, [17, 32.5]),
        (timed("12/31 23:00", "12/31 24:00"), {"time_format": "%m/%d %H:%M"}, [0, 1]),
        (
            timed("2024-03-10 01:00 CST", "2024-03-10 04:00 CDT"),
            {"timezone": "America/Chicago"},
            [0, 2],
        ),
        (timed(45352.25, 45352.5, heading="Date"), {"time_format": "excel"}, [0, 6]),
        (timed(0, 1, "Total"), {"missing": "Total"}, [0, 1]),
        ("x,y\n21.5,1\n20.5,2\n", {"period": 0.5}, [0, 0.5]),
        ("0,1\n3,2\n", {"header": 0}, [0, 3]),
        ("Date,Hour,y\n2024-03-01,8,1\n2024-03-01,9.5,2\n", {"time": "Date+Hour"}, [0, 1.5]),
        (
            "time,a,b time,b\n0,5,4,1\n1,5,8,2\n",
            {"time": "b time", "columns": "b"},
            [4, 8],
        ),
        ("time,y,y\n0,5,1\n1,5,2\n", {"columns": "y#2"}, [0, 1]),
        ("time,y\n0,1 °C\n1,2 °C\n", {"scale": {"y": 1}}, [0, 1]),
        (zipped(a=timed(0, 1), b=timed(0, 2)), {"sheet": "b"}, [0, 2]),
    ],
)
def test_a_refusal_names_the_option_that_reads_the_file(save, content, options, times):
    with pytest.raises(je.InputError, match=next(iter(options))):
        je.read(save(content))
    with warnings.catch_warnings(action="ignore"):
        data = je.read(save(content), **options)
    assert_allclose(data.time, times)
    assert_array_equal(data[data.columns[-1]], [1, 2])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (timed(1709280000000, 1709283600000), "time_format to 'epoch'"),
        (timed(45352.25, 45352.5), "time_format to 'excel'"),
        (timed(0, 2, 1), "first in line 4, so the rows were sorted"),
        (timed(0, 1, heading="x"), "'x' was taken"),
        ("ID,time,y\n1,0,5\n1,1,4\n2,0,6\n2,1,3\n", "starts again where 'ID' changes"),
        ("time,probe,y\n0,a,5\n0,b,4\n1,a,6\n1,b,3\n", "repeat for each 'probe'"),
        ("time,tag,value,Quality\n0,y,1,Good\n1,y,0,Bad\n", "marks 1 row as 'Bad'"),
        ("time,tag,value\n0,PH,7\n1,pH,6\n", "differ only in letter case"),
        ("time,y,z\n0,1,1\n1,OVER,2\n2,OVER,3\n", "mostly 'OVER'"),
    ],
)
def test_a_reading_that_may_not_be_the_one_wanted_warns(save, content, words):
    with pytest.warns(RuntimeWarning, match=words):
        assert words.split()[-1] in " ".join(je.read(save(content)).notes)


def test_any_table_of_a_long_file_can_be_chosen(save):
    path = save(timed(*range(1000)) + "\n[Unit 2]\nt;z;w\n0;7;1\n5;8;1\n\nEnd\n")
    with pytest.warns(RuntimeWarning, match="header=1004 reads"):
        assert len(je.read(path)) == 1000
    assert_array_equal(je.read(path, header=1004)["z"], [7, 8])


def test_counts_since_1970_and_parquet(save, tmp_path):
    for size in 1, 10**3, 10**9:
        path = save(timed(1709280000 * size, 1709285400 * size))
        assert_array_equal(je.read(path, time_format="epoch").time, [0, 1.5])
    frame = pd.DataFrame(
        {"y": [1.234, nan]}, pd.to_datetime(["2024-03-01 08:00", "2024-03-01 09:30"])
    )
    frame.to_parquet(tmp_path / "run.parquet")
    for data in je.read(tmp_path / "run.parquet"), je.Data.from_frame(frame):
        assert_array_equal(np.c_[data.time, data["y"]], [[0, 1.234], [1.5, nan]])
        assert data.plot().axes[0].get_xlabel() == "time, h"
    assert list(je.Data.from_frame(frame.set_axis(pd.to_timedelta([1, 2], "D"))).time) == [24, 48]
    with pytest.warns(RuntimeWarning, match="pass time='time'"):
        assert list(je.Data.from_frame(pd.DataFrame({"time": [0, 7], "y": 1})).time) == [0, 1]


def test_runs_by_file_and_by_column(save):
    first = save(
        "ID,time,y\n1,2024-03-01 08:00,5\n2,2024-03-02 08:00,6\n1,2024-03-01 10:00,4\n", "a.csv"
    )
    second = save("ID,time,tag,value\n2,2024-03-02 09:00,z,7\n1,2024-03-01 10:00,z,8\n", "b.csv")
    runs = je.read_runs([first, second], by="id", unit="min")
    assert list(runs) == ["1", "2"]
    assert_array_equal(runs["1"].to_frame().reset_index(), [[0, 5, nan], [120, 4, 8]])
    assert_array_equal(runs["2"].to_frame().reset_index(), [[0, 6, nan], [60, nan, 7]])
    runs = je.read_runs([save(timed(0, 1), "x.csv"), save(timed(0, 3), "y.1.dat")])
    assert {name: data.time[-1] for name, data in runs.items()} == {"x": 1, "y.1": 3}
    with pytest.raises(je.InputError, match="did you mean 'unit'"):
        je.read_runs(first, units="s")


def test_a_part_of_a_run_holds_its_inputs_and_repeats_no_measurement():
    columns = {"u": [1, 3, nan, nan, 5], "y": [1, 2, nan, 4, 5]}
    data, model = je.Data(range(5), columns), decay_model()
    for part in data[2:4], data.between(1.5, 3), data[np.arange(5) // 2 == 1], data[1:][[1, 2]]:
        assert (part.t0, list(part.time)) == (2, [2, 3])
        assert_array_equal(part["y"], [nan, 4])
        assert_array_equal(je.simulate(model, part).data["u"], [3, 3])
    ramp = je.Data(range(5), {"u": [0, nan, nan, nan, 8]}, interpolate="u")
    assert_allclose(je.simulate(model, ramp[1:4]).data["u"], [2, 4, 6])
    for wrong in slice(None, None, -1), slice(9, None), slice(0.5, 2), [True]:
        with pytest.raises(je.InputError, match="row"):
            data[wrong]
    with pytest.raises(je.InputError, match="no row from 7"):
        data.between(7, 9)


@pytest.mark.slow
@settings(max_examples=300)
@given(st.integers(0, 2**32))
def test_a_damaged_table_is_read_or_refused_but_never_taken_for_another(tmp_path_factory, seed):
    random = np.random.default_rng(seed)
    rows, width = random.integers(3, 9), random.integers(2, 5)
    values = np.round(random.normal(size=(rows, width)) * 10.0 ** random.integers(0, 3, width), 2)
    values[:, 0] = np.cumsum(random.integers(1, 9, rows)) / 4
    separator = random.choice([",", ";", "\t", " ", "left", "right"])
    sign = random.choice([".", "." if separator == "," else ","])
    cells = [[f"{value:.2f}".replace(".", sign) for value in row] for row in values]
    row, column, damage = random.integers(rows), random.integers(width), random.integers(4)
    if damage == 1:
        cells[row][column], values[row, column] = "", nan
    elif damage > 1:
        cells[row][column] = ['"{}', '{}"'][damage - 2].format(cells[row][column])
    names = ["time", "a", "b", "c"][:width]
    pads = {"left": str.ljust, "right": str.rjust}
    lines = [
        "".join(pads[separator](cell, 11) for cell in own)
        if separator in pads
        else separator.join(own)
        for own in [names, *cells]
    ]
    lines = ["Run 7", ""][: random.integers(3)] + lines + ["", "End"][: random.integers(3)]
    path = tmp_path_factory.getbasetemp() / "random.txt"
    path.write_bytes(
        random.choice(["\n", "\r\n"]).join(lines).encode(random.choice(["utf-8", "utf-16"]))
    )
    try:
        data = je.read(path)
    except je.InputError:
        assert damage
    else:
        assert data.columns == tuple(names[1:])
        assert_array_equal(data.to_frame().reset_index(), values)


def test_signals_that_are_named_like_times_or_repeats_stay_signals(save):
    data = je.read(save("time,Pump#1,Pump#2,residence time,z\n0,1,2,5,1\n1,2,3,6,1\n"))
    assert data.columns == ("Pump#1", "Pump#2", "residence time", "z")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ending", ["", "\n", "\n\n", " \n"])
@pytest.mark.parametrize("separator", [";", "§"])
def test_any_separator_and_any_ending_keep_the_last_row(save, separator, ending):
    text = "time;y\n0;1.5\n1;\n2;0.1".replace(";", separator) + ending
    assert_array_equal(je.read(save(text), separator=separator)["y"], [1.5, nan, 0.1])
