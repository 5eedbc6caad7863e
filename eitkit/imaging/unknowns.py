"""Where an image's unknowns sit: on the model's cells or nodes, or on coarser pixels."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eit_meshes import Graph, Mesh
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.inverse import Pixels, Prior
from eitkit.inverse.maps import Identity, Interpolation, Linear, Map

_LEAST_WEIGHT = 1e-12  # an interpolation weight below this is round-off


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The places of an image's values.

    Attributes:
        mesh, basis: The model's, before any electrode is moved.
        pixels: The map from the image's values to the model's; None if they are the same.
        graph: The places and their neighbours, for priors.
        structure: One factor per cell or node, if the image is a change on top of a body that is
            not homogeneous.
    """

    mesh: Mesh
    basis: str
    pixels: Pixels | Interpolation | None
    graph: Graph
    structure: Array | None = None

    @classmethod
    def of(cls, model: CEM, pixels: int | Pixels | Interpolation | None) -> "Unknowns":
        """Return the unknowns that the option `pixels` asks for."""
        if pixels is None:
            return cls(model.mesh, model.basis, None, model.mesh.graph(model.basis))
        if not isinstance(pixels, Pixels | Interpolation):
            pixels = Pixels(model.mesh.graph(model.basis), pixels)
        if pixels.matrix.shape[0] != model.n_parameters:
            raise ValueError(
                f"pixels gives {pixels.matrix.shape[0]} values, and the model takes "
                f"{model.n_parameters}. Build it on the model's mesh and basis ({model.basis!r})."
            )
        return cls(model.mesh, model.basis, pixels, pixels.graph)

    def __len__(self) -> int:
        return len(self.graph)

    @property
    def map(self) -> Map:
        """From one value per unknown to one per cell or node of the model."""
        pixels = Identity() if self.pixels is None else self.pixels
        if self.structure is None:
            return pixels
        return Linear(sparse.diags_array(self.structure)) @ pixels

    @property
    def holds_values(self) -> bool:
        """Whether the pixels hold some of the conductivity fixed."""
        return self.pixels is not None and bool(self.pixels.offset.any())

    def on(self, mesh: Mesh) -> "Unknowns":
        """Return the same unknowns on the mesh with another outline."""
        return replace(self, mesh=mesh, graph=self.graph if self.pixels else mesh.graph(self.basis))

    def uniform(self, conductivity: float) -> Array:
        """Return a homogeneous body's conductivity, with the values that the pixels hold fixed."""
        if self.pixels is None or not self.holds_values:
            return np.asarray(conductivity)
        return self.pixels(np.full(len(self), conductivity))

    def require_fits(self, prior: Prior) -> None:
        """Refuse a prior that was built for other unknowns."""
        if prior.size != len(self):
            raise ValueError(
                f"The prior is for {prior.size} unknowns, and the image has {len(self)}. Build it "
                "on the graph of the pixels, or of the model's mesh and basis."
            )

    def means(self, name: str, values: ArrayLike) -> Array:
        """Return one value per unknown: the mean over its cells or nodes, if given for those."""
        given = self._relative(name, values)
        if (weights := self._weights_for(name, given)) is None:
            return np.full(len(self), given)
        masses = self.mesh.masses(self.basis)
        totals, amounts = masses @ weights, (masses * given) @ weights
        # An unknown that no cell or node depends on takes the body's mean.
        overall = np.full(len(self), np.average(given, weights=masses))
        return np.divide(amounts, totals, out=overall, where=totals > 0)

    def tightest(self, bounds: tuple[ArrayLike, ArrayLike]) -> tuple[Array, Array]:
        """Return bounds on the unknowns under which the given bounds hold."""
        lower = self._extremes(np.maximum, 0.0, bounds[0])
        upper = self._extremes(np.minimum, np.inf, bounds[1])
        if (empty := np.flatnonzero(lower >= upper)).size:
            raise ValueError(
                f"No one value for pixel {empty[0]} meets the bounds of all its {self.basis}s. "
                "Widen the bounds, or use pixels that follow their regions."
            )
        return lower, upper

    def _extremes(self, extreme: np.ufunc, initial: float, values: ArrayLike) -> Array:
        given = self._relative("bounds", values)
        if (weights := self._weights_for("bounds", given)) is None:
            return given
        used, result = weights.data > _LEAST_WEIGHT, np.full(len(self), initial)
        extreme.at(result, weights.col[used], given[weights.row[used]])
        return result

    def _relative(self, name: str, values: ArrayLike) -> Array:
        """Return conductivities with the structure taken out."""
        given = np.asarray(values, dtype=float)
        if self.structure is None:
            return given
        if self._weights_for(name, given) is None and given.ndim and self.pixels is not None:
            given = self.pixels.matrix @ given
        return given / self.structure

    def _weights_for(self, name: str, given: Array) -> sparse.coo_array | None:
        """Return the pixels' matrix if the values are on the model's mesh and need converting."""
        n_fine = len(self.mesh.positions(self.basis))
        if self.pixels is not None and given.shape == (n_fine,):
            return self.pixels.matrix.tocoo()
        if given.shape not in ((), (len(self),)):
            coarse = "" if self.pixels is None else f", or one per pixel ({len(self)})"
            raise ValueError(
                f"{name} must have one value, or one per {self.basis} ({n_fine}){coarse}, not "
                f"{len(given)}."
            )
        return None
