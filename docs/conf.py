"""Sphinx's settings. The pages are plain Markdown, and the hooks below fit them into a site."""

import inspect
import re
from importlib import import_module
from pathlib import Path

from sphinx.util import logging

import eitkit

project, release = "eitkit", eitkit.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
myst_heading_anchors = 3
suppress_warnings = ["config.cache"]  # `autosummary_context` holds a function
smartquotes_action = "D"  # dashes only; curled quotes would spoil values such as "cell"

html_theme, html_title = "furo", "eitkit"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["site.css"]

default_role = "py:obj"  # a name in backticks links to its entry, if it has one
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more than "Array"
napoleon_use_ivar, napoleon_attr_annotations = True, False
add_module_names = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": r"train_network\.py",  # it needs PyTorch and data, and takes minutes
    "within_subsection_order": "FileNameSortKey",
    "image_srcset": ["2x"],
    "capture_repr": (),
    "download_all_examples": False,
    "show_signature": False,
    "write_computation_times": False,
}


def link_into_the_site(app, name, source):
    """Start the front page with the README, and lead links to examples into the gallery."""
    if name == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text("utf-8")
        readme = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = f"{readme}\n{source[0]}"
    source[0] = re.sub(r"\]\(\.\./examples/(\d\w+)\.py\)", r"](gallery/\1.rst)", source[0])
    source[0] = source[0].replace("](../examples)", "](gallery/index.rst)")


def escape_bars(app, what, name, member, options, lines):
    """Keep |x| an absolute value; in reStructuredText it would be a substitution."""
    for k, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[k] = line.replace("|", r"\|")


def refuse_false_types(app, what, name, member, options, lines):
    """Warn where Napoleon has taken the words before a colon for a type."""
    if any(line.startswith((":type:", ":rtype:")) for line in lines):
        logging.getLogger(__name__).warning("%s: reword its docstring without the colon", name)


def link_within_package(app, env, node, content):
    """Link a name such as `inverse.Result`, which docstrings give without "eitkit."."""
    if node["refdomain"] != "py" or (node["reftarget"].islower() and "." not in node["reftarget"]):
        return None  # a plain lower-case word is more likely an argument
    target = f"eitkit.{node['reftarget']}"
    return env.domains["py"].resolve_xref(
        env, node["refdoc"], app.builder, node["reftype"], target, node, content
    )


def public_names(path):
    """Return for each function and class on a module's page whether it is a class.

    What an enclosing module exports too is described there.
    """
    parts = path.split(".")
    *outer, module = (import_module(".".join(parts[: k + 1])) for k in range(len(parts)))
    repeated = [getattr(other, name) for other in outer for name in other.__all__]
    own = [name for name, value in vars(module).items() if inspect.getmodule(value) is module]
    return {
        name: inspect.isclass(value)
        for name in getattr(module, "__all__", own)
        if callable(value := getattr(module, name)) and value not in repeated and name[0] != "_"
    }


autosummary_context = {"public_names": public_names}


def setup(app):
    app.connect("missing-reference", link_within_package)
    app.connect("source-read", link_into_the_site)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-docstring", refuse_false_types)
