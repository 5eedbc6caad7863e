"""The manual's Python and its `eitkit` commands run, page by page; so do the notebooks."""

import re
import runpy
import shlex

import nbformat
import pytest
from nbclient import NotebookClient

from conftest import DATA, ROOT
from eitkit.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|sh|toml)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
)
def test_examples_run(page, tmp_path, monkeypatch, request):
    blocks, names = BLOCK.findall(page.read_text("utf-8")), {}
    if any("data/" in code for _, code in blocks):
        (tmp_path / "data").symlink_to(request.getfixturevalue("data"))
    for library in ("jax", "torch"):
        if any(f"import {library}" in code for _, code in blocks):
            pytest.importorskip(library)
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    monkeypatch.chdir(tmp_path)
    for language, code in blocks:
        if language == "toml":  # its first line names it
            (tmp_path / code.split()[1]).write_text(code, "utf-8")
        elif language == "python":
            (tmp_path / "example.py").write_text(code, "utf-8")
            names = runpy.run_path("example.py", names)
        else:
            for command in re.findall(r"^eitkit (.*)", code.replace("\\\n", ""), re.MULTILINE):
                assert main(shlex.split(command)) == 0, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https)([\w./-]+)[#)]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_at_a_reduced_size(path, monkeypatch, request):
    needs = {"kuopio": "data", "lungs": "data", "ripgn": "gmsh"}
    request.getfixturevalue(needs.get(path.stem, "tmp_path"))
    monkeypatch.setenv("EITKIT_QUICK", "1")
    monkeypatch.setenv("EITKIT_DATA", str(DATA))
    notebook = nbformat.read(path, 4)
    assert notebook.cells[-1].outputs, "Commit the outputs of a full run: make notebooks"
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}}).execute()
    assert "|" in notebook.cells[-1].outputs[-1]["data"]["text/markdown"]
    assert path.stat().st_size < 2.2e6
