"""Layered spheres and ellipsoids, and a simple head with the electrodes of EEG."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.carving import carved
from eit_meshes.checks import require_count, require_positive
from eit_meshes.mesh import Mesh
from eit_meshes.placement import with_electrodes
from eit_meshes.simplices import Array

_CELLS_PER_RADIUS = 6
_HEAD = np.array([0.078, 0.098, 0.092])  # the semi-axes of an adult's scalp, in metres
_DEPTHS = {"scalp": 0.0, "skull": 0.006, "CSF": 0.012, "brain": 0.0145}  # where each begins

_TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
_ROWS = ("Fp", "AF", "F", "FC", "C", "CP", "P", "PO", "O")  # from the front, in steps of 10 %
_AT_THE_TEMPLES = {"FC": "FT", "C": "T", "CP": "TP"}


def ellipsoid(
    semi_axes: ArrayLike | Mapping[str, ArrayLike],
    n_electrodes: int = 32,
    electrode_width: float | None = None,
    size: float | None = None,
    *,
    positions: ArrayLike | None = None,
) -> Mesh:
    """Mesh an ellipsoid about the origin, which may have layers, with round electrodes.

    Args:
        semi_axes: Along x, y and z in metres; or those of each layer's outside by its name, from
            the outermost in. The layers are the mesh's regions.
        n_electrodes: So many are spread evenly, along a spiral from the top.
        electrode_width: Their diameter; by default a third of the distance between two. With 0
            they are points.
        size: The length of the cells' edges; by default a sixth of the mean radius.
        positions: (k, 3) directions from the centre, in place of the spiral.
    """
    layers = semi_axes if isinstance(semi_axes, Mapping) else {"": semi_axes}
    for own in layers.values():
        require_positive(semi_axes=own)
    if not layers or any(np.shape(own) != (3,) for own in layers.values()):
        raise ValueError("semi_axes must be three lengths, or three for each layer by its name.")
    axes = np.array(list(layers.values()), float)
    if np.any(np.diff(axes, axis=0) >= 0):
        raise ValueError("Each layer must lie within the one before it. Put the outermost first.")
    if positions is None:
        require_count("n_electrodes", n_electrodes)
    directions = (
        _spiral(n_electrodes) * axes[0] if positions is None else np.array(positions, float)
    )
    if directions.shape[1:] != (3,) or not np.all(np.linalg.norm(directions, axis=1) > 0):
        raise ValueError("positions must be (n_electrodes, 3) directions from the centre.")

    def label_at(points: Array) -> Array:
        return np.count_nonzero(points**2 @ axes.T**-2 < 1, axis=1)

    radius = float(axes[0].prod() ** (1 / 3))
    names = dict(enumerate(layers, 1)) if isinstance(semi_axes, Mapping) else {}
    size = radius / _CELLS_PER_RADIUS if size is None else size
    mesh = carved(label_at, names, np.array([-axes[0], axes[0]]), size)
    if electrode_width is None:
        electrode_width = radius * np.sqrt(4 * np.pi / max(len(directions), 16)) / 3
    places = directions / np.linalg.norm(directions / axes[0], axis=1, keepdims=True)
    return with_electrodes(mesh, places, electrode_width, exact=True)


def sphere(
    radius: float | Mapping[str, float] = 1.0,
    n_electrodes: int = 32,
    electrode_width: float | None = None,
    size: float | None = None,
    *,
    positions: ArrayLike | None = None,
) -> Mesh:
    """Mesh a sphere, which may have layers. The other arguments are those of `ellipsoid`.

    Args:
        radius: In metres; or each layer's outer radius by its name, from the outermost in.

    Example:
        >>> import eitkit as ek
        >>> mesh = ek.meshes.sphere({"peel": 1.0, "flesh": 0.9}, n_electrodes=8, size=0.3)
        >>> list(mesh.regions), mesh.n_electrodes
        (['peel', 'flesh'], 8)
    """
    axes: ArrayLike | Mapping[str, ArrayLike]
    axes = {k: [r] * 3 for k, r in radius.items()} if isinstance(radius, Mapping) else [radius] * 3
    return ellipsoid(axes, n_electrodes, electrode_width, size, positions=positions)


def head(
    electrodes: str | Sequence[str] = "10-20",
    electrode_width: float = 0.01,
    size: float | None = None,
) -> Mesh:
    """Mesh a simple adult head: ellipsoids of "scalp", "skull", "CSF" and "brain".

    The subject's right is at +x, the nose at +y and the crown at +z. The nasion, the inion and the
    ears are at z = 0. The other arguments are those of `ellipsoid`.

    Args:
        electrodes: "10-20" for its 19 electrodes, "10-10" for 61, or a list of names from the
            latter, such as ["Fz", "C3", "C4", "Pz"]. They are the electrodes' `names`.
    """
    known = _ten_ten()
    systems = {"10-20": _TEN_TWENTY.split(), "10-10": list(known)}
    names = systems.get(electrodes, [electrodes]) if isinstance(electrodes, str) else electrodes
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f'electrodes must be "10-20", "10-10" or names among {list(known)}, not {unknown[0]!r}.'
        )
    layers = {name: _HEAD - depth for name, depth in _DEPTHS.items()}
    places = np.array([known[name] for name in names]) * _HEAD
    return ellipsoid(layers, len(names), electrode_width, size, positions=places).renamed(names)


def _spiral(count: int) -> Array:
    """Return points on the unit sphere that turn by the golden angle, each with the same area."""
    z, angles = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z]
    )


def _ten_ten() -> dict[str, Array]:
    """Return the places of the 10-10 system on the unit sphere, row by row from the left.

    See Oostenveld and Praamstra, "The five percent electrode system for high-resolution EEG and ERP
    measurements". A row divides the arc through its middle and its two ends into equal parts.
    """
    step, places = np.radians(18), dict[str, Array]()
    for k, row in enumerate(_ROWS):
        middle = np.array([0, np.sin((4 - k) * step), np.cos((4 - k) * step)])
        around = (k + 1) * step  # from the nose, on the ring at 10 % above the equator
        end = np.append(np.sin(4 * step) * np.array([np.sin(around), np.cos(around)]), np.sin(step))
        if row in ("Fp", "O"):
            places |= {f"{row}1": end * [-1, 1, 1], f"{row}z": middle, f"{row}2": end}
            continue
        inward = (end - middle) * [0, 1, 1]
        radius = np.sum((end - middle) ** 2) / (2 * np.linalg.norm(inward))
        inward, arc = (
            inward / np.linalg.norm(inward),
            2 * np.arctan2(np.linalg.norm(inward), end[0]),
        )
        for column in range(-4, 5, 2 if row in ("AF", "PO") else 1):
            angle = arc * column / 4
            place = middle + radius * (np.sin(angle) * np.eye(3)[0] + (1 - np.cos(angle)) * inward)
            number = 2 * abs(column) - (column < 0) or "z"
            places[f"{_AT_THE_TEMPLES.get(row, row) if abs(column) == 4 else row}{number}"] = place
    return places
