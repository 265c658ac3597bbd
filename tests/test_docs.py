"""The README, the manual and the notebooks run as written."""

import re
import runpy
from pathlib import Path

import matplotlib
import nbformat
import pytest
from nbclient import NotebookClient

import cvx_chance as cc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_prints_what_its_comments_say(page, capsys):
    matplotlib.use("Agg")
    namespace = {}
    for block in blocks(page):
        exec(block, namespace)
        promised = re.findall(r"^\s*print\(.*\)  # (.*)$", block, flags=re.MULTILINE)
        assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_the_api_page_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in cc.__all__ if f"`{name}" not in text] == []


def test_the_first_command_solves_its_example():
    found = runpy.run_path(str(ROOT / "docs" / "cash_matching.py"))
    assert found["problem"].value == pytest.approx(99212.67, rel=0.0015)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_cleanly_and_are_stored_with_pictures(path, monkeypatch):
    def outputs(notebook):
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": path.parent}}).execute()
    assert not any("ChanceWarning" in output.get("text", "") for output in outputs(notebook))
