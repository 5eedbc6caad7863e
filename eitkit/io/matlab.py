"""MATLAB files of any version, as nested dictionaries, lists and arrays."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from eitkit.common.locks import warnings_ignored
from eitkit.io import files

_KIND = "a MATLAB file"


def load(path: Path) -> dict[str, Any]:
    """The variables. Structures become dictionaries, and arrays of them lists."""
    with open(path, "rb") as file:
        is_hdf5 = b"\x89HDF" in (start := file.read(516))[:4] + start[512:]
    if is_hdf5:
        return _load_hdf5(path)
    with files.parsing(_KIND), warnings_ignored():
        size = sum(
            8.0 * np.prod(shape, dtype=float)
            for _, shape, kind in whosmat(path)
            if kind != "sparse"
        )
    files.require_within(size, files.MAX_BINARY)
    with files.parsing(_KIND), warnings_ignored():
        return {k: v for k, v in loadmat(path, simplify_cells=True).items() if k[:2] != "__"}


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
    if node.attrs.get("MATLAB_empty"):
        return np.empty(0)
    array = np.asarray(node[()]).T
    if array.dtype.kind == "O":
        return [_converted(node.file[reference]) for reference in array.ravel()]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, array.ravel()))
    return (array["real"] + 1j * array["imag"] if array.dtype.names else array).squeeze()
