"""A complex model and complex parameters, in the real terms that the solvers work in."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.maps import Map
from eitkit.inverse.model import Evaluation, ForwardModel, Redundancy


@dataclass(frozen=True, eq=False)
class Components:
    """The forward model that gives components of a complex model's prediction, one after the other.

    Its parameters are complex, and the map of its `Problem` gives them from real unknowns.

    Attributes:
        axes: Complex numbers of modulus 1 to project on. The default gives the real parts and then
            the imaginary ones.
    """

    model: ForwardModel
    axes: tuple[complex, ...] = (1, 1j)

    @property
    def n_parameters(self) -> int:
        """The number of the complex model's parameters."""
        return self.model.n_parameters

    @property
    def n_readings(self) -> int:
        """The number of components of all readings."""
        return len(self.axes) * self.model.n_readings

    @lazy
    def redundancy(self) -> Redundancy:
        """The complex model's redundancy, repeated for each axis."""
        if self.model.redundancy is None:
            return None
        rows, matrix = self.model.redundancy
        starts = np.arange(len(self.axes))[:, None] * self.model.n_readings
        return (starts + rows).ravel(), block_diag(*[matrix] * len(self.axes))

    def of(self, readings: Array) -> Array:
        """Return the components of complex readings."""
        return np.concatenate([(readings / axis).real for axis in self.axes])

    def admits(self, parameters: Array) -> bool:
        """Return whether the model can be evaluated there."""
        return self.model.admits(parameters)

    def evaluate(self, parameters: Array) -> "_Projected":
        """Return the prediction and its derivatives."""
        return _Projected(self, self.model.evaluate(parameters))


class _Projected:
    def __init__(self, components: Components, whole: Evaluation) -> None:
        self._components, self._whole = components, whole
        self._inverse_axes = np.conj(components.axes)
        self.prediction = components.of(whole.prediction)

    def jacobian(self, chain: Matrix | None = None, rows: Array | None = None) -> Array:
        rows = np.arange(len(self.prediction)) if rows is None else rows
        axes, readings = np.divmod(rows, len(self._whole.prediction))
        distinct, places = np.unique(readings, return_inverse=True)
        whole = self._whole.jacobian(chain, distinct)
        out = np.empty((len(rows), whole.shape[1]), order="F")
        for k, factor in enumerate(self._inverse_axes):
            out[axes == k] = (factor * whole).real[places[axes == k]]
        return out

    def jvp(self, direction: Array) -> Array:
        return self._components.of(self._whole.jvp(direction))

    def vjp(self, weights: Array) -> Array:
        """Return g such that wᵀ J v = Re(gᵀ v) for any complex direction v."""
        return self._whole.vjp(self._inverse_axes @ weights.reshape(len(self._inverse_axes), -1))


@dataclass(frozen=True, eq=False)
class Admittivity(Map):
    """The map (x, y) → σ(x) + i (susceptivity + scale · y), for two halves of the unknowns.

    Attributes:
        conductivity: The map σ.
    """

    conductivity: Map
    susceptivity: float
    scale: float

    def __call__(self, unknowns: Array) -> Array:
        x, y = np.split(unknowns, 2)
        return self.conductivity(x) + 1j * (self.susceptivity + self.scale * y)

    def derivative(self, unknowns: Array) -> Matrix:
        x, y = np.split(unknowns, 2)
        blocks = [self.conductivity.derivative(x), 1j * self.scale * sparse.eye_array(len(y))]
        return sparse.hstack(blocks, "csc")


@dataclass(frozen=True, eq=False)
class Along(Map):
    """x → held + direction · x, which lets real unknowns vary one part of complex values."""

    held: Array
    direction: complex

    def __call__(self, unknowns: Array) -> Array:
        return self.held + self.direction * unknowns

    def derivative(self, unknowns: Array) -> Matrix:
        return self.direction * sparse.eye_array(len(unknowns), format="csc")
