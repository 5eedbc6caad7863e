"""The share of a second phase in an `Image`, by Maxwell's relation for a dilute mixture.

Spheres, or in 2D disks, of the conductivity σ₂ that fill the share f of a medium σ₁ give it the
conductivity σ with p(σ) = f p(σ₂), where p(σ) = (σ − σ₁) / (σ + (dim − 1) σ₁). A small region's
signal goes with its size times p. So a blurred image of an object still has the object's ∫ p.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from eit_meshes.grids import Plane
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.imaging.grids import Grid
from eitkit.imaging.solvers import DIRECT
from eitkit.synthetic import Shape

_PLANE_PIXELS, _FRAMES_AT_ONCE = 96, 256
_CONTRARY = 0.35  # the share of an image's change that may have the other sign than the phase's
_FAINT = 0.01  # a share below which an image may be mostly noise


def volume_fraction(
    image: Any, conductivity: float, region: str | Shape | None, plane: Plane | None
) -> Any:
    """Return `Image.volume_fraction`."""
    weights = _weights(image.mesh, region, plane)
    shares = np.concatenate([piece @ weights for piece in _in_cells(image, conductivity)])
    shares = shares.clip(0, 1)
    return shares if image.conductivity.ndim > 1 else float(shares[0])


def doubts(image: Any, conductivity: float) -> Iterator[Finding]:
    """Yield the reasons to distrust a share."""
    method, volumes = image.settings.get("method"), _weights(image.mesh, None, None)
    if method in DIRECT or (method == "linear" and image.mesh.dim == 3):
        yield Finding(
            "fraction",
            f"The {method} image spreads each object far beyond what the electrodes see of it, so "
            'the share may be wrong by a factor of two. Use method="pdipm".',
        )
    elif method == "linear" and max(piece.max() for piece in _in_cells(image, conductivity)) > 1:
        yield Finding(
            "fraction",
            "The linear image passes that phase's own conductivity, so the objects are beyond it, "
            'and the share may be too high by a tenth or more. Use method="pdipm".',
        )
    if image.unseen is not None:
        yield Finding(
            "fraction", "The readings see too little of a part of the body. Leave it out by region."
        )
    sizes = sum(
        np.nansum([piece.clip(0) @ volumes, -piece.clip(None, 0) @ volumes], axis=1)
        for piece in _in_cells(image, conductivity)
    )
    own, contrary = np.divide(sizes, len(np.atleast_2d(image.conductivity)))
    if contrary > max(_CONTRARY * own, _FAINT):
        yield Finding(
            "fraction",
            f"Much of the image's change is away from {conductivity:g} S/m, so the share may be "
            "far too low. Check that conductivity and the reference, and in 3D try "
            'prior="sparse".',
        )


def _in_cells(image: Any, conductivity: float) -> Iterator[Array]:
    """Yield each cell's share, for some frames at a time. Noise makes some negative."""
    if not (np.isrealobj(conductivity) and np.ndim(conductivity) == 0 and conductivity >= 0):
        raise ValueError(f"conductivity must be one number, 0 or more, not {conductivity!r}.")
    mesh, dim = image.mesh, image.mesh.dim

    def of_cells(values: Array) -> Array:
        return values[..., mesh.cells].mean(axis=-1) if image.basis == "node" else values

    def polarisation(ratio: Array) -> Array:
        return 1 - dim / (ratio + dim - 1)

    first = np.full(image.conductivity.shape[-1], np.real(image._before))
    full = polarisation(conductivity / of_cells(first))
    if np.any(np.abs(full) < 1e-3):
        raise ValueError(f"{conductivity:g} S/m is the first phase's conductivity. Give the other.")
    # A linear image is the first order of p, which holds however far it overshoots.
    is_linear = image.settings.get("method") == "linear"
    values = np.atleast_2d(image.unknowns if is_linear else image.conductivity)
    for start in range(0, len(values), _FRAMES_AT_ONCE):
        piece = values[start : start + _FRAMES_AT_ONCE].real
        yield (of_cells(piece) / dim if is_linear else polarisation(of_cells(piece / first))) / full


def _weights(mesh: Any, region: str | Shape | None, plane: Plane | None) -> Array:
    """Return each cell's share of the part of the body that is asked for."""
    sizes = mesh.volumes
    if plane is not None:
        sizes = Grid(_PLANE_PIXELS, plane=plane).sampler(mesh, "cell").matrix.sum(axis=0)
    if isinstance(region, str):
        if region not in mesh.regions:
            raise ValueError(f"The mesh has no region {region!r}, only {list(mesh.regions)}.")
        sizes = sizes * np.isin(np.arange(mesh.n_cells), mesh.regions[region])
    elif region is not None:
        sizes = sizes * (region.distance(mesh.positions("cell")) < 0)
    if not sizes.any():
        raise ValueError("The region or the plane is outside the body. Give it in the mesh's unit.")
    return sizes / sizes.sum()
