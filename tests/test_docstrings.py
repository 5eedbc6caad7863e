"""Every public name has a docstring, and the examples in them give what they show."""

import doctest
import inspect
from importlib import import_module

import pytest

from interface import MODULES, attributes, members

# The first names that users meet.
WITH_EXAMPLES = {
    "": "CEM Image Image.posterior Reconstructor calibrate pose reconstruct simulate",
    ".autodiff": "to_jax to_torch",
    ".imaging": "Options estimate_errors screen",
    ".inverse": "Problem pdipm ripgn",
    ".io": "read read_setup",
    ".lungs": "analyse",
    ".meshes": "cylinder disk polygon",
    ".protocols": "adjacent from_abmn",
    ".synthetic": "BreathingChest Phantom",
}


def docstrings():
    """By full name; what several modules export is under the first of them."""
    found, seen = {}, set()
    for module in map(import_module, MODULES):
        for name, value in members(module):
            if value not in seen:
                seen.add(value)
                found[path := f"{module.__name__}.{name}"] = inspect.getdoc(value)
                for key, item in attributes(value):
                    if key not in getattr(value, "__dataclass_fields__", ()):
                        found[f"{path}.{key}"] = inspect.getdoc(item)
    return found


DOCSTRINGS = docstrings()
EXAMPLES = {name: text for name, text in DOCSTRINGS.items() if ">>>" in (text or "")}


def test_every_public_name_is_described():
    # A dataclass without a docstring gets its signature as one, and `__call__` that of `type`.
    lacking = [
        name
        for name, text in DOCSTRINGS.items()
        if not text or text.startswith((f"{name.split('.')[-1]}(", "Call self as"))
    ]
    assert lacking == []


def test_the_main_names_have_examples():
    wanted = {f"eitkit{at}.{name}" for at, names in WITH_EXAMPLES.items() for name in names.split()}
    assert wanted - set(EXAMPLES) == set()


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_gives_what_it_shows(name, request):
    text, report = EXAMPLES[name], []
    for library in ("jax", "torch"):
        if f"import {library}" in text:
            pytest.importorskip(library)
    if "gmsh" in text:
        request.getfixturevalue("gmsh")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
