"""Where an image's unknowns sit: on the model's cells or nodes, or on coarser pixels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from eit_meshes import Graph, Mesh
from eit_meshes.graph import restricted
from eit_meshes.regions import OTHER
from eitkit.common.arrays import Array, Values, values_on
from eitkit.common.medians import rim_level, weighted_median
from eitkit.forward import CEM
from eitkit.inverse import Pixels, Prior
from eitkit.inverse.maps import Identity, Interpolation, Linear, Map

_LEAST_WEIGHT = 1e-12  # an interpolation weight below this is round-off
_ONE_VALUE = Graph(np.zeros((1, 1)), np.ones(1), np.empty((0, 2), int), np.empty(0))


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The places of an image's values.

    Attributes:
        mesh, basis: The model's, before any electrode is moved.
        pixels: The map from the image's values to the model's; None if they are the same.
        graph: The places and their neighbours, for priors.
        structure, level: The background is their product, and the image a change on top of it. The
            first is one factor per cell or node, or None for a homogeneous body.
        kept: If the image is confined to a part of the body, flags for those of the whole body's
            unknowns that it has. The change is then zero round that part.
    """

    mesh: Mesh
    basis: str
    pixels: Linear | None
    graph: Graph
    structure: Array | None = None
    level: Any = 1.0
    kept: Array | None = None

    @classmethod
    def of(cls, model: CEM, pixels: int | Pixels | Interpolation | None) -> "Unknowns":
        """Return the unknowns that the option `pixels` asks for."""
        if (built := pixels_of(model, pixels)) is None:
            return cls(model.mesh, model.basis, None, model.mesh.graph(model.basis))
        structure = np.where(built.offset, built.offset, 1) if built.offset.any() else None
        return cls(model.mesh, model.basis, built, built.graph, structure)

    def __len__(self) -> int:
        return len(self.graph)

    @property
    def map(self) -> Map:
        """From one conductivity per unknown, without the structure, to one per cell or node."""
        if self.structure is None and self.pixels is None:
            return Identity()
        structure = np.ones(len(self.free)) if self.structure is None else self.structure
        matrix, fixed = sparse.diags_array(structure), self.level * structure * ~self.free
        if self.pixels is None:
            return Linear(matrix, fixed)
        # What the user holds fixed keeps its last digit, which the level would round off.
        held = np.isclose(fixed, self.pixels.offset, rtol=1e-14, atol=0)
        return Linear(matrix @ self.pixels.matrix, np.where(held, self.pixels.offset, fixed))

    @property
    def free(self) -> Array:
        """Flags for the cells or nodes that depend on the unknowns."""
        if self.pixels is None:
            return np.ones(len(self.mesh.positions(self.basis)), bool)
        return self.pixels.matrix.sum(axis=1) > 0

    def about(self, background: Any) -> "Unknowns":
        """Return the unknowns of a change of this conductivity, one value or one per cell or node.

        Its level is the median over the surface of the part that may change.
        """
        if not np.ptp(background):
            return replace(self, structure=None, level=np.ravel(background)[0].item())
        masses, free = self.mesh.masses(self.basis), self.free
        exposures = self.mesh.exposures(self.basis) * free
        level = weighted_median(background, exposures if exposures.any() else masses * free)
        return replace(self, structure=np.real(background / level), level=level)

    def within(self, changeable: Array | None) -> "Unknowns":
        """Return the unknowns of an image that changes only the flagged cells or nodes."""
        if changeable is None:
            return self
        matrix = sparse.diags_array(1.0 * changeable, format="csc")
        matrix = matrix if self.pixels is None else matrix @ self.pixels.matrix
        if not (kept := matrix.sum(axis=0) > _LEAST_WEIGHT).any():
            raise ValueError("The pixels fix all that is `within` those regions. Free some of it.")
        pixels = Linear(matrix[:, kept])
        return replace(self, pixels=pixels, graph=restricted(self.graph, kept), kept=kept)

    def surroundings(self, image: Array, unchanged: Any) -> Any:
        """Return an image's value round its objects: at the rim, or else that of no change."""
        return rim_level(self.graph, image) if self.kept is None else unchanged

    def regions(self) -> Array:
        """Return (n_unknowns, k) each unknown's share in those regions that hold some, not all."""
        mesh, names = self.mesh, [*self.mesh.regions, OTHER]
        plain = replace(self, structure=None)
        flags = [mesh.by_region({n: int(n == name) for n in names}, self.basis) for name in names]
        shares = np.column_stack([plain.means("regions", values) for values in flags])
        return shares[:, np.ptp(shares, axis=0) > 0.5]

    def as_one(self) -> "Unknowns":
        """Return the one unknown that changes all that may change by the same factor."""
        return replace(self, pixels=Linear(1.0 * self.free[:, None]), graph=_ONE_VALUE)

    def on(self, mesh: Mesh) -> "Unknowns":
        """Return the same unknowns on the mesh with another outline."""
        return replace(self, mesh=mesh, graph=self.graph if self.pixels else mesh.graph(self.basis))

    def uniform(self, level: Any) -> Any:
        """Return the background with another level wherever it may change."""
        if self.structure is None and self.free.all():
            return level
        return self.map(np.full(len(self), level))

    def with_held(self, background: Any) -> Any:
        """Return a conductivity with the values that the pixels hold fixed in their places."""
        return background if self.free.all() else np.where(self.free, background, self.uniform(1.0))

    def fitting(self, prior: Prior) -> Prior:
        """Return a prior on these unknowns, which may be given on those of the whole body."""
        if self.kept is not None and prior.size == len(self.kept):
            mean = np.full(prior.size, prior.mean)[self.kept]
            return prior.replace(operator=prior.operator[:, self.kept], mean=mean)
        if prior.size != len(self):
            raise ValueError(
                f"The prior is for {prior.size} unknowns, and the image has {len(self)}. Build it "
                "on the graph of the pixels, or of the model's mesh and basis."
            )
        return prior

    def means(self, name: str, values: Values) -> Array:
        """Return one value per unknown, without the structure: the mean over its cells or nodes."""
        given, weights = self._relative(name, values)
        masses = (
            self.mesh.masses(self.basis) if len(given) == len(self.free) else np.ones(len(self))
        )
        totals, amounts = masses @ weights, (masses * given) @ weights
        # An unknown that no cell or node depends on takes the body's mean.
        overall = np.full(len(self), np.average(given, weights=masses))
        return np.divide(amounts, totals, out=overall, where=totals > 0)

    def tightest(self, bounds: tuple[Values, Values]) -> tuple[Array, Array]:
        """Return bounds on the unknowns under which the given bounds hold."""
        lower, upper = np.zeros(len(self)), np.full(len(self), np.inf)
        for result, extreme, values in [
            (lower, np.maximum, bounds[0]),
            (upper, np.minimum, bounds[1]),
        ]:
            given, weights = self._relative("bounds", values)
            used = weights.data > _LEAST_WEIGHT
            extreme.at(result, weights.col[used], given[weights.row[used]])
        if (empty := np.flatnonzero(lower >= upper)).size:
            raise ValueError(
                f"No one value for pixel {empty[0]} meets the bounds of all its {self.basis}s. "
                "Widen the bounds, or use pixels that follow their regions."
            )
        return lower, upper

    def _relative(self, name: str, values: Values) -> tuple[Array, sparse.coo_array]:
        """Return conductivities without the structure, and how the unknowns make up each."""
        given, n_fine = 1.0 * values_on(self.mesh, values, self.basis), len(self.free)
        if given.shape not in ((), (n_fine,), (len(self),)):
            coarse = "" if self.pixels is None else f", or one per pixel ({len(self)})"
            raise ValueError(
                f"{name} must have one value, or one per {self.basis} ({n_fine}){coarse}, not "
                f"{len(given)}."
            )
        matrix = sparse.eye_array(n_fine) if self.pixels is None else self.pixels.matrix
        if given.ndim and len(given) != n_fine:
            if self.structure is None:
                return given, sparse.eye_array(len(self), format="coo")
            given = matrix @ given
        structure = np.ones(n_fine) if self.structure is None else self.structure
        return given / structure, matrix.tocoo()


def pixels_of(
    model: CEM, pixels: int | Pixels | Interpolation | None, changeable: Array | None = None
) -> Pixels | Interpolation | None:
    """Return the option `pixels` as a map, and refuse one that is for another model.

    Args:
        changeable: Flags for the cells or nodes among which a number of pixels is shared out. The
            others get further pixels, for an image of the reference.
    """
    if not (pixels is None or isinstance(pixels, Pixels | Interpolation)):
        whole = Pixels(graph := model.mesh.graph(model.basis), pixels)
        if changeable is None or np.ndim(pixels):
            return whole
        inner = Pixels(graph, pixels, np.where(changeable, np.nan, 1)).labels
        return Pixels(graph, np.where(changeable, inner, pixels + whole.labels))
    if pixels is not None and pixels.matrix.shape[0] != model.n_parameters:
        raise ValueError(
            f"pixels gives {pixels.matrix.shape[0]} values, and the model takes "
            f"{model.n_parameters}. Build it on the model's mesh and basis ({model.basis!r})."
        )
    return pixels
