"""Seeded families of random phantoms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.synthetic.phantoms import Phantom
from eitkit.synthetic.shapes import Ball, Crescent, Disk, Ellipse, Polygon, Shape

_ATTEMPTS = 200


def random_phantom(
    mesh: Mesh,
    seed: int | Sequence[int] = 0,
    *,
    background: Any = 1.0,
    count: tuple[int, int] = (1, 3),
    radius: tuple[float, float] = (0.08, 0.2),
    contrast: tuple[float, float] = (2.0, 10.0),
    clearance: float = 0.04,
    phase: tuple[float, float] | None = None,
) -> Phantom:
    """Return a `Phantom` of separate random objects inside the body.

    They are balls in 3D. In 2D they are disks, ellipses, polygons and crescents.

    Each is equally likely to be resistive or conductive. A crowded body may get fewer objects.

    Args:
        background: One conductivity, or one for each region. An object's contrast is then to the
            region at its centre. Each may be a range (low, high), whose logarithm is drawn evenly.
        count: The least and the most objects.
        radius: The range of their radii, as shares of the body's extent (`Graph.extent`).
        contrast: The range of the factor by which they differ from the background.
        clearance: The least gap to the wall and to each other, as a share of the extent.
        phase: The range in degrees of the background's phase and of each object's. The
            conductivities, and so the readings, are then complex.
    """
    rng = np.random.default_rng(seed)
    [for_values] = rng.spawn(1)  # so that ranges leave a seed's shapes as they are
    background = _drawn(background, phase, for_values)
    extent = mesh.volumes.sum() ** (1 / mesh.dim)
    wall = mesh.points[np.unique(mesh.boundary_facets)]
    chance, by_region = np.cumsum(mesh.volumes), isinstance(background, Mapping)
    around = mesh.by_region(background) if by_region else np.full(mesh.n_cells, background)
    objects: list[tuple[Shape, float]] = []
    taken = np.zeros(mesh.n_nodes, bool)
    wanted = rng.integers(count[0], count[1] + 1)
    for _ in range(_ATTEMPTS):
        if len(objects) == wanted:
            break
        cell = mesh.cells[k := np.searchsorted(chance, rng.uniform(0, chance[-1]))]
        center = rng.dirichlet(np.ones(len(cell))) @ mesh.points[cell]
        shape = _shape(rng, center, extent * rng.uniform(*radius))
        if shape.distance(np.vstack([wall, mesh.points[taken]])).min() > clearance * extent:
            factor = np.exp(rng.choice([-1, 1]) * rng.uniform(*np.log(contrast)))
            value = around[k].item() if phase is None else _drawn(abs(around[k]), phase, for_values)
            objects.append((shape, value * factor.item()))
            taken |= shape.distance(mesh.points) < clearance * extent / 2
    if len(objects) < min(1, count[0]):
        raise ValueError("No object of this radius fits into the body. Give a smaller radius.")
    return Phantom(background, tuple(objects))


def _drawn(given: Any, phase: tuple[float, float] | None, rng: np.random.Generator) -> Any:
    """Return a conductivity within its ranges, or one for each region."""
    if isinstance(given, Mapping):
        return {name: _drawn(value, phase, rng) for name, value in given.items()}
    values = np.asarray(given)
    if values.dtype.kind not in "iufc" or values.shape not in ((), (2,)) or values.real.min() <= 0:
        raise ValueError(f"A background is a positive number or a range of two, not {given!r}.")
    value = values[0] * (values[1] / values[0]) ** rng.uniform() if values.ndim else given
    if phase is None:
        return value
    if np.iscomplexobj(value) or np.shape(phase) != (2,) or not np.all(np.abs(phase) < 90):
        raise ValueError("phase must be two angles between −90° and 90°, for a real background.")
    return complex(value * np.exp(1j * np.radians(rng.uniform(min(phase), max(phase)))))


def _shape(rng: np.random.Generator, center: Array, radius: float) -> Shape:
    if len(center) == 3:
        return Ball(center, radius)
    turn = rng.uniform(0, 2 * np.pi)
    match rng.integers(6):
        case 0:
            return Disk(center, radius)
        case 1:
            stretch = rng.uniform(1.1, 1.6)
            return Ellipse(center, (radius * stretch, radius / stretch), np.degrees(turn))
        case 2:
            shift = radius * rng.uniform(0.9, 1.3) * np.array([np.cos(turn), np.sin(turn)])
            return Crescent(center, 1.3 * radius, shift)
        case 3:  # a star with three or four arms
            corners = 2 * rng.integers(3, 5)
            radii = radius * np.resize([1.5, rng.uniform(0.5, 0.8)], corners)
        case _:
            corners = rng.integers(3, 6)
            radii = radius * rng.uniform(1.1, 1.4, corners)
    angles = turn + 2 * np.pi * np.arange(corners) / corners
    return Polygon(center + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))
