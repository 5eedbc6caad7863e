"""Volumes of voxels: labels from NIfTI and INR files, and images as NIfTI."""

import gzip
import re
from pathlib import Path
from typing import Any

import numpy as np

from eit_meshes import Mesh, from_labels
from eit_meshes.mesh import Scan
from eit_meshes.voxels import require_few_voxels
from eitkit.common.arrays import Array
from eitkit.io import files

_NIFTI, _INR = (".nii", ".nii.gz"), (".inr", ".inr.gz")
_BLOCK, _MOST_BLOCKS = 256, 64  # an INR header is a whole number of blocks
_VOXELS_ACROSS = 96  # of an image whose mesh came from no scan
_VOXELS_AT_ONCE = 500_000


def is_volume(path: files.PathLike) -> bool:
    """Return whether a file's name is that of a NIfTI or INR volume."""
    return str(path).lower().endswith(_NIFTI + _INR)


def is_nifti(path: files.PathLike) -> bool:
    """Return whether a file's name is that of a NIfTI volume."""
    return str(path).lower().endswith(_NIFTI)


def meshed(path: Path, scale: float, size: float | None, names: dict[Any, str] | None) -> Mesh:
    """Return the mesh of a file's labels, in its own coordinates times the scale."""
    labels, affine = _nifti(path) if is_nifti(path) else _inr(path)
    # The keys of a table in a set-up file are text.
    titles = {int(k) if str(k).isdecimal() else k: name for k, name in (names or {}).items()}
    mesh = from_labels(labels, np.diag([scale, scale, scale, 1]) @ affine, size, titles)
    return mesh.replace(scan=Scan(affine, labels.shape, scale))


def write_nifti(path: files.PathLike, mesh: Mesh, values: Array) -> None:
    """Write values per cell or node as voxels, with 0 outside the body.

    The voxels are those of the mesh's scan. Without one they span the body, in millimetres.
    """
    if mesh.dim != 3:
        raise ValueError("NIfTI is for 3D images. Save a 2D one as .npz, .vtu or .png.")
    nibabel, scan = _nibabel(), mesh.scan or _scan_over(mesh)
    to_metres = scan.scale * scan.affine[:3]
    frames = np.atleast_2d(values)
    basis = mesh.basis_of(frames[0])
    kind = np.complex64 if np.iscomplexobj(frames) else np.float32
    volume = np.zeros((*scan.shape, len(frames)), kind)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    voxels = volume.reshape(-1, len(frames))
    for start in range(0, len(voxels), _VOXELS_AT_ONCE):
        numbers = np.arange(start, min(start + _VOXELS_AT_ONCE, len(voxels)))
        places = np.column_stack(np.unravel_index(numbers, scan.shape)) @ to_metres[:, :3].T
        places += to_metres[:, 3]
        if (near := ((places >= low) & (places <= high)).all(axis=1)).any():
            matrix, inside = mesh.sampler(places[near], basis)
            voxels[numbers[near]] = inside[:, None] * (matrix @ frames.T)
    image = nibabel.Nifti1Image(volume if np.ndim(values) > 1 else volume[..., 0], scan.affine)
    if scan.scale == 1e-3:
        image.header.set_xyzt_units("mm")
    content = image.to_bytes()
    with files.atomic(path) as temporary:
        packed = str(path).lower().endswith(".gz")
        temporary.write_bytes(gzip.compress(content, 3, mtime=0) if packed else content)


def _scan_over(mesh: Mesh) -> Scan:
    low, extent = 1e3 * mesh.points.min(axis=0), 1e3 * np.ptp(mesh.points, axis=0)
    step = extent.max() / _VOXELS_ACROSS
    affine = np.diag([step, step, step, 1])
    affine[:3, 3] = low + step / 2
    return Scan(affine, tuple(np.ceil(extent / step - 1e-6).astype(int).tolist()), 1e-3)


def _nifti(path: Path) -> tuple[Array, Array]:
    nibabel = _nibabel()
    try:
        image = nibabel.load(path)
    except Exception:
        raise ValueError("It is no NIfTI volume, or is damaged. Save it again.") from None
    shape = image.shape[:3] if set(image.shape[3:]) <= {1} else image.shape
    require_few_voxels(shape)
    with files.parsing("a NIfTI volume"):
        return np.asanyarray(image.dataobj).reshape(shape), image.affine


def _inr(path: Path) -> tuple[Array, Array]:
    """Return the voxels of an INRIMAGE-4 file, and their affine map."""
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rb") as file:
        with files.parsing("an INR volume"):
            start = file.read(_BLOCK * _MOST_BLOCKS)
        if not start.startswith(b"#INRIMAGE-4#{") or (end := start.find(b"##}")) < 0:
            raise ValueError("It is no INR volume: its header must begin with #INRIMAGE-4#{.")
        header = dict(re.findall(r"(?m)^(\w+)=(.*?)\s*$", start[:end].decode("latin-1")))
        with files.parsing("an INR volume"):
            shape = tuple(int(header[f"{axis}DIM"]) for axis in "XYZ")
            shape += (int(header["VDIM"]),) if header.get("VDIM", "1") != "1" else ()
            kind = {"unsigned fixed": "u", "signed fixed": "i", "float": "f"}[header["TYPE"]]
            order = ">" if header.get("CPU") in ("sun", "sgi") else "<"
            dtype = np.dtype(f"{order}{kind}{int(header['PIXSIZE'].split()[0]) // 8}")
            affine = np.diag([*(float(header.get(f"V{axis}", 1)) for axis in "XYZ"), 1])
            affine[:3, 3] = [float(header.get(f"T{axis}", 0)) for axis in "XYZ"]
        require_few_voxels(shape)
        with files.parsing("an INR volume"):
            file.seek(start.index(b"\n", end) + 1)
            content = file.read(int(np.prod(shape)) * dtype.itemsize)
            return np.frombuffer(content, dtype).reshape(shape, order="F"), affine


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError:
        raise ImportError("NIfTI files need nibabel. Run `pip install eitkit[nifti]`.") from None
    return nibabel
