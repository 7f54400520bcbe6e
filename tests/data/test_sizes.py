"""The reader takes other paths in long files. A table reads alike at every length."""

import itertools
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxest as je
from forms import FORMS
from jaxest._data.files import grid
from jaxest._data.files.choice import read_tables
from jaxest._data.files.extent import split
from jaxest._data.files.options import Options
from jaxest._data.files.text import load_text
from support import every

ROOT = Path(__file__).parents[2]
FILES = [
    *sorted(Path(__file__).with_name("samples").iterdir()),
    *sorted(ROOT.glob("docs/**/measurements.tsv")),
    *sorted(ROOT.glob("problems/**/*.csv")),
]
SAMPLES = FORMS | {path.name: path.read_bytes() for path in FILES}
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def table(path, **options):
    return je.read(path, **options).to_frame().reset_index()


@pytest.fixture
def save(tmp_path):
    def save(content):
        (path := tmp_path / "run.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return save


def rewritten(path, length, has_text):
    """The sample with each row repeated, to so many in all. A counter goes on counting."""
    (found,) = read_tables(path, Options(), None).values()
    lines = load_text(path, Options()).text.replace("feed\non", "feed on").split("\n")
    header, mark = lines[found.settled.header - 1], found.settled.separator
    rows = set(range(found.lines.min(), len(lines)) if found.settled.long else found.lines)
    counter = re.compile(r'^("?)\d+(?=\1,)')
    counts = [lines[n - 1].split(",")[0].strip('"') for n in sorted(rows)] == [
        str(n + 1) for n in range(len(rows))
    ] and not header.startswith(("time", "run"))
    width, count = len(split(header, mark)), itertools.count(1)
    for number, line in enumerate(lines, 1):
        if has_text and (line == header or number in rows) and not line.count('"') % 2:
            gap = mark * (1 + max(width - len(split(line, mark)), 0))
            line = line.ljust(60) if mark == " " else line + gap
            line += "running" if number in rows else "phase"
        for _ in range(math.ceil(length / len(rows)) if number in rows else 1):
            yield counter.sub(rf"\g<1>{next(count)}", line) if counts and number in rows else line


@pytest.mark.parametrize("name", every(5, SAMPLES))
def test_a_sample_fares_alike_at_50_000_rows_and_with_a_column_of_text(save, name):
    try:
        short = table(save(SAMPLES[name]))
    except je.InputError:
        lines = SAMPLES[name].splitlines(keepends=True)
        rows = [line for line in lines if re.match(rb"\W*\d", line)] or lines[-1:]
        long = b"".join(line * (50_000 // len(rows) if line in rows else 1) for line in lines)
        with pytest.raises(je.InputError):
            je.read(save(long))
        return
    for length, has_text in (1, True), (50_000, False), (50_000, True):
        long = table(save("\n".join(rewritten(str(save(SAMPLES[name])), length, has_text))))
        assert len(long) >= length // 2
        both = (frame.drop(columns="Sample", errors="ignore") for frame in (long, short))
        pd.testing.assert_frame_equal(*(own.drop_duplicates(ignore_index=True) for own in both))


ODD_CELLS = {
    "": np.nan,
    "n.d.": np.nan,
    "<0.5": 0.25,
    "−2.5": -2.5,  # noqa: RUF001
    "on": 1.0,
    "1.5D2": 150.0,
    "'7.5": 7.5,
    "1 000.5": 1000.5,
}


@pytest.mark.slow
@pytest.mark.parametrize("signs", [",.", ";,", "\t."])
@pytest.mark.parametrize("rows", [299, 301, 5000, 5001, 20_001, 300_000])
def test_odd_cells_at_either_end_on_both_sides_of_each_threshold(save, rows, signs):
    """pandas parses a long file in stretches, and gives each its own type."""
    values = np.arange(rows) / 8 + 0.0625
    plain, count = [f"{value:.4f}" for value in values], len(ODD_CELLS)
    odd, meant = list(ODD_CELLS), list(ODD_CELLS.values())
    columns = {
        "time": map(str, range(rows)),
        "early": odd + plain[count:],
        "late": plain[:-count] + odd,
        "phase": ["run"] * rows,
        "remark": [""] * (rows - 1) + ["foam"],
        "valve": (("TRUE", "FALSE")[row % 2] if row < rows - 1 else "" for row in range(rows)),
    }
    text = "\n".join(map(signs[0].join, [columns, *zip(*columns.values(), strict=True)]))
    text = re.sub(r"(?<=\d)\.(?=\d)", signs[1], text)
    data = je.read(save(text), censored="half")
    assert data.columns == ("early", "late", "valve")
    assert_array_equal(data["early"], np.r_[meant, values[count:]])
    assert_array_equal(data["late"], np.r_[values[:-count], meant])
    assert_array_equal(data["valve"], np.r_[1 - np.arange(rows - 1) % 2, np.nan])


@pytest.mark.parametrize("rows", [10, 5001, 300_000])
@pytest.mark.parametrize("separator", [",", " "])
def test_a_stray_line_far_down_is_named_or_skipped(save, rows, separator):
    lines = [f"  {row}{separator}{row / 8}" for row in range(rows)]
    lines.insert(rows - 2, "Step 2")
    with pytest.raises(je.InputError, match=f"line {rows} "):
        je.read(save("\n".join([f"time{separator}y", *lines])))


@pytest.mark.parametrize("rows", [40, 300_000])
@pytest.mark.parametrize("names", [["007", "08", "spare"], ["1000001", "1000002", "3"]])
def test_numbered_runs_and_tags_keep_their_names(save, rows, names):
    tags = names[:2] * (rows // 2) + names[2:]
    text = "time,tag,value\n" + "".join(f"{row},{tag},1\n" for row, tag in enumerate(tags))
    text = text.replace("\n7,", "\n\n7,")
    assert list(je.read(save(text)).columns) == names
    assert list(je.read_runs(save(text.replace("tag", "ID")), by="ID")) == names


@pytest.mark.parametrize("rows", [40, 6000, 300_000])
def test_whole_numbers_never_settle_what_a_late_comma_means(save, rows):
    path = save("t,y\n" + "".join(f"{row},{row}\n" for row in range(rows)) + f'{rows},"1,500"\n')
    with pytest.raises(je.InputError, match="option decimal"):
        je.read(path)


def test_the_quick_parser_of_large_files_is_right_to_the_last_digit_but_one(save, monkeypatch):
    values = np.random.default_rng(0).normal(size=2000) * 10.0 ** np.linspace(-20, 20, 2000)
    path = save("t,y\n" + "".join(f"{row},{y!r}\n" for row, y in enumerate(values.tolist())))
    assert_array_equal(je.read(path)["y"], values)
    monkeypatch.setattr(grid, "_EXACT_BELOW", 0)
    assert_allclose(je.read(path)["y"], values, rtol=1e-11)
