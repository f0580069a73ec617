"""Every notebook runs, and is stored as a clean run with its figures."""

import re

import nbclient
import nbformat
import pytest
from folders import ROOT

import jaxisrs as ji

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
LONG = ("3-design", "4-batch", "5-calibration")  # the manual's examples make the same calls on smaller lines
LOCAL_PATH = re.compile(r"(?<![\w.:/<])/[a-zA-Z][\w.-]+/[\w.-]|\b[A-Z]:\\|site-packages")
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def figure_count(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    return [output for output in outputs(notebook) if output.output_type == "error" or output.get("name") == "stderr"]


def test_the_manual_lists_each_one():
    listed = re.findall(r"notebooks/([\w-]+\.ipynb)", (ROOT / "docs/notebooks.md").read_text(encoding="utf-8"))
    assert listed == [path.name for path in NOTEBOOKS] != []


@each_notebook
def test_it_is_stored_as_one_clean_run_with_figures_and_no_local_path(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert figure_count(notebook)
    assert not complaints(notebook)
    assert path.stat().st_size < 600_000
    texts = [cell.source for cell in notebook.cells] + [output.get("text", "") for output in outputs(notebook)]
    texts += [text for each in outputs(notebook) for kind, text in each.get("data", {}).items() if "text" in kind]
    assert not LOCAL_PATH.findall("\n".join([*texts, str(notebook.metadata)]))


@each_notebook
def test_it_uses_public_names_and_links_to_files(path):
    notebook = nbformat.read(path, as_version=4)
    code = "\n".join(cell.source for cell in code_cells(notebook))
    assert re.findall(r".*\bjaxisrs\b.*import.*|import jaxisrs.*", code) == ["import jaxisrs as ji"]
    assert set(re.findall(r"\bji\.(\w+)", code)) <= {*ji.__all__, "plot"}
    assert set(re.findall(r"\bji\.plot\.(\w+)", code)) <= set(ji.plot.__all__)
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    for target in re.findall(r"\]\(([\w./-]+\.(?:md|ipynb))\)", prose):
        assert (path.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [pytest.param(path, id=path.stem, marks=[pytest.mark.exhaustive] * (path.stem in LONG)) for path in NOTEBOOKS],
)
def test_it_runs_in_an_empty_folder(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # so that the kernel shows figures inline
    stored, fresh = (nbformat.read(path, as_version=4) for _ in range(2))
    nbclient.NotebookClient(fresh, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert not complaints(fresh)
    assert figure_count(fresh) == figure_count(stored)
    assert not list(tmp_path.iterdir())
