"""The released interface keeps working. To record additions, run this file as a script."""

import dataclasses
import hashlib
import json
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from eitkit import cli
from interface import MODULES, attributes, members, parameters

RECORD = Path(__file__).parent / "fixtures" / "interface.json"
# For each release, how many names the record had, and the start of their SHA-256. New names go to
# the record's end, so these never change.
RELEASES = [(590, "054daa55ff7aef2f"), (940, "1424710effe9e80d"), (1159, "91b7a0d2e609cb0f")]
# Modules that a release had at the top of the package, each with a name that it held.
MOVED = [
    "eitkit.image.Image",
    "eitkit.linear.Reconstructor",
    "eitkit.memory.needed",
    "eitkit.posing.pose",
    "eitkit.reconstruction.reconstruct",
]


def interface():
    """The parameters of each public function, class and method, and each command's flags."""
    found = {}
    for module in map(import_module, MODULES):
        for name, value in members(module):
            found[path := f"{module.__name__}.{name}"] = parameters(value)
            found |= {f"{path}.{inner}": parameters(item) for inner, item in attributes(value)}
            if dataclasses.is_dataclass(value):
                found |= {
                    f"{path}.{f.name}": None for f in dataclasses.fields(value) if f.name[0] != "_"
                }
    for name, command in cli._parser()._subparsers._group_actions[0].choices.items():
        found |= {f"eitkit {name} {flag}": None for flag in command._option_string_actions}
    return found


def gained_fields(old, new):
    """Whether a default is the same object as before, whose class now prints further fields."""
    return old[-1] == ")" and re.fullmatch(re.escape(old[:-1]) + r"(, \w+=[^,]+)+\)", new)


def compatible(old, new):
    """Positional parameters keep their places, keywords stay, and additions have defaults."""
    if old is None or new is None:
        return old == new
    new = [next((p for p in old if gained_fields(p, q)), q) for q in new]
    places = next((k for k, parameter in enumerate(old) if parameter[0] == "*"), len(old))
    added = set(new) - set(old)
    return (
        old[:places] == new[:places]
        and set(old) <= set(new)
        and all("=" in p or "*" in p for p in added)
    )


def grown(record, now):
    """The record with today's additions at its end. It loses no name and no parameter."""
    broken = [k for k, old in record.items() if k not in now or not compatible(old, now[k])]
    if broken:
        raise SystemExit(f"These would break released programs: {broken}")
    return record | now


def test_nothing_that_was_released_has_changed():
    record = json.loads(RECORD.read_text("utf-8"))
    assert grown(record, interface()) == record, "Record the additions: make interface"


@pytest.mark.parametrize(("count", "digest"), RELEASES)
def test_the_record_has_lost_no_released_name(count, digest):
    names = list(json.loads(RECORD.read_text("utf-8")))[:count]
    assert hashlib.sha256("\n".join(names).encode()).hexdigest().startswith(digest)


@pytest.mark.parametrize(
    "now",
    [
        {"g": []},
        {"f": ["x", "*"], "g": []},
        {"f": ["x", "*", "y=2"], "g": []},
        {"f": ["w=0", "x", "*", "y=1"], "g": []},
        {"f": ["x", "*", "y=1", "z"], "g": []},
    ],
    ids=["name", "keyword", "default", "place", "required"],
)
def test_a_break_cannot_be_recorded(now):
    with pytest.raises(SystemExit, match=r"\['f'\]"):
        grown({"f": ["x", "*", "y=1"], "g": []}, now)


def test_a_default_object_may_gain_fields_but_not_change():
    assert compatible(["x=A(b=1)"], ["x=A(b=1, c=2)"])
    assert not compatible(["x=A(b=1)"], ["x=A(b=2, c=2)"])
    assert not compatible(["x=(1, 2)"], ["x=(1, 2, 3)"])


def test_released_import_paths_work_without_a_warning():
    names = [name for name in json.loads(RECORD.read_text("utf-8")) if " " not in name]
    script = (
        "import pkgutil, sys\n"
        "for name in sys.stdin.read().split():\n"
        "    owner, _, last = name.rpartition('.')\n"
        "    owner = pkgutil.resolve_name(owner)\n"
        "    last in getattr(owner, '__dataclass_fields__', ()) or getattr(owner, last)\n"
    )
    strict = [f"-Werror:::{name}" for name in ("__main__", "pkgutil", "importlib")]
    text = " ".join([*names, *MOVED])
    subprocess.run([sys.executable, *strict, "-c", script], input=text, text=True, check=True)


if __name__ == "__main__":
    record = grown(json.loads(RECORD.read_text("utf-8")), interface())
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    RECORD.write_text(f"{{\n{lines}\n}}\n", "utf-8")
