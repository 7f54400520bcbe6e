"""Files as people and instruments save them."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxest as je
from forms import CLEAN, FORMS, TABLE
from jaxest._data.files import limits
from support import decay_model

nan = np.nan


@pytest.fixture
def save(tmp_path):
    def save(content, name="run.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def table(data):
    return data.to_frame().reset_index().to_numpy()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time", [None, "t"])
def test_a_messy_file_reads_as_the_clean_one(save, form, time):
    data = je.read(save(FORMS[form]), time=time)
    assert data.columns == ("y", "u")
    assert_array_equal(table(data), TABLE)


def test_letter_case_does_not_matter_and_the_notes_say_what_happened(save):
    with pytest.warns(RuntimeWarning, match="sorted"):
        data = je.read(save("Run 7\nT;Y;U;Who\n1;2,5;3;a\n0;1;1;b\n"), time="t")
    assert_array_equal(je.simulate(decay_model(), data).data["u"], [1, 3])
    for words in "2 rows", "decimal comma", "skipped line 1", "'Who', which holds text", "sorted":
        assert words in " ".join(data.notes)
    assert "sorted" in repr(data)


def test_other_scripts_in_their_code_pages(save):
    path = save("время;температура раствора\n0;1\n1;2\n".encode("cp1251"))
    assert je.read(path, time="время").columns == ("температура раствора",)


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("%Y-%m-%d %H:%M:%S", {}),
        ("%Y-%m-%dT%H:%M:%S.%fZ", {}),
        ("%d.%m.%Y %H:%M", {}),
        ("%d.%m.%y %H:%M", {}),
        ("%d/%m/%Y %H:%M", {"dayfirst": True}),
        ("%m/%d/%Y %I:%M %p", {"dayfirst": False}),
        ("%d-%b-%Y %H:%M:%S", {}),
        ("%a, %d %B %Y %H:%M", {}),
        ("%Y%m%dT%H%M%S", {}),
        ("%Y/%m/%d;%H:%M", {}),
    ],
)
def test_stamps_become_hours(save, pattern, options):
    hours = [0, 0.25, 12.5, 744]
    stamps = [
        (datetime.datetime(2024, 3, 1, 11, 45) + datetime.timedelta(hours=h)).strftime(pattern)
        for h in hours
    ]
    path = save(
        "Date;" + "Time;" * (";" in pattern) + "y\n" + "".join(f"{stamp};1\n" for stamp in stamps)
    )
    assert_array_equal(je.read(path, **options).time, hours)
    assert_array_equal(je.read(path, unit="min", **options).time, 60 * np.array(hours))


def test_time_zones_and_the_night_when_the_clocks_go_back(save):
    local = save(
        "t,y\n2024-10-27 01:30,1\n2024-10-27 02:30,2\n2024-10-27 02:10,3\n2024-10-27 03:10,4\n"
    )
    zoned = save("t,z\n2024-10-27T00:30Z,5\n2024-10-27 04:10+02:00,6\n", "other.csv")
    data = je.read([local, zoned], timezone="Europe/Berlin", unit="min")
    assert_array_equal(table(data), [[0, 1, nan], [60, 2, 5], [100, 3, nan], [160, 4, 6]])
    with pytest.raises(je.InputError, match="set the option timezone"):
        je.read([local, zoned])


def test_files_merge_with_their_own_options(save):
    gas = save(
        "Date;CO2 %;P\n01.03.2024 08:00;9;1\n01.03.2024 09:30;1,5;1\n01.03.2024 10:00;2,5;1\n",
        "gas.dat",
    )
    lab = save("ts,X,feed\n2024-03-01 10:00,4,7\n2024-03-01 10:00,5,\n", "lab.csv")
    more = save("ts,X\n2024-03-01 10:00,4\n2024-03-01 12:00,6\n", "more.csv")
    files = {
        gas: {"rename": {"CO2 %": "CO2"}, "columns": ["CO2"], "scale": {"CO2": 0.01}},
        lab: {},
        more: {},
    }
    data = je.read(files, start="2024-03-01 09:00", before={"feed": 0})
    assert (data.columns, data.t0) == (("CO2", "X", "feed"), 0)
    assert_allclose(
        table(data), [[0.5, 0.015, nan, 0], [1, 0.025, 4, 7], [1, nan, 5, nan], [3, nan, 6, nan]]
    )
    assert "Left out 1 row before the start." in data.notes
    with pytest.warns(RuntimeWarning, match="disagrees with an earlier file about 'X'"):
        assert_array_equal(je.read([lab, save("ts,X\n2024-03-01 10:00,9\n")])["X"], [4, 5, 9])


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            "t;y\n0;1,234\n1;2,500\n",
            "line 2 has '1,234' .* option decimal",
            {"decimal": ","},
            [1.234, 2.5],
        ),
        ("t;y\n0;1.234\n1;2.500\n", "option decimal", {"decimal": ","}, [1234, 2500]),
        ('t,y\n0,"1,234"\n1,7\n', "option decimal", {"decimal": "."}, [1234, 7]),
        (
            "t,y\n01/02/2024,1\n02/01/2024,2\n",
            "day or the month .* option dayfirst",
            {"dayfirst": False},
            [1, 2],
        ),
        (
            "t,y\n0,1\n\n1,broken\n2,3\n",
            "line 4 has 'broken' in the column 'y'",
            {"missing": "broken"},
            [1, nan, 3],
        ),
        (
            "t,y\n0,<0.1\n1,3\n",
            "line 2 has '<0.1' .* option censored",
            {"censored": "half"},
            [0.05, 3],
        ),
        (
            "t,y,z\n0,1,2\n1,-999,x\n",
            "'x' in the column 'z'",
            {"columns": "y", "missing": [-999]},
            [1, nan],
        ),
        ("t,k,v\n0,y,1\n1,y,2\n", "no column 'y'", {"long": ("k", "v")}, [1, 2]),
        ("date,y\n45730.25,1\n45730.5,2\n", "day numbers", {"scale": {"date": 24}}, [1, 2]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    save, content, message, options, expected
):
    with pytest.raises(je.InputError, match=message):
        je.read(save(content))["y"]
    assert_array_equal(je.read(save(content), **options)["y"], expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,y\n", {}, "empty"),
        ("0,1\n1,2\n", {}, "no header"),
        ("t,y\n0,1\n,2\n3,4\n", {}, "line 3 has values but no time"),
        ("t,y\n0,1\n1,2\nTotal,3\n", {}, "line 4 has 'Total'"),
        ("t,y\n0,1\n1,2,5\n", {}, "line 3 has more cells"),
        ("t,y\n0,1\n1,inf\n", {}, "'y' is infinite in line 3"),
        ("t,y,y\n0,1,2\n", {}, "'y' twice"),
        ("t;y\n0;1,5\n1;2.25\n", {}, "decimal"),
        ("t,y\n2024-02-28,1\n2024-02-30,2\n", {}, "line 3 .* does not exist"),
        ("t,y\n23:50,1\n00:10,2\n", {}, "past midnight"),
        (b"\x89PNG\x00\x00\x01" + bytes(range(256)), {}, "not a text file"),
        (b"PK\x03\x04 broken", {}, "not a readable xlsx"),
        (CLEAN, {"time": "tt"}, "did you mean 't'"),
        (CLEAN, {"rename": {"yy": "z"}}, "did you mean 'y'"),
        (CLEAN, {"start": 5}, "Every row lies before"),
        (CLEAN, {"timezone": "Mars"}, "no timezone"),
        (CLEAN, {"unit": "weeks"}, "unit must be one of"),
    ],
)
def test_a_file_that_cannot_be_right_is_refused(save, content, options, message):
    with pytest.raises(je.InputError, match=message):
        je.read(save(content), **options)


def test_a_late_surprise_in_a_long_file_is_not_misread(save):
    lines = ["t;y", *(f"{k};{k}" for k in range(2000))]
    assert je.read(save("\n".join([*lines, "2000;0,5"])))["y"][-1] == 0.5
    with pytest.raises(je.InputError, match="line 2002"):
        je.read(save("\n".join([*lines, "2000;1.234"])))


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "run.xlsx"
    book.active.append(["Read me"])
    sheet, start = book.create_sheet("Run"), datetime.datetime(2024, 3, 1)
    for row in (
        ["Run 7"],
        [],
        ["Time", "y", "u"],
        [start, 1.234, 2],
        [start + datetime.timedelta(minutes=30), "n.d.", "3,5"],
    ):
        sheet.append(row)
    book.save(path)
    assert_array_equal(table(je.read(path)), [[0, 1.234, 2], [0.5, nan, 3.5]])
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(je.InputError, match="option sheet"):
        je.read(path)
    assert len(je.read(path, sheet="run")) == 2


def test_the_limits(save, monkeypatch):
    with pytest.raises(je.InputError, match="limit is 10,000"):
        je.read(save(",".join(["a"] * 10_001) + "\n" + ",".join(["1"] * 10_001)))
    monkeypatch.setattr(limits, "MOST_BYTES", 2**20)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 2**21)
    for content, message in (
        (packed.getvalue(), "unpacks to more than"),
        (CLEAN * 40_000, "larger than the limit"),
    ):
        with pytest.raises(je.InputError, match=message):
            je.read(save(content))


@given(
    st.lists(st.floats(allow_infinity=False, allow_subnormal=False), min_size=1, max_size=8),
    st.sampled_from([",.", ";,", "\t."]),
)
def test_written_data_reads_back(tmp_path_factory, values, signs):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    frame = pd.DataFrame({"time": np.arange(len(values)) + 0.5, "C[0,1]": values, "=1+1": 1.0})
    frame.to_csv(path, sep=signs[0], decimal=signs[1], index=False)
    assert_array_equal(table(je.read(path)), frame)


def test_a_row_of_symbols_below_the_header_is_units(save):
    assert list(je.read(save("t,cost,n\n,$,-\n0,1.5,2\n1,2.5,3\n"))) == ["cost", "n"]


@pytest.mark.slow
def test_text_far_down_a_long_column_leaves_its_decimal_commas_alone(save):
    rows = "".join(f"{k};1,125\n" for k in range(300_000))
    data = je.read(save(f"t;y\n{rows}300000;<0,5\n"), censored="half")
    assert_array_equal(data["y"][[0, -2, -1]], [1.125, 1.125, 0.25])
