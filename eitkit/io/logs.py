"""Readings with labels before them, as a board prints them: "V[3] = 0.12" or "frame: 0.1, 0.2"."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io.columns import unit_of

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan)"
_FEWEST = 9  # numbers in a log, and in a line whose label ends in no = or :
_MOST_OF_THEM = 0.8  # of all labelled numbers must have the same kind of label
_LARGEST_INDEX = 1_000_000


class _Line(NamedTuple):
    number: int
    label: str
    cells: list[str]
    unit: str


class Log(NamedTuple):
    """A row for each whole frame, and how many were cut off by the start or the end of the log."""

    rows: Array
    n_cut: int


def labelled_rows(content: str, decimal: str | None) -> Log | None:
    """Return the numbers after the most common label, a row for each line; None if it is no log.

    If each line has one number and its label an index, the rows are the scans, and a reading that
    a scan lacks is NaN.
    """
    if not (lines := _labelled(content.split("\n"), decimal)):
        return None
    # A log that begins within a frame lacks that frame's label.
    first = content.lstrip().partition("\n")[0].strip()
    n_cut = int(not re.search(r"[^-+\d.,;e\s]", first))
    width = Counter(len(line.cells) for line in lines).most_common(1)[0][0]
    if len(lines) > 1 and len(lines[-1].cells) < width:
        lines, n_cut = lines[:-1], n_cut + 1
    if odd := [line for line in lines if len(line.cells) != width]:
        raise ValueError(
            f"Line {odd[0].number} has {len(odd[0].cells)} numbers, where {width} are expected. "
            "Complete it, or start it with # to leave it out."
        )
    factors = [(unit_of(line.unit) or ("", 1))[1] for line in lines]
    values = np.array([line.cells for line in lines], float) * np.array(factors)[:, None]
    indices = _indices(lines)
    return Log(values, n_cut) if indices is None else _scans(indices, values[:, 0])


def scans_in(texts: list[str]) -> list[list[int]]:
    """Return which lines make each run of rising indices; none if they are no such log."""
    lines = _labelled(texts, None)
    if not lines or (indices := _indices(lines)) is None:
        return []
    numbers = np.array([line.number - 1 for line in lines])
    return [run.tolist() for run in np.split(numbers, np.flatnonzero(np.diff(indices) <= 0) + 1)]


def _labelled(texts: list[str], decimal: str | None) -> list[_Line]:
    """Return the lines with the most common kind of label, if they hold most labelled numbers."""
    parsed = (_parsed(number, text, decimal) for number, text in enumerate(texts, 1))
    lines = [(_kind(line.label), line) for line in parsed if line is not None]
    kinds: Counter[str] = Counter()
    for kind, line in lines:
        kinds[kind] += len(line.cells)
    usual, count = max(kinds.items(), key=lambda item: item[1], default=("", 0))
    is_log = count >= max(_FEWEST, _MOST_OF_THEM * kinds.total())
    return [line for kind, line in lines if is_log and kind == usual]


def _indices(lines: list[_Line]) -> Array | None:
    """Return the index in each label, if each line has one and holds one reading."""
    indices = [re.findall(r"\d+", _without_clock(line.label)) for line in lines]
    if len(lines[0].cells) > 1 or len(indices[0]) != 1:
        return None
    return np.array([min(int(found[0]), _LARGEST_INDEX) for found in indices])


def _parsed(number: int, text: str, decimal: str | None) -> _Line | None:
    """Return a line's label, numbers and unit; None if it is not of that form."""
    text = text.strip().strip('",;').replace("−", "-")
    if text.startswith(("#", "//", "%")):
        return None
    end = max(text.rfind("="), text.rfind(":"))
    label, rest = text[: end + 1], text[end + 1 :]
    if end < 0 and (word := re.match(r"[^\W\d][^\s,;]*", text)):
        label, rest = word[0], text[word.end() :]
    rest, unit = rest.strip(' \t,;"'), ""
    if (ending := re.search(r"[^\W\d]+$", rest[-12:])) and unit_of(ending[0]):
        rest, unit = rest.removesuffix(ending[0]), ending[0]
    rest = rest.strip(" \t[](){}")
    commas_are_decimal = "." not in rest and not re.search(r",\s|,[^;\s]*,", rest)
    if decimal == "," or (decimal is None and commas_are_decimal):
        rest = rest.replace(",", ".")
    cells = [cell for cell in re.split(r'[\s,;|"]+', rest) if cell]
    numeric = cells and all(re.fullmatch(_NUMBER, cell, re.IGNORECASE) for cell in cells)
    if not numeric or (end < 0 and len(cells) < _FEWEST) or not (label or rest != text):
        return None
    return _Line(number, label, cells, unit)


def _without_clock(label: str) -> str:
    """Return the label without the time that a terminal program puts before each line."""
    return re.sub(r"^\[?[\d\-/ T]*\d\d:\d\d:\d\d[\d.,]*\]?\s*(->)?", "", label)


def _kind(label: str) -> str:
    return re.sub(r"\d+", "0", re.sub(r"\s", "", _without_clock(label)))


def _scans(indices: Array, values: Array) -> Log:
    """Return a row for each run of rising indices."""
    scan = np.cumsum(np.diff(indices, prepend=indices[0] - 1) <= 0)
    places = indices - min(indices.min(), 1)
    shape = (scan[-1] + 1, places.max() + 1)
    if shape[0] * shape[1] > 3 * len(values):  # the number in the label is no index
        return Log(values[None], 0)
    table = np.full(shape, np.nan)
    table[scan, places] = values
    # A log may start or stop in the middle of a scan.
    counts = np.bincount(scan)
    whole = counts > counts.max() / 2
    return Log(table[whole], int(np.sum(~whole)))
