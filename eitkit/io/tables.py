"""From rows of cells to a measurement."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eit_protocols.patterns import MAX_ELECTRODES
from eitkit.common.arrays import Array
from eitkit.io.cells import Row, numbers
from eitkit.io.columns import Column, column, unit_of
from eitkit.io.layouts import SMALLEST_FRAME
from eitkit.io.measurement import Measurement, abmn_protocol
from eitkit.io.typos import mistyped
from eitkit.screening.conventions import OVERRULE

_VALUES = ("voltage", "magnitude", "resistance")
_SAMPLED_ROWS = 500
FEWEST = 9  # readings in a frame; narrower tables are columns of quantities, or of frames


@dataclass(frozen=True)
class Options:
    """The arguments of `read` that say how to understand a file."""

    columns: list[str] | None = None
    variable: str | None = None
    decimal: str | None = None
    first_electrode: int | None = None
    n_electrodes: int | None = None
    frequency: float | None = None
    skip: int = 0
    drive_voltages: str | None = None
    screen: bool = True
    reference: str | None = None


def from_rows(rows: list[Row], options: Options) -> Measurement:
    """Find the header and the data among the rows, and read them."""
    header, data = _parts(rows)
    # A row of a few numbers above the data passes for a title, but is among those to skip.
    above = [row for row in rows if data and row.line < data[0].line and row not in header]
    data = data[max(options.skip - sum(row.numeric for row in above), 0) :]
    data, notes = _without_repeat(rows, data)
    data, n_cut = (data, 0) if header else _without_cut_frames(data)
    notes += on_cut_frames(n_cut)
    if not data:
        raise ValueError("It holds no rows of numbers. Check that this is the measurement file.")
    used = np.flatnonzero([any(cells) for cells in _by_column([*header, *data])]).tolist()
    _require_even(data, header)
    headings = [" ".join(row.cells[c] for row in header if c < len(row.cells)) for c in used]
    if options.columns is not None:
        headings = _stated(options.columns, len(used))
    columns = [column(heading) for heading in headings]
    if any(c.role in _VALUES for c in columns) and not _is_wide(columns):
        kept = [k for k, c in enumerate(columns) if c.role not in ("", "ignore")]
        if left := [repr(h) for h, c in zip(headings, columns, strict=True) if not c.role and h]:
            notes.append(f"the columns {', '.join(left)} were left out")
    else:
        # An unnamed first column among named ones is a data frame's index.
        index = len(used) > 1 and not headings[0] and all(headings[1:])
        kept = [k for k, c in enumerate(columns) if c.role not in ("ignore", "frame")][index:]
    if not kept:
        raise ValueError("No column holds readings. Name one voltage, or give `columns`.")
    values = numbers(data, [used[k] for k in kept], options.decimal)
    lines = np.array([row.line for row in data])
    return _interpreted(values, [columns[k] for k in kept], lines, options).noted(*notes)


def from_array(array: Array, options: Options) -> Measurement:
    """Read an array as a table without a header."""
    if array.dtype.kind not in "iufc" or not array.size or array.squeeze().ndim > 2:
        raise ValueError(
            f"It holds {array.dtype.name} of shape {array.shape}. Save numbers: one vector, one "
            "frame per row, or the columns A, B, M, N and voltage."
        )
    table = array.reshape(-1, 1) if array.squeeze().ndim < 2 else array.squeeze()
    table = table[options.skip :]
    names = (
        [""] * table.shape[1]
        if options.columns is None
        else _stated(options.columns, table.shape[1])
    )
    return _interpreted(table, [column(n) for n in names], np.arange(len(table)) + 1, options)


def from_named(named: dict[str, Array], lines: Array, options: Options) -> Measurement:
    """Read columns in SI units by their roles."""
    notes: list[str] = []
    frequency = None
    if "frequency" in named:
        frequency = pick_frequency(named["frequency"], options.frequency, notes)
        chosen = named["frequency"] == frequency
        named, lines = {role: values[chosen] for role, values in named.items()}, lines[chosen]
    role = next(role for role in _VALUES if role in named)
    readings, reference, current = named[role], named.get("reference"), None
    if "phase" in named and (role != "voltage" or "imaginary" not in named):
        readings = readings * np.exp(1j * named["phase"])
    elif "imaginary" in named:
        readings = readings + 1j * named["imaginary"]
    if reference is not None and "reference imaginary" in named:
        reference = reference + 1j * named["reference imaginary"]
    if role == "resistance":
        current = 1.0
    elif "current" in named:
        amperes = np.where(
            np.isnan(readings) & ~(abs(named["current"]) > 0), 1, named["current"].real
        )
        _require(abs(amperes) > 0, lines, "has no current. Give one, or write NaN for its reading")
        current = (
            float(np.median(abs(amperes[~np.isnan(readings)])))
            if np.isfinite(readings).any()
            else 1.0
        )
        readings = readings * (current / amperes)
        reference = None if reference is None else reference * (current / amperes)

    given = [name for name in "abmn" if name in named]
    if 0 < len(given) < 4:
        raise ValueError(f"It has the electrode columns {given}. Name all of A, B, M and N.")
    order = _frames(named.get("frame"), lines)
    protocol, first, drive_voltages = None, None, None
    if given:
        rows = np.column_stack([named[name].real for name in given])
        whole = ((rows == np.round(rows)) & (rows >= 0)).all(axis=1)
        _require(whole, lines, "needs a whole number, 0 or more, for each of A, B, M and N")
        apart = (rows[:, 0] != rows[:, 1]) & (rows[:, 2] != rows[:, 3])
        _require(apart, lines, "has A = B or M = N. Correct it, or leave it out")
        alike = (rows[order] == rows[order[0]]).all(axis=2).ravel()
        _require(alike, lines[order].ravel(), "differs in its electrodes from the first frame")
        if options.screen:
            _refuse_typo(rows[order[0]], lines[order[0]])
        protocol, first = abmn_protocol(
            rows[order[0]], current, options.first_electrode, options.n_electrodes
        )
        notes.append(f"electrodes count from {first}")
    if "drive voltage" in named:
        if protocol is None:
            raise ValueError("Its drive voltages need the columns A, B, M and N. Add those.")
        leading = np.unique(protocol.patterns, return_index=True)[1]
        amplitudes = np.abs(named["current"]) if "current" in named else 1
        drive_voltages = (np.abs(named["drive voltage"]) / amplitudes)[order[:, leading]].squeeze()
    order = order[0] if len(order) == 1 else order
    unsigned = role == "magnitude" and not np.iscomplexobj(readings) and not np.any(readings < 0)
    reference = None if reference is None else reference[np.atleast_2d(order)[0]]
    found = Measurement(readings[order], protocol, current, reference, unsigned, tuple(notes))
    return replace(found, first_electrode=first, drive_voltages=drive_voltages, frequency=frequency)


def has_electrode_columns(table: Array) -> bool:
    """Return whether four of the first columns are electrodes' numbers, and so no readings."""
    return _first_electrode_column(table) is not None


def on_cut_frames(count: int) -> list[str]:
    """Return a note if so many frames were cut off by the start or the end of a log."""
    frames = "1 frame is" if count == 1 else f"{count} frames are"
    return [f"{frames} cut off by the start or the end of the file, and left out"] * bool(count)


def _first_electrode_column(table: Array) -> int | None:
    """Return where A, B, M and N start: at 0, or at 1 after an index. None if they are not there.

    They are small whole numbers that differ within a pair, and the column after them is not.
    """
    sample = np.array(table[:_SAMPLED_ROWS, :6].real)
    small = np.all((sample % 1 == 0) & (sample >= 0) & (sample <= MAX_ELECTRODES), axis=0)
    for first in (1, 0) if len(sample) >= FEWEST else ():
        if small[first : first + 5].tolist() == [True] * 4 + [False]:
            a, b, m, n = sample[:, first : first + 4].T
            counts = not first or np.all(np.diff(sample[:, 0]) > 0)
            if counts and np.all((a != b) & (m != n)):
                return first
    return None


def _without_cut_frames(data: list[Row]) -> tuple[list[Row], int]:
    """Drop a first or last row that is shorter than the frames between them, and count those."""
    widths = {len(row.cells) for row in data[1:-1]}
    # A row that is too short for a frame is a drive pattern, which must be whole.
    if len(widths) != 1 or (width := widths.pop()) < SMALLEST_FRAME:
        return data, 0
    first, last = (len(row.cells) < width - 1 for row in (data[0], data[-1]))
    return data[first : len(data) - last], first + last


def _refuse_typo(rows: Array, lines: Array) -> None:
    if (typo := mistyped(rows)) is not None:
        row, place, fitting = typo
        asked = "" if fitting is None else f", which asks for {fitting}"
        raise ValueError(
            f"Line {lines[row]} has the electrode {'ABMN'[place]} = {rows[row, place]:.0f}. That "
            f"breaks the pattern of all other lines{asked}. Correct line {lines[row]}. {OVERRULE}"
        )


def pick_frequency(frequencies: Any, wanted: float | None, notes: list[str]) -> float:
    """Return the file's frequency within 1 % of the wanted one; by default its lowest."""
    known = np.unique(frequencies)
    nearest = known[np.abs(known - (wanted or 0)).argmin()]
    listed = ", ".join(f"{f:g}" for f in known[:20])
    if wanted is not None and not abs(nearest - wanted) <= 0.01 * wanted:
        raise ValueError(f"It has no readings at {wanted:g} Hz. Give one of {listed} as frequency.")
    if len(known) > 1:
        notes.append(f"{nearest:g} Hz was read, of {listed}; `frequency` picks another")
    return float(nearest)


def _interpreted(
    values: Array, columns: list[Column], lines: Array, options: Options
) -> Measurement:
    width, roles = len(columns), [c.role for c in columns]
    if _is_wide(columns) or (len(values) == 1 and not any(roles)):
        factors = np.array([c._replace(role="").factor for c in columns])
        frames = values if np.all(factors == 1) else values * factors
        return Measurement(frames[0] if len(frames) == 1 else frames)
    if not set(roles) & set(_VALUES):
        electrodes = width == 5 and np.mean(values[:, :4] == np.round(values[:, :4])) > 0.9
        electrodes &= roles[:4] in (list("abmn"), [""] * 4)
        indexed = width == 6 and not any(roles) and _first_electrode_column(values) == 1
        if width == 1 or electrodes or indexed:
            names = ["ignore", "a", "b", "m", "n", "voltage"][-width:]
            columns = [c._replace(role=name) for c, name in zip(columns, names, strict=True)]
        else:  # `layouts` may yet find frames in it
            return Measurement(values)
    if twice := [
        role
        for role, n in Counter(c.role for c in columns).items()
        if n > 1 and role not in ("", "ignore")
    ]:
        raise ValueError(f"Several columns hold the {twice[0]}. Keep one, or give `columns`.")
    named = {}
    for k, c in enumerate(columns):
        named[c.role] = values[:, k] * (
            1 if c.role in ("", "ignore", "frame", *"abmn") else c.factor
        )
        if c == Column("phase"):
            if not np.nanmax(np.abs(values[:, k])) > 2 * np.pi and values[:, k].any():
                raise ValueError(
                    'The phase may be in degrees or radians. Head it "phase (deg)" or "phase '
                    '(rad)".'
                )
            named["phase"] = np.radians(named["phase"].real)
    found = from_named(named, lines, options)
    ohms = any(c.role in _VALUES and (unit_of(c.unit) or [""])[0] == "Ω" for c in columns)
    return replace(found, current=1.0) if ohms and found.current is None else found


def _is_wide(columns: list[Column]) -> bool:
    """Return whether each row is a frame."""
    roles = [c.role for c in columns]
    values = sum(role in _VALUES for role in roles)
    return len(roles) >= FEWEST and not {*"abmn"} <= {*roles} and (values == 0 or values >= FEWEST)


def _parts(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Return the header with any row of units under it, and the data."""
    widths = Counter(_width(row) for row in rows[-50:] if row.numeric)
    if not widths:
        return [], []
    width = widths.most_common(1)[0][0]
    first = next(k for k, row in enumerate(rows) if _is_data(row, width))
    above, data = rows[:first], [row for row in rows[first:] if not row.comment]
    filled = [cell for cell in data[0].cells if cell]
    if len(filled) >= FEWEST and filled in (
        [str(k + n) for k in range(len(filled))] for n in (0, 1)
    ):
        return data[:1], data[1:]
    for k in reversed(range(len(above))):
        row = above[k]
        if row.comment and row.cells and row.cells[0].lower().strip(":") in ("vector", "columns"):
            row = row._replace(cells=row.cells[1:])
        if k and _are_units(row) and _is_header(above[k - 1], width):
            continue
        if _is_header(row, width):
            units = [
                r._replace(cells=[f"({c.strip('()[]')})" if unit_of(c) else "" for c in r.cells])
                for r in above[k + 1 : k + 2]
                if _are_units(r)
            ]
            return [row, *units], [r for r in data if r.cells != row.cells]
    return [], data


def _is_data(row: Row, width: int) -> bool:
    """Return whether a row holds data rather than a title.

    A title may hold a number, but fills few cells. A damaged row must not pass for a title.
    """
    if row.comment or 2 * sum(map(bool, row.cells)) <= min(width - 1, 8):
        return False
    if 1 < width < FEWEST and _are_units(row):
        return False
    return row.numeric or (
        _width(row) == width == 1 and bool(re.match(r"[-+]?\d*[.,]\d\S*$", row.cells[0]))
    )


def _is_header(row: Row, width: int) -> bool:
    columns = [column(cell) for cell in row.cells if cell]
    if row.comment:  # free text often holds a word like "voltage"
        return len(columns) == width and all(c.role for c in columns)
    if width == 1:
        return len(columns) == 1 and bool(columns[0].role or unit_of(columns[0].unit))
    return sum(bool(c.role) for c in columns) > 2 or len(columns) >= max(width - 1, 2)


def _are_units(row: Row) -> bool:
    return not row.comment and all(unit_of(cell) or cell in ("", "-") for cell in row.cells)


def _width(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row.cells) if cell), default=0)


def _by_column(rows: list[Row]) -> list[list[str]]:
    """Return each column's cells. An empty column within a frame is a missing reading."""
    width = max(map(_width, rows))
    columns = [[row.cells[c] for row in rows if c < len(row.cells)] for c in range(width)]
    start = next(c for c, cells in enumerate(columns) if any(cells))
    return [
        ["-"] if c >= start and width - start >= FEWEST else cells
        for c, cells in enumerate(columns)
    ]


def _require_even(data: list[Row], header: list[Row]) -> None:
    usual = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    most = len(header[0].cells) if header else usual
    for row in data:
        if _width(row) > most or len(row.cells) < min(usual, _width(data[0])):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells, where {most} are expected. Complete "
                "it, or start it with # to leave it out."
            )


def _without_repeat(rows: list[Row], data: list[Row]) -> tuple[list[Row], list[str]]:
    """Drop a repeated last row.

    Some instruments write it twice, and state the true number of rows in a comment.
    """
    stated = [
        r.cells[1] for r in rows[:50] if r.comment and r.cells[:1] == ["Length"] and r.cells[1:]
    ]
    if stated == [str(len(data) - 1)] and len(data) > 1 and data[-1].cells == data[-2].cells:
        return data[:-1], ["the last row repeats the one before it and was left out"]
    return data, []


def _stated(columns: list[str], width: int) -> list[str]:
    if len(columns) != width:
        raise ValueError(f"It has {width} columns, and `columns` names {len(columns)}. Name each.")
    if unknown := [name for name in columns if not column(name).role]:
        raise ValueError(
            f"{unknown[0]!r} in `columns` is not one of A, B, M, N, voltage, imaginary, magnitude, "
            "phase, current, resistance, drive voltage, reference, reference imaginary, frame, "
            "frequency, ignore."
        )
    return list(columns)


def _frames(frame: Array | None, lines: Array) -> Array:
    """Return (n_frames, n_readings) the row of each reading."""
    if frame is None:
        return np.arange(len(lines))[None]
    _require(~np.isnan(frame), lines, "has no frame number")
    counts = np.unique(frame, return_counts=True)[1]
    if np.ptp(counts):
        raise ValueError(
            f"Its frames have {counts.min()} to {counts.max()} rows. Give each the same, with "
            "NaN for a missing reading."
        )
    return np.argsort(frame, kind="stable").reshape(len(counts), -1)


def _require(good: Array, lines: Array, complaint: str) -> None:
    if not good.all():
        raise ValueError(f"Line {lines[good.argmin()]} {complaint}.")
