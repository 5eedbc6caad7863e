"""The released interface keeps working. To record additions, run this file as a script."""

import dataclasses
import json
import sys
from importlib import import_module
from pathlib import Path

from eitkit import cli

RECORD = Path(__file__).parent / "fixtures" / "interface.json"


def interface():
    """The parameters of each public function, class and method, and each command's flags."""
    from reference import MODULES, attributes, members, parameters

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


def compatible(old, new):
    """Positional parameters keep their places, keywords stay, and additions have defaults."""
    if old is None or new is None:
        return old == new
    places = next((k for k, parameter in enumerate(old) if parameter[0] == "*"), len(old))
    added = set(new) - set(old)
    return (
        old[:places] == new[:places]
        and set(old) <= set(new)
        and all("=" in p or "*" in p for p in added)
    )


def test_nothing_that_was_released_has_changed():
    now = interface()
    released = json.loads(RECORD.read_text("utf-8"))
    assert [
        name for name, old in released.items() if name not in now or not compatible(old, now[name])
    ] == []
    assert now == released, "Record the additions: python tests/test_interface.py"


def test_the_reference_is_current():
    import reference

    assert Path(reference.__file__).with_suffix(".md").read_text("utf-8") == reference.markdown()


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1] / "docs"))
    now, released = interface(), json.loads(RECORD.read_text("utf-8"))
    if broken := [k for k, old in released.items() if k not in now or not compatible(old, now[k])]:
        sys.exit(f"These would break released programs: {broken}")
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in now.items())
    RECORD.write_text(f"{{\n{lines}\n}}\n", "utf-8")
