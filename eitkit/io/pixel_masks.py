"""A region of an image, as a table of its pixels."""

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io import cells, files
from eitkit.io.formats import format_of

_LARGEST = 10_000_000  # bytes


def read_mask(path: files.PathLike) -> Array:
    """Return the numbers in a .npy file, a workbook or a text table, without any titles."""
    with files.reading(path, _LARGEST) as file:
        if (kind := format_of(file)) == "npy":
            with files.plain_numpy("a NumPy file"):
                return np.load(file, allow_pickle=False)
        if kind not in ("text", "xlsx"):
            raise ValueError("A region must be a .npy file or a table, with 1 in its pixels.")
        rows = cells.sheet_rows(file, None) if kind == "xlsx" else cells.text_rows(files.text(file))
        widths = [
            max(k for k, cell in enumerate(row.cells, 1) if cell) for row in rows if row.numeric
        ]
        if not widths:
            raise ValueError("It holds no rows of numbers. Write 1 in the region, and 0 elsewhere.")
        data = [row for row in rows if row.numeric and 2 * sum(map(bool, row.cells)) > max(widths)]
        return cells.numbers(data, list(range(max(widths))), None)
