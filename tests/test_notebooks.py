"""The notebooks run without a warning, and what is stored with them is what they draw."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def plots_by_cell(notebook):
    outputs = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    complaints = [o for own in outputs for o in own if o.get("name") == "stderr" or "ename" in o]
    assert not complaints
    return [sum("image/png" in output.get("data", {}) for output in own) for own in outputs]


@pytest.mark.examples
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEST_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = plots_by_cell(notebook)
    NotebookClient(notebook, timeout=600).execute(cwd=tmp_path)
    assert plots_by_cell(notebook) == stored
    assert max(stored) == 1, "A result's plot shows once, though it is also the cell's value."
