"""The notebooks, the quickstart and the examples in the docs all run."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


every_notebook = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@every_notebook
def test_a_stored_notebook_has_its_outputs(path):
    """The site shows what is stored. docs/refresh_pictures.py stores it."""
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs_of(notebook))
    assert not [output for output in outputs_of(notebook) if output.output_type == "error"]


@pytest.mark.thorough
@every_notebook
def test_a_notebook_draws_its_pictures_without_a_warning(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    outputs = outputs_of(notebook)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "ConvergenceWarning" in output.get("text", "")]


@pytest.mark.thorough
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda path: path.stem)
def test_the_examples_of_a_page_run_in_order(page):
    if page.stem == "orbitals":
        pytest.importorskip("pyscf")
    namespace = {}
    with jax.enable_x64(False):
        for example in examples(page):
            exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.thorough
def test_the_quickstart_with_xlas_default_settings(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    printed = subprocess.check_output([sys.executable, ROOT / "docs" / "quickstart.py"], text=True)
    before, after = map(float, re.search(r"(\S+) before, (\S+) after", printed).groups())
    assert "CONVERGED" in printed and after < 0.7 * before
