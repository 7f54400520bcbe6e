"""Runs the examples of a page. As a program, it renews the printed results and the pictures:

    python tests/manual.py docs/tutorial.md

A block with a `title` is a file, `python` and `sh` blocks are run, and an `output` block holds
what the block before it prints. A `bash` block is only shown. Commands with an address need a
server, and have their own test.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r'```(\w+)(?: title="(.+?)")?\n(.*?)```', re.S)
NUMBER = re.compile(r"(-?\d+(?:\.(\d*))?(?:e([-+]?\d+))?)")


def printed_by(kind, block, names):
    if kind == "sh":
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        options = {"env": os.environ | {"PATH": path}, "encoding": "utf-8", "check": True}
        return subprocess.run(["sh", "-c", block], stdout=subprocess.PIPE, **options).stdout
    wide = pd.option_context("display.width", 110, "display.max_columns", 20)
    with contextlib.redirect_stdout(io.StringIO()) as out, wide:
        exec(block, names)
    return out.getvalue()


def run_here(page):
    """The examples' variables, and the page as they would have it."""
    names, printed = {"__name__": "__main__"}, [""]
    shutil.copytree(ROOT / "docs", "docs", dirs_exist_ok=True)

    def renewed(match):
        kind, file, block = match.groups()
        if file:
            Path(file).write_text(block)
        elif kind == "output":
            lines = printed[-1].strip("\n").splitlines()
            return "\n".join(["```output", *map(str.rstrip, lines), "```"])
        elif kind == "python" or (kind == "sh" and "://" not in block):
            printed.append(printed_by(kind, block, names))
        return match[0]

    with warnings.catch_warnings():
        # A fit's warnings are in its summary too, which the page shows.
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        return names, BLOCK.sub(renewed, page.read_text("utf-8"))


def pictures(text):
    return re.findall(r"!\[.*?\]\((?:docs/)?images/(.+?)\)", text)


def agree(stored, fresh):
    """The same words, and numbers that differ by no more than rounding on another machine."""
    ours, theirs = (" ".join(re.sub(r"[-─]{3,}", "", text).split()) for text in (stored, fresh))
    if NUMBER.sub("#", ours).replace(" ", "") != NUMBER.sub("#", theirs).replace(" ", ""):
        return False
    for (a, decimals, power), (b, *_) in zip(*map(NUMBER.findall, (ours, theirs)), strict=True):
        last_digit = 10.0 ** (int(power or 0) - len(decimals)) * bool(decimals or power)
        if abs(float(a) - float(b)) > max(1.01 * last_digit, 1e-3 * abs(float(a))):
            return False
    return True


if __name__ == "__main__":
    for page in (Path(given).resolve() for given in sys.argv[1:]):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            sys.path.insert(0, folder)
            page.write_text(text := run_here(page)[1], "utf-8")
            for name in filter(os.path.exists, pictures(text)):
                shutil.copy(name, ROOT / "docs/images")
