"""Coordinates in a text file, such as those of electrodes or of an outline."""

import re

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io import cells, files

_MOST_BYTES = 10_000_000


def read_positions(path: files.PathLike, *, scale: float = 1.0) -> Array:
    """Read a row of two or three coordinates for each point, and return them as (n, dim).

    A header, comments, and a column of names or of running numbers are skipped.

    Args:
        scale: Metres per unit of the file.
    """
    with files.reading(path, _MOST_BYTES) as file:
        rows = [row for row in cells.text_rows(files.text(file)) if row.numeric]
        if len(rows) > 1 and sum(map(bool, rows[0].cells)) == 1:  # a count
            rows = rows[1:]
        columns = [
            k
            for k in range(max((len(row.cells) for row in rows), default=0))
            if any(re.match(r"[-+]?[.,]?\d", cell) for row in rows for cell in row.cells[k : k + 1])
        ]
        values = cells.numbers(rows, columns, None).reshape(len(rows), len(columns))
        if len(columns) > 2 and values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1):
            values = values[:, 1:] if len(rows) > 2 else values
        if values.shape[1] not in (2, 3):
            raise ValueError(
                f"It has {values.shape[1]} columns of numbers. Give each point's x, y and in 3D z."
            )
        if (lacking := np.flatnonzero(~np.isfinite(values).all(axis=1))).size:
            raise ValueError(f"Line {rows[lacking[0]].line} lacks a coordinate. Complete it.")
        return scale * values
