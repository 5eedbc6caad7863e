"""The text format that Octave's `save` writes by default."""

import re
from collections import deque
from typing import Any

import numpy as np
from scipy import sparse

_Lines = deque[str]


def load(content: str) -> dict[str, Any]:
    """Return the variables as `matlab.load` does; one of a kind that holds no numbers is None."""
    lines = deque(line.strip() for line in content.split("\n"))
    variables = {}
    while _at_next_variable(lines):
        name, variables[name] = _variable(lines)
    return variables


def _at_next_variable(lines: _Lines) -> bool:
    while lines and not re.match(r"[#%] name: ", lines[0]):
        lines.popleft()
    return bool(lines)


def _variable(lines: _Lines) -> tuple[str, Any]:
    """Take the next variable off the lines, and return its name and its value."""
    _at_next_variable(lines)
    name, header = lines.popleft()[8:], {}
    while lines and (found := re.fullmatch(r"[#%] (?!name:)([\w ,]+?)(?:: *(.*))?", lines[0])):
        lines.popleft()
        header[found[1]] = lines.popleft() if found[1] == "ndims" else found[2]
    kind = header["type"].removeprefix("global ")
    sizes = header.get("ndims") or f"{header.get('rows', 1)} {header.get('columns', 1)}"
    shape = tuple(map(int, sizes.split()))
    if kind == "lazy_index":  # the result of `find`, which wraps a plain matrix
        return name, _variable(lines)[1]
    if kind == "cell":
        return name, [_variable(lines)[1] for _ in range(int(np.prod(shape)))]
    if kind in ("scalar struct", "struct"):
        fields = dict(_variable(lines) for _ in range(int(header["length"])))
        if kind == "scalar struct":
            return name, fields
        rows = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
        return name, rows[0] if len(rows) == 1 else rows
    if "range" in kind:
        first, last, step = map(float, lines.popleft().split()[:3])
        return name, np.arange(first, last + step / 2, step)
    if "diagonal" in kind or "permutation" in kind or not re.search("matrix|scalar|bool", kind):
        return name, None
    numbers = _numbers(lines)
    if "complex" in kind and "sparse" not in kind:
        numbers = numbers[::2] + 1j * numbers[1::2]
    if "sparse" in kind:
        entries = numbers.reshape(-1, 4 if "complex" in kind else 3).T
        values = entries[2] + 1j * entries[3] if "complex" in kind else entries[2]
        return name, sparse.csc_array((values, tuple(entries[:2].astype(int) - 1)), shape)
    return name, numbers.reshape(shape, order="F" if "ndims" in header else "C").squeeze()


def _numbers(lines: _Lines) -> Any:
    words: list[str] = []
    while lines and not lines[0].startswith(("#", "%")):
        words += re.findall(r"[^\s(),]+", lines.popleft())
    return np.array(["nan" if word == "NA" else word for word in words], float)
