"""One reader for every kind of measurement file."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eitkit.io import cells, files, logs, matlab, resistivity, tables
from eitkit.io.columns import column
from eitkit.io.devices import draeger, goettingen, images, kuopio, sciospec, sentec, sheffield
from eitkit.io.formats import first_bytes, format_of
from eitkit.io.layouts import FrameCriterion, arranged
from eitkit.io.measurement import Measurement
from eitkit.io.tables import Options

_LIMITS = dict.fromkeys([".npy", ".get", ".eit", ".bin", ".zri"], np.inf)
_LIMITS |= dict.fromkeys([".npz", ".mat"], files.MAX_BINARY)
_RATE_NAMES = ("fr", "fps", "framerate")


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
    drive_voltages: str | None = None,
    screen: bool = True,
    reference: str | None = None,
) -> Measurement:
    """Read a table (text or .xlsx), a .npy, .npz or .mat file, or an instrument's recording.

    Those are the .eit files of Sciospec, Dräger and Sentec, Goe-MF II .get and Sheffield .RAW.
    A table may also be in the format of pyGIMLi, R2, ResIPy or CRTomo.
    A folder of Sciospec files is one recording. Bare numbers may have their frames in rows, in
    columns or otherwise: the arrangement that fits a usual protocol is taken. The options are
    needed only where the file is ambiguous, and the error then names them.

    Args:
        columns: A heading for each column, such as "A", "voltage (mV)" or "ignore".
        variable: The array or the sheet that holds the readings.
        decimal: "." or ",".
        first_electrode: Whether the file counts electrodes from 0 or from 1.
        n_electrodes: How many there are, if the file does not use the last.
        frequency: In Hz, where the file has several; by default the lowest.
        skip: How many leading rows of numbers are not readings.
        drive_voltages: The array that holds the voltage across each drive pair.
        screen: With False, an electrode number that looks mistyped is not refused, nor a recording
            that fails reciprocity.
        reference: The array or the sheet that holds a reference, if the same file has one.

    Returns:
        A `Measurement`, with the readings in V or A, and the protocol if the file states it.

    Raises:
        ValueError: With the file, the line and the cause.

    Example:
        >>> import pathlib, tempfile
        >>> import eitkit as ek
        >>> rows = ["A,B,M,N,voltage (mV)", "1,2,3,4,-52.5", "2,3,4,1,-48.0"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "tank.csv")
        ...     _ = path.write_text(chr(10).join(rows))
        ...     measurement = ek.io.read(path)
        >>> measurement.readings
        array([-0.0525, -0.048 ])
        >>> measurement.protocol.abmn[0].tolist()  # counted from 0
        [0, 1, 2, 3]
    """
    options = Options(
        columns,
        variable,
        decimal,
        first_electrode,
        n_electrodes,
        frequency,
        skip,
        drive_voltages,
        screen,
        reference,
    )
    return read_with(path, options, FrameCriterion)


def read_with(
    path: files.PathLike, options: Options, judge: Callable[[], FrameCriterion]
) -> Measurement:
    """Do what `read` does. `judge` is called for bare numbers, to find how they are arranged."""
    if (
        options.decimal not in (None, ".", ",")
        or options.first_electrode not in (None, 0, 1)
        or options.skip < 0
    ):
        raise ValueError('decimal must be "." or ",", first_electrode 0 or 1, and skip at least 0.')
    if options.reference is not None:
        return _with_reference(path, options, judge)
    if Path(path).is_dir():
        return sciospec.read_folder(Path(path), options.frequency)
    with files.reading(path, _LIMITS.get(Path(path).suffix.lower(), files.MAX_TEXT)) as file:
        found = _read(file, options)
        if options.drive_voltages is not None and found.drive_voltages is None:
            raise ValueError("It has no named arrays, so drive_voltages can name none. Drop it.")
    if found.protocol or found.reference is not None:
        return found
    made = judge()  # an error in a set-up is none of this file
    with files.about(path):
        return _arranged(found, made)


def _with_reference(
    path: files.PathLike, options: Options, judge: Callable[[], FrameCriterion]
) -> Measurement:
    """Read the readings and their reference from two arrays or sheets of one file."""
    found = read_with(path, replace(options, reference=None), judge)
    with files.about(path):
        if Path(path).is_dir() or format_of(Path(path)) not in ("npz", "mat", "octave", "xlsx"):
            raise ValueError("It has no named arrays, so reference can name none. Drop it.")
    other = replace(options, variable=options.reference, reference=None, drive_voltages=None)
    before = read_with(path, other, judge).readings
    if before.shape != found.readings.shape[-1:]:
        raise ValueError(
            f"{path}: The reference {options.reference!r} has the shape {before.shape}. It must be "
            f"one frame of {found.readings.shape[-1]} readings."
        )
    return replace(found, reference=before)


def _read(file: Path, options: Options) -> Measurement:
    suffix = file.suffix.lower()
    if suffix == ".get":  # its first bytes are readings, and could look like any format's mark
        return goettingen.read(file)
    if suffix == ".raw" and not files.is_text(first_bytes(file)):
        return sheffield.read(file)
    if suffix in (".bin", ".zri") and b"\0" in first_bytes(file) and format_of(file) == "text":
        images.refuse(file, binary=True)  # an image that is mostly zeros passes for text
    match format_of(file):
        case "npy":
            with files.plain_numpy("a NumPy file"):
                array = np.load(file, mmap_mode="r", allow_pickle=False).view()
            return tables.from_array(array if array.nbytes > 1e7 else np.array(array), options)
        case "npz":
            return _from_variables(files.npz(file), options)
        case "mat" | "octave":
            return _from_variables(matlab.load(file), options)
        case "xlsx":
            return tables.from_rows(cells.sheet_rows(file, options.variable), options)
        case "gmsh":
            raise ValueError("It is a mesh. Name it as file under [mesh] in a set-up file.")
        case "draeger":
            return draeger.read(file, options.screen)
        case "binary":
            if suffix == ".eit" and first_bytes(file)[:4] in sentec.MARKS:
                return sentec.read(file, options.screen)
            images.refuse(file, binary=True)
            raise ValueError(
                "It is neither text nor in a format that is read. Export the readings as CSV, .mat "
                "or .npy."
            )
    images.refuse(file, binary=False)
    files.require_within(file.stat().st_size, files.MAX_TEXT)
    if suffix == ".eit":
        return sciospec.read_frame(files.text(file), options.frequency)
    return _from_text(files.text(file), options)


def _from_text(content: str, options: Options) -> Measurement:
    """Read a table; failing that, numbers with labels before them."""
    unaided = options.columns is None and not options.skip
    if unaided and (found := resistivity.read(content, options)) is not None:
        return found
    try:
        return tables.from_rows(cells.text_rows(content, options.decimal), options)
    except ValueError:
        if (log := logs.labelled_rows(content, options.decimal)) is None:
            raise
    notes = ["the labels before the numbers were left out", *tables.on_cut_frames(log.n_cut)]
    return tables.from_array(log.rows, options).noted(*notes)


def _arranged(found: Measurement, judge: FrameCriterion) -> Measurement:
    """Return bare readings with a frame in each row."""
    table = np.atleast_2d(found.readings)
    if not tables.has_electrode_columns(table) and (layout := arranged(table, judge)) is not None:
        frames, words = layout
        found = replace(found, readings=frames[0] if len(frames) == 1 else frames)
        return found.noted(words) if words else found
    if len(table) > 1 and (table.shape[1] < tables.FEWEST or tables.has_electrode_columns(table)):
        raise ValueError(
            f"It has {table.shape[1]} columns, and no header says which holds the voltage. Add "
            'one, or give `columns`, such as ["A", "B", "M", "N", "voltage (mV)", "current (mA)"].'
        )
    return found


def _from_variables(variables: dict[str, Any], options: Options) -> Measurement:
    if options.variable is None and (known := kuopio.read(variables)):
        return known
    if {"format_version", "conductivity"} <= set(variables):
        raise ValueError("It is a result, and holds no readings. Open it with Image.load.")
    arrays = {
        name: value
        for name, value in matlab.flattened(variables).items()
        if value.dtype.kind in "iufc" and value.size
    }
    labelled = [name for name in arrays if column(name).role == "drive voltage"]
    if (name := options.drive_voltages or next(iter(labelled), None)) is None:
        return replace(_from_arrays(arrays, options), frame_rate=_frame_rate(arrays))
    if name not in arrays:
        raise ValueError(f"It has no array {name!r}, only {sorted(arrays)}.")
    voltages = np.abs(arrays.pop(name)).squeeze()
    found = _from_arrays(arrays, options)
    return replace(found, drive_voltages=np.atleast_1d(voltages), frame_rate=_frame_rate(arrays))


def _frame_rate(arrays: dict[str, Any]) -> float | None:
    """Return the positive number whose name says that it is the frame rate."""
    for name, value in arrays.items():
        if name.rpartition(".")[2].lower().replace("_", "") in _RATE_NAMES and value.size == 1:
            return float(value.item().real) if 0 < value.item().real < np.inf else None
    return None


def _from_arrays(arrays: dict[str, Any], options: Options) -> Measurement:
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
