"""Named sets of cells, such as tissues."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.simplices import Array

OTHER = "other"
"""In values by region, the key for the cells that are in none."""

Regions = dict[str, Array]


def checked_regions(regions: Mapping[str, ArrayLike] | None, n_cells: int) -> Regions:
    """Return each region's sorted cell numbers, from those or from a flag for each cell."""
    if regions is not None and not isinstance(regions, Mapping):
        raise TypeError('regions must map names to cell numbers, such as {"skull": [0, 1, 2]}.')
    checked: Regions = {}
    owners = np.full(n_cells, -1)
    for name, members in (regions or {}).items():
        if not isinstance(name, str) or not name:
            raise ValueError(f"Each region needs a name that is text, not {name!r}.")
        cells = _cell_numbers(name, np.asarray(members), n_cells)
        if (taken := cells[owners[cells] >= 0]).size:
            raise ValueError(
                f"The regions {list(checked)[owners[taken[0]]]!r} and {name!r} overlap, as at cell "
                f"{taken[0]}. Put each cell into at most one."
            )
        owners[cells], cells.flags.writeable = len(checked), False
        checked[name] = cells
    return checked


def labels_of(regions: Regions, n_cells: int) -> Array:
    """Return the number of each cell's region, in their order; −1 for a cell in none."""
    labels = np.full(n_cells, -1)
    for k, cells in enumerate(regions.values()):
        labels[cells] = k
    return labels


def inherited(regions: Regions, n_cells: int, parents: Array) -> Regions:
    """Return the regions of new cells, each of which is a part of one of the old ones."""
    labels = labels_of(regions, n_cells)[parents]
    return {name: np.flatnonzero(labels == k) for k, name in enumerate(regions)}


def without_overlaps(groups: Regions, n_cells: int) -> Regions:
    """Return groups of cells as regions. A cell in several belongs to the smallest of them."""
    by_size = dict(sorted(groups.items(), key=lambda item: -len(item[1])))
    labels, numbers = labels_of(by_size, n_cells), {name: k for k, name in enumerate(by_size)}
    parts = {name: np.flatnonzero(labels == numbers[name]) for name in groups}
    return {name: cells for name, cells in parts.items() if cells.size}


def require_named(regions: Regions, names: Any) -> None:
    """Refuse a name that no region has."""
    for name in names:
        if name not in regions and name != OTHER:
            have = f"only {list(regions)}" if regions else "nor any other. Give it `regions`"
            raise ValueError(f"The mesh has no region {name!r}, {have}.")


def cell_values(regions: Regions, n_cells: int, values: Mapping[str, Any]) -> Array:
    """Return one value per cell, from one for each region."""
    require_named(regions, values)
    for name, value in values.items():
        if not isinstance(value, Number) or isinstance(value, bool):
            raise ValueError(f"The region {name!r} needs one number, not {value!r}.")
    labels, names = labels_of(regions, n_cells), [*regions, OTHER]
    if lacking := [names[k] for k in np.unique(labels) if names[k] not in values]:
        raise ValueError(
            f"There is no value for {lacking}. Give one for each region, and under {OTHER!r} one "
            "for any cells that are in none."
        )
    return 1.0 * np.array([values.get(name, 0) for name in names])[labels]


def _cell_numbers(name: str, members: Array, n_cells: int) -> Array:
    if members.dtype == bool and members.shape == (n_cells,):
        return np.flatnonzero(members)
    whole = members.dtype.kind in "iuf" and members.ndim == 1 and np.all(members % 1 == 0)
    if not whole or np.any((members < 0) | (members >= n_cells)):
        raise ValueError(
            f"The region {name!r} must be cell numbers from 0 to {n_cells - 1}, or a flag for each "
            "cell. Subtract 1 from numbers that count from 1."
        )
    return np.unique(members.astype(int))
