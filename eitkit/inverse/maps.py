"""Maps from the unknowns to a model's parameters. `outer @ inner` applies `inner` first."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eit_meshes import Mesh
from eitkit.common.arrays import Array, Matrix


class Map(ABC):
    """A function from the unknowns to a model's parameters, with its derivative."""

    @abstractmethod
    def __call__(self, unknowns: Array) -> Array:
        """Return the (n_parameters,) parameters for (n_unknowns,) unknowns."""

    @abstractmethod
    def derivative(self, unknowns: Array) -> Matrix:
        """Return the sparse (n_parameters, n_unknowns) matrix ∂parameters/∂unknowns."""

    def __matmul__(self, inner: "Map") -> "Map":
        return _Composed(self, inner)


@dataclass(frozen=True)
class Identity(Map):
    """The map whose parameters are the unknowns themselves."""

    def __call__(self, unknowns: Array) -> Array:
        return unknowns

    def derivative(self, unknowns: Array) -> Matrix:
        return sparse.eye_array(len(unknowns), format="csc")

    def __matmul__(self, inner: Map) -> Map:
        return inner


@dataclass(frozen=True, eq=False)
class Log(Map):
    """The map σ = background · exp(x), which is positive for any x. The unknowns have no unit."""

    background: float | Array = 1.0

    def __call__(self, unknowns: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.background * np.exp(unknowns)

    def derivative(self, unknowns: Array) -> Matrix:
        return sparse.diags_array(self(unknowns), format="csc")


@dataclass(frozen=True)
class Resistivity(Map):
    """The map σ = 1 / x, whose unknowns are resistivities."""

    def __call__(self, unknowns: Array) -> Array:
        with np.errstate(divide="ignore"):
            return 1 / unknowns

    def derivative(self, unknowns: Array) -> Matrix:
        return sparse.diags_array(-1 / unknowns**2, format="csc")


class Linear(Map):
    """The map `matrix @ x + offset`, which confines the image to the span of the columns."""

    def __init__(self, matrix: Matrix, offset: ArrayLike = 0.0) -> None:
        self.matrix = sparse.csc_array(matrix, dtype=float)
        self.offset = 1.0 * np.asarray(offset)

    def __call__(self, unknowns: Array) -> Array:
        if unknowns.shape != self.matrix.shape[1:]:
            raise ValueError(f"This map takes {self.matrix.shape[1]} values, not {unknowns.shape}.")
        return self.matrix @ unknowns + self.offset

    def derivative(self, unknowns: Array) -> Matrix:
        return self.matrix


class Interpolation(Linear):
    """The map from values on one mesh to values on another.

    A 2D source fills a 3D target, constant along z.

    Attributes:
        graph: The source's cells or nodes, for priors.
    """

    def __init__(
        self, source: Mesh, target: Mesh, source_basis: str = "node", target_basis: str = "node"
    ) -> None:
        if source.dim > target.dim:
            raise ValueError("A 3D image cannot be mapped onto a 2D model. Use a 2D source mesh.")
        own, other = source.points, target.points[:, : source.dim]
        apart = np.abs([own.min(0) - other.min(0), own.max(0) - other.max(0)]).max()
        if apart > 0.1 * np.ptp(other, axis=0).max():
            raise ValueError(
                f"The source mesh spans {own.min(0)} to {own.max(0)}, and the target "
                f"{other.min(0)} to {other.max(0)}. Give both the same body, origin and unit."
            )
        positions = target.positions(target_basis)[:, : source.dim]
        super().__init__(source.interpolation(positions, source_basis))
        self.matrix.eliminate_zeros()
        self.graph = source.graph(source_basis)


@dataclass(frozen=True)
class _Composed(Map):
    outer: Map
    inner: Map

    def __call__(self, unknowns: Array) -> Array:
        return self.outer(self.inner(unknowns))

    def derivative(self, unknowns: Array) -> Matrix:
        return self.outer.derivative(self.inner(unknowns)) @ self.inner.derivative(unknowns)
