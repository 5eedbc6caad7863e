"""The public interface: the modules that docs/api.md lists, and the names in them."""

import inspect
import re
from functools import cached_property
from pathlib import Path

API = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = re.findall(r"^   (eitkit[\w.]*)$", API.read_text("utf-8"), re.MULTILINE)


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
