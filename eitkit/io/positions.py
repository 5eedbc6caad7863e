"""Coordinates in a text file, such as those of electrodes or of an outline."""

import re

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io import cells, files

_MOST_BYTES = 10_000_000
_SUMMARY = r"(?i)total|sum|mean|average"


def read_positions(path: files.PathLike, *, scale: float = 1.0) -> Array:
    """Read a row of two or three coordinates for each point, and return them as (n, dim).

    A header, comments, and a column of names or of running numbers are skipped. If the header
    names x, y and z, their columns may be in any order.

    Args:
        scale: Metres per unit of the file.
    """
    with files.reading(path, _MOST_BYTES) as file:
        rows = cells.text_rows(files.text(file))
        first = next((k for k, row in enumerate(rows) if _is_data(row)), len(rows))
        headers, rows = rows[:first], [row for row in rows[first:] if not row.comment]
        if not rows:
            raise ValueError("It has no row of coordinates. Give each point's x, y and in 3D z.")
        if sums := [row for row in rows if re.fullmatch(_SUMMARY, row.cells[0])]:
            raise ValueError(f"Line {sums[0].line} is no point. Remove it.")
        named = next(filter(None, map(_named_columns, headers[::-1])), None)
        columns = named or [
            k
            for k in range(max(len(row.cells) for row in rows))
            if 2 * sum(_is_number(cell) for row in rows for cell in row.cells[k : k + 1])
            >= len(rows)
        ]
        values = cells.numbers(rows, columns or [0], None)
        counts = values[0, 0] in (0, 1) and len(rows) > 2 and np.all(np.diff(values[:, 0]) == 1)
        if counts and len(columns) > 2 and not named:
            values = values[:, 1:]
        if values.shape[1] not in (2, 3):
            raise ValueError(
                f"It has {values.shape[1]} columns of numbers. Give each point's x, y and in 3D z."
            )
        if (lacking := np.flatnonzero(~np.isfinite(values).all(axis=1))).size:
            raise ValueError(f"Line {rows[lacking[0]].line} lacks a coordinate. Complete it.")
        return scale * values


def _is_number(cell: str) -> bool:
    return bool(re.match(r"[-+(]?[.,]?\d", cell))


def _is_data(row: cells.Row) -> bool:
    """Return whether a row has a number, and is more than a count of the points."""
    return not row.comment and sum(map(bool, row.cells)) > 1 and any(map(_is_number, row.cells))


def _named_columns(header: cells.Row) -> list[int]:
    """Return the columns of x, y and any z; none if the header does not name them."""
    letters = [re.sub(r"[\W_].*", "", cell).lower() for cell in header.cells]
    found = [letters.index(axis) for axis in "xyz" if axis in letters]
    return found if len(found) > 1 and not header.comment else []
