"""The tables of resistivity programs: pyGIMLi's unified format, R2's protocol, CRTomo's volt.dat.

Each is made of blocks: a line with a count, and then so many rows. Electrodes count from 1.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io.cells import Row, numbers, text_rows
from eitkit.io.columns import column
from eitkit.io.measurement import Measurement
from eitkit.io.tables import Options, from_named

_COUNT = r"""[ \t"']*(\d{1,9})[\s,;"']*([TF]\b[\s,;]*)?(#.*)?"""  # CRTomo adds a flag
_PACKED = 10_000  # CRTomo writes a pair as A · 10,000 + B
_FIRST_CHARACTERS = 10_000


class _Block(NamedTuple):
    """A count with its line, the words of the last comment before its rows, and those rows."""

    line: int
    stated: int
    header: list[str]
    rows: list[Row]

    def values(self, decimal: str | None) -> Array:
        """Return the rows that are as wide as the first. Only other kinds may follow those."""
        width = len(self.rows[0].cells)
        alike = [row for row in self.rows if len(row.cells) == width]
        return numbers(alike, list(range(width)), decimal)

    def lines(self) -> Array:
        """Return the rows' line numbers, and refuse a block that is not as long as it says."""
        width, stated = len(self.rows[0].cells), self.rows[: self.stated]
        if odd := [row for row in stated if len(row.cells) != width]:
            raise ValueError(
                f"Line {odd[0].line} has {len(odd[0].cells)} cells, where {width} are expected. "
                f"Complete it, or remove it and lower the count in line {self.line}."
            )
        if (found := sum(len(row.cells) == width for row in self.rows)) != self.stated:
            raise ValueError(
                f"Line {self.line} announces {self.stated} rows, and {found} follow. Copy the file "
                "again, or correct that number."
            )
        return np.array([row.line for row in stated])


def read(content: str, options: Options) -> Measurement | None:
    """Return the measurement in a text of one of these formats; None if it has none of them."""
    if not re.search(rf"^{_COUNT}$", content[:_FIRST_CHARACTERS], re.MULTILINE):
        return None
    blocks = _blocks(content, options.decimal)
    for k, block in enumerate(blocks):
        if set("abmn") <= {column(word).role for word in block.header}:
            count = options.n_electrodes or (blocks[k - 1].stated if k else None)
            return _unified(block, replace(options, n_electrodes=count))
    if not blocks or not all(row.numeric for row in blocks[0].rows[:1]):
        return None
    if len(blocks[0].rows[0].cells) < 3 or _columns(blocks[0].values(options.decimal)) is None:
        return None
    return _without_header(blocks, options)


def _blocks(content: str, decimal: str | None) -> list[_Block]:
    """Return the blocks that have rows."""
    lines = content.split("\n")
    counts = {k: int(m[1]) for k, line in enumerate(lines, 1) if (m := re.fullmatch(_COUNT, line))}
    if 2 * len(counts) > len(lines):  # a column of whole numbers
        return []
    # Counts would mislead the search for the delimiter, and so would a comment after a row.
    plain = ["" if k in counts else re.sub(r"(?<=\d)\s*#.*", "", t) for k, t in enumerate(lines, 1)]
    text = "\n".join(plain)
    rows = text_rows(text if re.search(r"\t\t|[;|]", text) else text.replace("\t", " "), decimal)
    blocks = []
    for start, end in zip(counts, [*counts, len(lines) + 1][1:], strict=True):
        own = [_filled(row) for row in rows if start < row.line < end]
        if data := [row for row in own if row.numeric]:
            above = [row.cells for row in own if row.line < data[0].line]
            blocks.append(_Block(start, counts[start], above[-1] if above else [], data))
    return blocks


def _filled(row: Row) -> Row:
    """Return a row without the empty cells that a spreadsheet adds at its end."""
    last = max((k for k, cell in enumerate(row.cells) if cell), default=0)
    return row._replace(cells=row.cells[: last + 1])


def _unified(block: _Block, options: Options) -> Measurement:
    """Read pyGIMLi's columns. It fills those that were not measured with zeros."""
    lines, values = block.lines(), block.values(options.decimal)
    if len(block.header) != values.shape[1]:
        raise ValueError(
            f"Line {lines[0]} has {values.shape[1]} cells, and the header above it names "
            f"{len(block.header)}. Name each column."
        )
    given = {}
    for word, numbers_ in zip(block.header, values.T, strict=True):
        heading, name = column(word), word.lower().partition("/")[0]
        if heading.role in tuple("abmn") or name == "valid":
            given[heading.role or name] = numbers_
        elif np.nan_to_num(numbers_).any():
            given[heading.role or name] = numbers_ * (heading.factor if heading.role else 1)
    named = {name: given.pop(name) for name in "abmn"}
    if "resistance" in given:
        named["resistance"] = given.pop("resistance")
    elif "voltage" in given:
        named |= {role: given.pop(role) for role in ("voltage", "current") if role in given}
    elif {"rhoa", "k"} <= set(given):
        factors = given.pop("k")
        named["resistance"] = given.pop("rhoa") / np.where(factors == 0, np.nan, factors)
    else:
        raise ValueError(
            "It has no readings: no column r or u, nor rhoa with its geometric factor k. Save it "
            "with the resistances r."
        )
    role = "resistance" if "resistance" in named else "voltage"
    named[role] = np.where(given.pop("valid", 1) == 0, np.nan, named[role])
    unused = [name for name in given if name not in ("voltage", "current", "rhoa", "k")]
    notes = [f"the columns {', '.join(map(repr, unused))} were left out"] * bool(unused)
    found = _measurement(named, lines, options)
    return found.noted("read as pyGIMLi's unified format; the set-up places the electrodes", *notes)


def _without_header(blocks: list[_Block], options: Options) -> Measurement:
    """Read R2's or CRTomo's columns. Each further block is a frame."""
    if len({len(block.rows[0].cells) for block in blocks}) > 1:
        raise ValueError("Its blocks differ in their columns. Save each in a file of its own.")
    lines = np.concatenate([block.lines() for block in blocks])
    parts = [_columns(block.values(options.decimal)) for block in blocks]
    if None in parts:
        raise ValueError(f"The block at line {blocks[parts.index(None)].line} lacks electrodes.")
    tables = [part[0] for part in parts if part is not None]
    named = {role: np.concatenate([table[role] for table in tables]) for role in tables[0]}
    named["frame"] = np.repeat(np.arange(len(blocks)), [block.stated for block in blocks])
    if not named.get("phase", np.zeros(1)).any():
        named.pop("phase", None)
    assert parts[0] is not None
    return _measurement(named, lines, options).noted(parts[0][1])


def _columns(values: Array) -> tuple[dict[str, Array], str] | None:
    """Return the columns by their roles, and a note; None if they are of neither program."""
    whole = np.append(np.all((values % 1 == 0) & (values >= 0), axis=0), False)
    n_whole, width = int(whole.argmin()), values.shape[1]
    if n_whole >= 2 and np.all(values[:, :2] > _PACKED) and n_whole < width <= 6:
        unpacked = [part for pair in values[:, :2].T for part in np.divmod(pair, _PACKED)]
        named = dict(zip("abmn", unpacked, strict=True)) | {"resistance": values[:, 2]}
        named |= {"phase": 1e-3 * values[:, 3]} if width > 3 else {}
        return named, "read as CRTomo's format, in Ω and mrad"
    if n_whole < 5 or width < 6 or np.any(np.diff(values[:, 0]) <= 0):
        return None
    note, first = "read as a protocol file of R2 or ResIPy, in Ω", 5
    electrodes = values[:, 1:5].T
    if n_whole >= 9 and width > 9:  # each electrode has a string, and a number on that
        strings, along, first = values[:, 1:9:2].T, values[:, 2:9:2].T, 9
        names, which = np.unique(strings, return_inverse=True)
        lengths = [along[strings == name].max() for name in names]
        electrodes = along + np.cumsum([0, *lengths])[which.reshape(along.shape)]
        note += ", with the strings of electrodes one after another" * (len(names) > 1)
    note += "; the columns after the resistance were left out" * (width > first + 1)
    return dict(zip("abmn", electrodes, strict=True)) | {"resistance": values[:, first]}, note


def _measurement(named: dict[str, Array], lines: Array, options: Options) -> Measurement:
    remote = np.any([named[name] == 0 for name in "abmn"], axis=0)
    if options.first_electrode is None and remote.any():
        raise ValueError(
            f"Line {lines[remote.argmax()]} has the electrode 0, which in this format is one at "
            "infinity. Give it the number of a real electrode, or first_electrode=0 if they count "
            "from 0."
        )
    first = 1 if options.first_electrode is None else options.first_electrode
    return from_named(named, lines, replace(options, first_electrode=first))
