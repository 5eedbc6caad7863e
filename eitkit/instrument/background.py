"""What the user knows of the body: its conductivity, and where that may change."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eit_meshes.regions import OTHER, labels_of, require_named
from eitkit.common.arrays import Array, Values
from eitkit.common.findings import Finding
from eitkit.common.medians import weighted_median
from eitkit.forward import CEM
from eitkit.forward.cem import by_region, in_cells, weighted, with_jumps
from eitkit.instrument.homogeneous import scaled_misfit

OF_THE_BODY = ("level", "regions")
"""What the option `fit` may name of the background."""

# A background is in doubt if the readings as a whole are off by this factor. Beside a reference, it
# is also if it misses that by this share. Two meshes of one head differ by 7 %.
_OTHER_LEVEL, _OTHER_BODY = 1.5, 0.3


@dataclass(frozen=True, eq=False)
class Background:
    """The conductivity that an image departs from.

    Attributes:
        model: The user's, which on nodes also holds the jumps between regions.
        conductivity: One value, or one per cell or node; 1 if none is stated.
        is_stated: Whether it was given, so that no reference has to be imaged for it.
        is_absolute: Whether it holds in S/m, and not only up to a factor or as a first guess.
        changeable: Flags for the cells or nodes that may change; None if all may.
    """

    model: CEM
    conductivity: Any
    is_stated: bool
    is_absolute: bool
    changeable: Array | None

    @classmethod
    def of(
        cls,
        model: CEM,
        stated: Values | None,
        within: Collection[str] = (),
        fit: Collection[str] = (),
    ) -> "Background":
        """Return the background for the options `background`, `within` and `fit`."""
        if "regions" in fit and not model.mesh.regions:
            raise ValueError('fit=["regions"] needs a mesh with regions. Give it some, or drop it.')
        try:
            model, conductivity = (model, 1.0) if stated is None else _on_model(model, stated)
        except ValueError as error:
            raise ValueError(f"background is not possible: {error}") from None
        is_absolute = stated is not None and not set(fit) & set(OF_THE_BODY)
        changeable = changeable_flags(model, within) if within else None
        return cls(model, conductivity, stated is not None, is_absolute, changeable)

    @property
    def relative_model(self) -> CEM:
        """The model whose homogeneous bodies are the multiples of this background."""
        if not np.ptp(self.conductivity):
            return self.model
        values = np.abs(in_cells(self.model, self.conductivity))
        surface = weighted_median(values.mean(axis=1), self.model.mesh.exposures("cell"))
        return weighted(self.model, values / surface)

    def findings(self, readings: Array, referenced: bool) -> list[Finding]:
        """Return a finding if a stated background contradicts some readings, or their reference."""
        if not self.is_absolute:
            return []
        factor, misfit = scaled_misfit(self.model, self.conductivity, readings)
        if not 1 / _OTHER_LEVEL < factor < _OTHER_LEVEL:
            message = (
                f"The readings are {factor:.3g} times those of the stated background. Check its "
                'values, the current and the unit of length, or use fit=["level"].'
            )
        elif referenced and misfit > _OTHER_BODY:
            message = (
                f"The stated background misses the reference by {misfit:.0%}, so the image may be "
                'distorted. Check its values and the mesh, or use fit=["regions"].'
            )
        else:
            return []
        return [Finding("background", message)]


def region_values(model: CEM, conductivity: Any) -> dict[str, float]:
    """Return the median conductivity of each region that has cells, and of the cells in none."""
    mesh, values = model.mesh, in_cells(model, conductivity).real.mean(axis=1)
    labels, names = labels_of(mesh.regions, mesh.n_cells), [*mesh.regions, OTHER]
    used = [k for k in (*range(len(mesh.regions)), -1) if np.any(labels == k)]
    return {names[k]: float(np.median(values[labels == k])) for k in used}


def _on_model(model: CEM, stated: Values) -> tuple[CEM, Any]:
    mesh = model.mesh
    values = by_region(mesh, stated) if isinstance(stated, Mapping) else np.asarray(stated)
    if values.dtype.kind not in "iufc" or not np.all(np.isfinite(values) & (values.real > 0)):
        raise ValueError("Conductivities must be positive numbers, in S/m.")
    if not values.ndim:
        return model, 1.0 * values.item()
    if isinstance(stated, Mapping) or mesh.basis_of(values) == "cell":
        return with_jumps(model, 1.0 * values[:, None])
    return model, 1.0 * values if model.basis == "node" else values[mesh.cells].mean(axis=1)


def changeable_flags(model: CEM, within: Collection[str]) -> Array:
    """Return flags for the cells in these regions, or for the nodes that touch no other cell."""
    mesh, names = model.mesh, [*model.mesh.regions, OTHER]
    require_named(mesh.regions, within)
    flags = np.array([name in within for name in names])[labels_of(mesh.regions, mesh.n_cells)]
    if model.basis == "node":
        flags = np.bincount(mesh.cells[~flags].ravel(), minlength=mesh.n_nodes) == 0
    if not flags.any():
        raise ValueError(
            f"No {model.basis} lies wholly within {list(within)}. Name more regions, or for a thin "
            'one use a model with basis="cell".'
        )
    return flags
