"""Linear maps as layers. They use only the operations that numpy, JAX and PyTorch share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from eit_meshes import Mesh
from eitkit.common.arrays import Array, Matrix
from eitkit.imaging import Reconstructor
from eitkit.inverse.maps import Linear

Constant = Callable[[Array], Any]
"""From a numpy array to one of the library's, with the precision and the device of the input."""

_DENSE_SHARE = 0.1  # a matrix whose longest row is fuller than this is applied as a dense one
_LEAST_WEIGHT = 1e-6  # of an interpolation; below it a position has no pixel of the body round it


class Layer(ABC):
    """A function of arrays with any leading axes. Called directly, it works on numpy's.

    Attributes:
        input_shape, output_shape: Those of one sample.
    """

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    is_complex = False

    def __call__(self, values: ArrayLike) -> Array:
        return self.apply(np.asarray(values), np.asarray)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.input_shape} → {self.output_shape})"

    def apply(self, values: Any, constant: Constant) -> Any:
        """Return the result for an array of any of the libraries."""
        batch = tuple(values.shape[: values.ndim - len(self.input_shape)])
        if tuple(values.shape) != batch + self.input_shape:
            raise ValueError(
                f"The last axes must have the shape {self.input_shape}, and this array has "
                f"{tuple(values.shape)}. Put the samples along the first axis."
            )
        rows = values.reshape(-1, int(np.prod(self.input_shape)))
        return self._rows(rows, constant).reshape(batch + self.output_shape)

    @abstractmethod
    def _rows(self, rows: Any, constant: Constant) -> Any:
        """Return the flattened result for each flattened sample."""


class _Affine(Layer):
    """A sparse matrix and an offset. Each output gathers the same number of inputs."""

    def __init__(self, matrix: Matrix, offset: ArrayLike = 0.0) -> None:
        matrix = sparse.csr_array(matrix)
        matrix.eliminate_zeros()
        self._offset, counts = np.asarray(offset, float), np.diff(matrix.indptr)
        self._used, self._dense = np.unique(matrix.indices), None
        if not 0 < counts.max() <= _DENSE_SHARE * len(self._used):
            self._dense = matrix[:, self._used].toarray().T
            return
        # A short row repeats an entry with the weight 0, so that no other input's NaN gets in.
        slots = np.arange(counts.max())
        present = slots < counts[:, None]
        entries = np.minimum(matrix.indptr[:-1, None] + slots * present, matrix.nnz - 1)
        self._columns, self._weights = matrix.indices[entries], matrix.data[entries] * present

    def _rows(self, rows: Any, constant: Constant) -> Any:
        if self._dense is not None:
            return rows[:, self._used] @ constant(self._dense) + constant(self._offset)
        return (rows[:, self._columns] * constant(self._weights)).sum(-1) + constant(self._offset)


class MapLayer(_Affine):
    """A linear map of `inverse.maps`."""

    def __init__(self, linear: Linear) -> None:
        super().__init__(linear.matrix, linear.offset)
        self.output_shape, self.input_shape = linear.matrix.shape[:1], linear.matrix.shape[1:]


class MeshToGrid(_Affine):
    """The map from (..., n) values per cell or node to (..., size, size) images.

    Args:
        basis: "cell" or "node".
        z, square: The pixels are those of `mesh.grid(size, z, square=square)`.
        outside: The value of the pixels outside the body.

    Attributes:
        inside: (size, size) which pixels are in the body.
    """

    def __init__(
        self,
        mesh: Mesh,
        size: int,
        basis: str,
        *,
        z: float | None = None,
        square: bool = False,
        outside: float = 0.0,
    ) -> None:
        matrix, inside = mesh.sampler(mesh.grid(size, z, square=square), basis)
        super().__init__(sparse.diags_array(1.0 * inside) @ matrix, np.where(inside, 0, outside))
        self.inside = inside.reshape(size, size)
        self.input_shape, self.output_shape = matrix.shape[1:], (size, size)


class GridToMesh(_Affine):
    """The map from (..., size, size) images to (..., n) values per cell or node.

    It interpolates bilinearly between the pixels in the body. The others are not read, so they may
    be NaN, as in a `batch.Dataset`. A 3D body gets the same image at every height.

    Args:
        basis: "cell" or "node".
        square: The pixels are those of `mesh.grid(size, square=square)`.
    """

    def __init__(self, mesh: Mesh, size: int, basis: str, *, square: bool = False) -> None:
        centres = mesh.grid(size, square=square)
        inside = mesh.sampler(centres, basis)[1]
        if not inside.any():
            raise ValueError(f"None of {size}×{size} pixels is in the body. Give a larger size.")
        super().__init__(_bilinear(centres[..., :2], inside, mesh.positions(basis)[:, :2]))
        self.input_shape, self.output_shape = (size, size), (len(mesh.positions(basis)),)


class ReconstructorLayer(Layer):
    """A `Reconstructor` without its screening."""

    def __init__(self, reconstructor: Reconstructor, grid: int | None, square: bool) -> None:
        self._operator = operator = reconstructor.operator(grid, square=square)
        self._used = np.flatnonzero(~np.isnan(operator.reference))
        self._reference, self._left = operator.reference[self._used], operator.left[self._used]
        self._right, self._offset = np.nan_to_num(operator.right), np.nan_to_num(operator.offset)
        self.is_complex = any(map(np.iscomplexobj, (self._reference, self._left, self._right)))
        self.input_shape = operator.reference.shape
        self.output_shape = operator.offset.shape if grid is None else (grid, grid)

    def _rows(self, rows: Any, constant: Constant) -> Any:
        frames, reference = rows[:, self._used], self._reference
        if self._operator.of_magnitudes:
            frames = abs(frames) * constant(np.where(reference.real < 0, -1.0, 1.0))
        if self._operator.rescale:
            shared = frames @ constant(reference.conj() / np.vdot(reference, reference))
            frames = frames / shared[:, None]
        amounts = (frames - constant(reference)) @ constant(self._left)
        return amounts @ constant(self._right) + constant(self._offset)


def _bilinear(centres: Array, inside: Array, positions: Array) -> Matrix:
    """Return the matrix that interpolates the `inside` of (n, n, 2) pixels at (k, 2) positions."""
    n, flat = len(centres), centres.reshape(-1, 2)
    spacing = (flat[-1] - flat[0]) / (n - 1) if n > 1 else 1.0
    places = np.clip((positions - flat[0]) / spacing, 0, n - 1)  # column and row
    corners = [np.floor(places).astype(int) + step for step in product((0, 1), repeat=2)]
    pixels = np.column_stack([np.minimum(corner, n - 1) @ [1, n] for corner in corners])
    weights = np.column_stack([(1 - np.abs(places - corner)).prod(axis=1) for corner in corners])
    weights *= inside[pixels]
    # Where no pixel round a position is in the body, the nearest one that is stands in.
    lonely, candidates = weights.sum(axis=1) < _LEAST_WEIGHT, np.flatnonzero(inside)
    pixels[lonely, 0] = candidates[KDTree(flat[candidates]).query(positions[lonely])[1]]
    weights[lonely] = [1, 0, 0, 0]
    weights /= weights.sum(axis=1, keepdims=True)
    starts = 4 * np.arange(len(positions) + 1)
    return sparse.csr_array((weights.ravel(), pixels.ravel(), starts), (len(positions), n * n))
