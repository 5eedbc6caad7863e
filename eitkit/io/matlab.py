"""MATLAB files of any version, and Octave's text files, as dictionaries, lists and arrays."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from scipy.io.matlab import MatlabOpaque

from eitkit.common.locks import warnings_ignored
from eitkit.io import files, octave
from eitkit.io.formats import format_of

_KIND = "a MATLAB file"
_COMPRESSED = 15  # the type of such an element


def load(path: Path) -> dict[str, Any]:
    """Return the variables. Structures become dictionaries, and arrays of them lists."""
    kind = format_of(path)
    if kind == "octave":
        files.require_within(path.stat().st_size, files.MAX_TEXT)
        with files.parsing("a text file of Octave"):
            return octave.load(files.text(path))
    if kind != "mat":
        raise ValueError("It is no MATLAB file with named variables. Save it with `save -v7`.")
    with open(path, "rb") as file:
        is_hdf5 = b"\x89HDF" in (start := file.read(516))[:4] + start[512:]
    if is_hdf5:
        return _load_hdf5(path)
    files.require_within(_unpacked_size(path, start), files.MAX_BINARY)
    with files.parsing(_KIND), warnings_ignored():
        variables = loadmat(path, simplify_cells=True)
    # An object, such as a MATLAB string, has no name here and holds no numbers that can be read.
    return {
        name: value
        for name, value in variables.items()
        if not name.startswith("__") and not isinstance(value, MatlabOpaque) and name != "None"
    }


def _unpacked_size(path: Path, start: bytes) -> int:
    """Return the bytes of all variables, which each states at its own start.

    SciPy's `whosmat` would give their shapes, but it fails on a file with an object.
    """
    if start[126:128] not in (b"IM", b"MI"):  # version 4 is not compressed
        return path.stat().st_size
    tag, total = struct.Struct("<II" if start[126:128] == b"IM" else ">II"), 0
    with files.parsing(_KIND), open(path, "rb") as file:
        file.seek(128)
        while len(head := file.read(tag.size)) == tag.size:
            kind, length = tag.unpack(head)
            end = file.tell() + length
            if kind == _COMPRESSED:
                length = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1]
            total += length
            file.seek(end)
    return total


def _load_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    sizes: list[int] = []
    with files.parsing(_KIND), h5py.File(path, "r") as file:
        file.visititems(lambda name, node: sizes.append(getattr(node, "nbytes", 0)))
    files.require_within(sum(sizes), files.MAX_BINARY)
    with files.parsing(_KIND), h5py.File(path, "r") as file:
        return {name: _converted(node) for name, node in file.items() if name[0] != "#"}


def _converted(node: Any) -> Any:
    if "MATLAB_sparse" in node.attrs:
        starts = node["jc"][()].astype(int)
        entries = (
            (node["data"][()], node["ir"][()].astype(int), starts)
            if "data" in node
            else ([], [], starts)
        )
        return sparse.csc_array(entries, (int(node.attrs["MATLAB_sparse"]), len(starts) - 1))
    if hasattr(node, "items"):
        fields = {name: _converted(child) for name, child in node.items()}
        # An array of structures is stored field by field, as references without a class.
        if fields and all(
            isinstance(v, list) and "MATLAB_class" not in node[k].attrs for k, v in fields.items()
        ):
            return [
                dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)
            ]
        return fields
    if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:
        return np.empty(0)
    array = np.asarray(node[()]).T
    if array.dtype.kind == "O":
        return [_converted(node.file[reference]) for reference in array.ravel()]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, array.ravel()))
    return (array["real"] + 1j * array["imag"] if array.dtype.names else array).squeeze()


def flattened(variables: dict[str, Any]) -> dict[str, Any]:
    """Return the arrays of nested structures by their dotted names."""
    arrays: dict[str, Any] = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            arrays |= {f"{name}.{inner}": array for inner, array in flattened(value).items()}
        elif isinstance(value, np.ndarray | float | int | complex):
            arrays[name] = np.asarray(value)
    return arrays
