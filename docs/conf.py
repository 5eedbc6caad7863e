"""Sphinx's settings. The pages are plain Markdown, and the hooks below fit them into a site."""

import re
from importlib import import_module
from pathlib import Path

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

html_theme, html_title = "furo", "eitkit"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["site.css"]

default_role = "py:obj"  # a name in backticks links to its entry, if it has one
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more than "Array"
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": r"train_network\.py",  # it needs JAX, and takes minutes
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


def skip_repeated(app, what, name, member, skip, options):
    """Describe a name that several modules export only in the outermost of them."""
    parts = app.env.docname.removeprefix("api/").split(".")
    outer = [import_module(".".join(parts[:count])) for count in range(1, len(parts))]
    repeated = any(name in module.__all__ and getattr(module, name) is member for module in outer)
    return True if repeated else None


def setup(app):
    app.connect("source-read", link_into_the_site)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-skip-member", skip_repeated)
