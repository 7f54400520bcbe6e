"""Compiled code on disk: it saves the wait, and can never change or prevent an answer."""

import concurrent.futures
import json
import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxest._compile import compiled, disk
from jaxest._compile.backends.llvm import machine
from jaxest._compile.compiled import CodeCache, Compiled
from support import compilations, run_python

X = np.arange(4.0)


def _waves(x):
    return jax.numpy.sin(x), jax.numpy.cos(x)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxest"


def compiles(x=X):
    """Whether XLA has work to do for a function that this process seems never to have met."""
    compiled._recent.clear()
    program = Compiled(_waves)
    with compilations() as seen:
        call = program.specialise(x, cache=CodeCache(size=100))  # Too large for kernels.
        call.ready()
    assert_allclose(call(x), (np.sin(x), np.cos(x)))
    return bool(seen)


def test_code_is_compiled_once(folder):
    assert [compiles(), compiles()] == [True, False]
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-9], lambda b: b[:-40] + bytes([b[-40] ^ 1]) + b[-39:]],
    ids=["emptied", "cut short", "one bit"],
)
def test_a_damaged_entry_is_replaced(folder, damage, capfd):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]
    assert not capfd.readouterr().err


def test_an_entry_under_another_name_is_not_taken(folder):
    compiles(), compiles(X[:3])
    one, other = folder.iterdir()
    contents = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(contents)
    assert compiles()


def test_a_folder_that_cannot_be_made_or_written_does_no_harm(folder, monkeypatch):
    folder.write_text("a file in its place")
    assert compiles()
    folder.unlink()

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "replace", refuse)  # Modes would not stop root.
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.iterdir())


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    compiles()
    folder.chmod(0o777)
    assert compiles()


@pytest.fixture
def configure():
    before = dict(jax.config.values)
    changed = []
    yield lambda name, value: (changed.append(name), jax.config.update(name, value))
    for name in changed:
        jax.config.update(name, before[name])


def test_the_switch_and_jaxs_own_settings_turn_it_off(folder, monkeypatch, configure):
    assert disk.folder() == folder
    monkeypatch.setenv("JAXEST_CACHE", "0")
    assert [compiles(), compiles()] == [True, True]
    monkeypatch.delenv("JAXEST_CACHE")
    configure("jax_enable_compilation_cache", False)
    assert compiles()
    configure("jax_enable_compilation_cache", True)
    configure("jax_compilation_cache_dir", str(folder.parent / "own"))
    assert disk.folder() is None
    assert not list(folder.iterdir())


def test_the_entries_used_longest_ago_make_room(folder, configure):
    configure("jax_compilation_cache_max_size", 10**9)
    compiles()
    (entry,) = folder.iterdir()
    limit = int(2.6 * entry.stat().st_size)
    entry.unlink()
    configure("jax_compilation_cache_max_size", limit)
    (folder / "notes.txt").write_text("not ours")
    for length, first in (1, True), (2, True), (1, False), (3, True), (1, False), (2, True):
        for entry in folder.glob("*.code"):  # Time passes.
            os.utime(entry, (entry.stat().st_mtime - 10,) * 2)
        assert compiles(X[:length]) == first
        assert sum(entry.stat().st_size for entry in folder.glob("*.code")) <= limit
    assert (folder / "notes.txt").exists()


FIT = """
    import json, sys
    import jaxest as je

    model = je.Model(
        drift=lambda t, x, u, p: {{"x": p.rate / {volume}}},
        observe=lambda t, x, u, p: {{"y": x.x}},
        initial={{"x": 0.0}},
        params={{"rate": je.Param(1.0)}},
    )
    fit = je.fit(model, je.Data([1, 2], {{"y": [3, 5]}}, t0=0), objective=je.LeastSquares())
    print(json.dumps([fit.estimates["rate"], "diffrax" in sys.modules or "optax" in sys.modules]))
"""


def test_processes_share_a_folder_and_an_edit_is_noticed(folder):
    """The line through the origin has the slope (3 + 10) / 5."""

    def fit(volume):
        return json.loads(run_python(FIT.format(volume=volume)))

    with concurrent.futures.ThreadPoolExecutor() as pool:
        (first, traced), (edited, _) = pool.map(fit, [2.0, 4.0])
    again, traced_again = fit(2.0)
    assert_allclose([first, edited], [5.2, 10.4])
    assert (again, traced, traced_again) == (first, True, False)


@pytest.mark.slow
@pytest.mark.skipif(not machine.is_available(), reason="no scalar code on this platform")
def test_a_program_whose_scalar_code_is_damaged_is_compiled_again(folder):
    run_python(FIT.format(volume=2.0))
    scalar = [entry for entry in folder.iterdir() if disk.read(entry)[0].startswith(b"\x7fELF")]
    assert scalar
    for entry in scalar:
        entry.write_bytes(entry.read_bytes()[:-9])
    assert json.loads(run_python(FIT.format(volume=2.0))) == [pytest.approx(5.2), True]
    assert all(map(disk.read, scalar))
