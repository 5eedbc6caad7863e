"""One reader for every kind of measurement file."""

from pathlib import Path
from typing import Any

import numpy as np

from eitkit.io import cells, files, instruments, matlab, tables
from eitkit.io.columns import column
from eitkit.io.measurement import Measurement
from eitkit.io.tables import Options


def read(
    path: files.PathLike,
    *,
    columns: list[str] | None = None,
    variable: str | None = None,
    decimal: str | None = None,
    first_electrode: int | None = None,
    n_electrodes: int | None = None,
    frequency: float | None = None,
    skip: int = 0,
) -> Measurement:
    """Read a table (text or .xlsx), .npy, .npz, .mat, Sciospec .eit or Goe-MF II .get file.

    The options are needed only where the file is ambiguous, and the error then names them.

    Args:
        columns: A heading for each column, such as "A", "voltage (mV)" or "ignore".
        variable: The array or the sheet that holds the readings.
        decimal: "." or ",".
        first_electrode: Whether the file counts electrodes from 0 or from 1.
        n_electrodes: How many there are, if the file does not use the last.
        frequency: In Hz, where the file has several; by default the lowest.
        skip: How many leading rows of numbers are not readings.

    Raises:
        ValueError: With the file, the line and the cause.
    """
    if decimal not in (None, ".", ",") or first_electrode not in (None, 0, 1) or skip < 0:
        raise ValueError('decimal must be "." or ",", first_electrode 0 or 1, and skip at least 0.')
    options = Options(columns, variable, decimal, first_electrode, n_electrodes, frequency, skip)
    suffix = Path(path).suffix.lower()
    limits = {".npy": np.inf, ".get": np.inf, ".npz": files.MAX_BINARY, ".mat": files.MAX_BINARY}
    with files.reading(path, limits.get(suffix, files.MAX_TEXT)) as file:
        match suffix:
            case ".npy":
                with files.parsing("a NumPy file of plain numbers"):
                    array = np.load(file, mmap_mode="r", allow_pickle=False).view()
                return tables.from_array(array if array.nbytes > 1e7 else np.array(array), options)
            case ".npz":
                return _from_variables(files.npz(file), options)
            case ".mat":
                return _from_variables(matlab.load(file), options)
            case ".get":
                return instruments.goettingen(file)
            case ".eit":
                return instruments.sciospec(files.text(file), frequency)
            case ".xlsx" | ".xlsm":
                return tables.from_rows(cells.sheet_rows(file, variable), options)
            case ".xls" | ".ods":
                raise ValueError("This kind of workbook cannot be read. Save it as .xlsx or CSV.")
        return tables.from_rows(cells.text_rows(files.text(file), decimal), options)


def _from_variables(variables: dict[str, Any], options: Options) -> Measurement:
    if options.variable is None and (known := instruments.kuopio(variables)):
        return known
    arrays = {
        name: value
        for name, value in _flattened(variables).items()
        if value.dtype.kind in "iufc" and value.size
    }
    named = {column(name.rpartition(".")[2]): value for name, value in arrays.items()}
    roles = {c.role: value * c.factor if c.unit else value for c, value in named.items() if c.role}
    rows = next((v for k, v in arrays.items() if k.lower().endswith("abmn")), None)
    if options.variable is not None:
        if options.variable not in arrays:
            raise ValueError(f"It has no array {options.variable!r}, only {sorted(arrays)}.")
        values = arrays[options.variable]
    else:
        large = [k for k, v in arrays.items() if v.size > 1 and v is not rows]
        labelled = [k for k in large if column(k.rpartition(".")[2]).role == "voltage"]
        if len(labelled or large) != 1:
            raise ValueError(
                f"Its arrays are {large}. Name the one with the readings by `variable`."
            )
        values = roles["voltage"] if labelled else arrays[large[0]]
    if rows is not None:
        if rows.ndim != 2 or rows.shape[1] != 4:
            raise ValueError(f"Its abmn has shape {rows.shape}. Give it four columns.")
        roles |= dict(zip("abmn", rows.T, strict=True))
    if not set("abmn") <= set(roles):
        return tables.from_array(values, options)
    count = roles["a"].size
    frames = values.reshape(1, -1) if values.size == count else values
    if frames.shape[1:] != (count,):
        raise ValueError(
            f"It has {count} rows A, B, M, N, and readings of shape {values.shape}. Give one per "
            "row."
        )
    wanted = [role for role in (*"abmn", "current") if role in roles]
    long = {role: np.broadcast_to(roles[role].ravel(), frames.shape).ravel() for role in wanted}
    long |= {"voltage": frames.ravel(), "frame": np.repeat(np.arange(len(frames)), count)}
    return tables.from_named(long, np.arange(frames.size) % count + 1, options)


def _flattened(variables: dict[str, Any]) -> dict[str, Any]:
    """Arrays by their dotted names."""
    arrays: dict[str, Any] = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            arrays |= {f"{name}.{inner}": array for inner, array in _flattened(value).items()}
        elif isinstance(value, np.ndarray | float | int | complex):
            arrays[name] = np.asarray(value)
    return arrays
