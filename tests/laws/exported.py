"""Building and running an exported filter."""

import io
import shutil
import subprocess

import numpy as np
import pytest

import jaxest as je

STRICT = "-std=c99 -pedantic -Wall -Wextra -Werror".split()
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize-recover=all".split()


def built(folder, *sources, compiler="gcc", options=("-O1",)):
    if not shutil.which(compiler):
        pytest.skip(f"There is no {compiler}.")
    command = [
        compiler,
        *STRICT,
        *options,
        *sources,
        *["-lm"] * ("-c" not in options),
        "-o",
        "program",
    ]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert not done.returncode, done.stderr[:3000]
    return folder / "program"


def rows_of(model, data):
    names = *model.input_names, *model._structure.event_names, *model.output_names
    columns = [data[name] if name in data else np.nan * data.time for name in names]
    return names, np.column_stack([data.time, *columns])


def answer(program, rows):
    text = "\n".join(",".join(map(repr, row)) for row in rows.tolist()).replace("nan", "")
    environment = {"ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run(program, input=text, capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    return np.loadtxt(io.StringIO(done.stdout), delimiter=",", ndmin=2)


def by_online(model, data, method=None):
    """As the example program prints it."""
    (names, rows), online, found = rows_of(model, data), je.Online(model, method=method), []
    for index, (time, *values) in enumerate(rows):
        repeat = np.sum(rows[:index, 0] == time)
        online._take(time, dict(zip(names, values, strict=True)), repeat)
        found.append([time, *np.c_[online.mean._flat, online.std._flat].ravel()])
    return np.array(found)


def agree(found, expected, tolerance=1e-8):
    """Relative to the size of each column, where a state's sd counts as the state."""
    sizes = np.abs(expected).max(axis=0)
    sizes[1:] = np.repeat(np.maximum(sizes[1::2], sizes[2::2]), 2)
    assert found.shape == expected.shape
    assert np.all(np.abs(found - expected) <= tolerance * sizes), np.abs(found - expected).max()
