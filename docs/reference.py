"""Write reference.md from the docstrings. What it lists is the public interface."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

MODULES = [
    "eitkit",
    "eitkit.meshes",
    "eitkit.protocols",
    "eitkit.forward",
    "eitkit.synthetic",
    "eitkit.metrics",
    "eitkit.plot",
    "eitkit.io",
    "eitkit.batch",
    "eitkit.lungs",
    "eitkit.autodiff",
    "eitkit.imaging",
    "eitkit.calibration",
    "eitkit.inverse",
    "eitkit.inverse.priors",
    "eitkit.inverse.penalties",
    "eitkit.inverse.maps",
    "eitkit.inverse.steps",
    "eitkit.inverse.alpha",
    "eitkit.inverse.priorconditioning",
    "eitkit.cases",
    "eitkit.cases.norms",
    "eitkit.cases.rings",
    "eitkit.cases.relaxation",
    "eitkit.cases.krylov",
    "eitkit.cases.circuits",
    "eitkit.cases.defaults",
    "eitkit.cases.kuopio",
]


def members(module):
    """The functions and classes that a module exports, or else defines."""
    own = [
        name
        for name, value in vars(module).items()
        if getattr(value, "__module__", "") == module.__name__
    ]
    for name in getattr(module, "__all__", own):
        if not name.startswith("_") and callable(value := getattr(module, name)):
            yield name, value


def attributes(owner):
    """The methods and properties that a class itself defines."""
    for name, value in vars(owner).items() if inspect.isclass(owner) else ():
        if not name.startswith("_") or name == "__call__":
            if isinstance(value, property | cached_property):
                yield name, value
            elif inspect.isroutine(value):
                yield name, getattr(owner, name)


def parameters(value):
    """Each as it would be written in a signature without annotations; None for a property."""
    try:
        given = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])
    text = re.sub(r"<function (\S+) at \w+>", r"\1", str(plain))[1:-1]
    return re.split(r", (?=[*\w]+(?:=|,|$))(?![^(]*\))", text) if text else []


def entry(name, value, level):
    listed = parameters(value)
    heading = name if listed is None else f"{name}({', '.join(listed)})"
    summary, _, rest = inspect.cleandoc(value.__doc__ or "").partition("\n\n")
    return (
        f"{level}`{heading}`"
        + (f": {summary}" if summary else "")
        + "\n\n"
        + (f"```text\n{rest}\n```\n\n" if rest else "")
    )


def markdown():
    text, seen = (
        "# API reference\n\n`make reference` writes this page from the docstrings.\n\n",
        set(),
    )
    for module in map(import_module, MODULES):
        text += f"## {module.__name__}\n\n{inspect.cleandoc(module.__doc__)}\n\n"
        for name, value in members(module):
            if value not in seen:
                seen.add(value)
                text += f"### {name}\n\n" + entry(name, value, "")
                text += "".join(entry(f".{inner}", item, "- ") for inner, item in attributes(value))
    return text[:-1]


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(markdown(), "utf-8")
