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


def cells_of(text):
    """The rows of the Markdown tables in a text."""
    rows = [line.strip("|").split("|") for line in text.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in row] for row in rows]


def numbers_in(text):
    """The numbers in a text, each between spaces, so that a run of them can be searched for."""
    found = re.findall(r"(?<![\w.])[-+]?\d+(?:[.,]\d+)*(?:e-?\d+)?", text.replace("−", "-"))
    return f" {' '.join(found)} "


@pytest.mark.parametrize("name", ["borsic-adler", "borsic-2007", "ripgn", "mlsqr", "mehsner"])
def test_the_verdicts_quote_the_notebooks(name):
    """A number in bold stands in the last table's column "Ours", in a row of the same name."""
    sections = (ROOT / "docs/papers.md").read_text("utf-8").split("\n## ")
    (section,) = [text for text in sections if f"notebooks/{name}.ipynb" in text]
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    printed = cells_of(notebook.cells[-1].outputs[-1]["data"]["text/markdown"])
    quoted = [
        (row[0], bold)
        for row in cells_of(section)
        for bold in re.findall(r"\*\*(.+?)\*\*", row[-1])
    ]
    assert len(quoted) == section.count("**") / 2 > 5
    stale = [
        (key, bold)
        for key, bold in quoted
        if not any(row[0] == key and numbers_in(bold) in numbers_in(row[-1]) for row in printed)
    ]
    assert stale == []
