"""What is drawn round a picture: the outline, the electrodes' names and notes."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from eit_meshes import Chest, Mesh
from eit_meshes.mesh import interfaces
from eitkit.common.arrays import Array

HATCH = "///"
CONDUCTIVITY = "conductivity (S/m)"
NOTE: dict[str, Any] = {"color": "#b2182b", "fontsize": 7.5, "parse_math": False}
_SIDES = {"R": (-1, 0), "L": (1, 0), "A": (0, 1), "P": (0, -1)}
_LETTER = 0.04  # half its room, as a share of the body's size
_NOTE_WIDTH = 72  # characters under one panel


def wrapped(note: str, n_panels: int) -> str:
    """Return a note in lines that fit under so many panels."""
    return "\n".join(fill(line, _NOTE_WIDTH * n_panels) for line in note.split("\n"))


def outline(ax: Any, mesh: Mesh, numbers: bool, sides: bool = False) -> None:
    """Draw the outline, the regions and the electrodes from above. A chest always gets `sides`."""
    flat = mesh.points[:, :2]
    if mesh.dim == 2:
        ax.add_collection(LineCollection(list(flat[mesh.boundary_facets]), colors="0.5", lw=0.6))
    if mesh.dim == 2 and mesh.regions:
        borders(ax, flat[interfaces(mesh)])
    for conductors, colour in [(mesh.passive, "0.45"), (mesh.electrodes, "black")]:
        for facets in conductors:
            if facets.size == 1:
                ax.plot(*flat[facets.item()], "o", color=colour, markersize=3.5)
            else:
                ax.add_collection(LineCollection(list(flat[facets]), colors=colour, lw=2.5))
    low, high = flat.min(axis=0), flat.max(axis=0)
    if numbers:
        number(ax, mesh.names, mesh.electrode_centers[:, :2], low, high)
    margin = 0.1 if numbers else 0.02
    (letter_sides if sides or isinstance(mesh, Chest) else frame)(ax, low, high, margin)


def borders(ax: Any, segments: Array) -> None:
    """Draw the (k, 2, 2) lines between regions."""
    ax.add_collection(LineCollection(list(segments), colors="0.3", lw=0.5, gid="regions"))


def letter_sides(ax: Any, low: Array, high: Array, margin: float = 0.0) -> None:
    """Mark the subject's right and left, anterior and posterior, outside a box and a margin."""
    reach = (high - low) / 2 + (margin + _LETTER) * (high - low).max()
    for letter, direction in _SIDES.items():
        ax.text(
            *((low + high) / 2 + reach * direction), letter, ha="center", va="center", weight="bold"
        )
    frame(ax, low, high, margin + 2 * _LETTER)


def number(ax: Any, names: Sequence[str], places: Array, low: Array, high: Array) -> None:
    """Write names just outside their places, for a body between the corners `low` and `high`."""
    outward = places - (low + high) / 2
    outward /= np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-300)
    size = 8 if len(names) <= 32 else 5
    for name, place in zip(names, places + 0.055 * (high - low).max() * outward, strict=True):
        ax.text(*place, name, ha="center", va="center", fontsize=size, parse_math=False)


def frame(ax: Any, low: Array, high: Array, share: float) -> None:
    """Show the box between two corners, with this share of its size as a margin."""
    margin = share * (high - low).max()
    x, y = np.column_stack([low - margin, high + margin])
    ax.set(xlim=x, ylim=y, aspect="equal")
    ax.axis("off")


def hatch(ax: Any, places: Array, flags: Any) -> bool:
    """Hatch where (N, N) flags at (N, N, 2) places are set, and return whether any is."""
    marked = np.nan_to_num(flags) > 0.5
    if marked.any():
        x, y = np.moveaxis(places, -1, 0)
        ax.contourf(x, y, marked, [0.5, 1.5], colors="none", hatches=[HATCH]).set_edgecolor("0.55")
    return bool(marked.any())
