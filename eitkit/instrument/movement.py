"""A body that deforms between its reference and a frame, and takes its electrodes along."""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from eit_meshes import Mesh
from eitkit.common.arrays import Array, Matrix
from eitkit.forward import Fields
from eitkit.instrument.instrument import Instrument
from eitkit.instrument.nuisance import Nuisance

# The correlation length of the displacements, as a share of the body's extent. With a shorter one
# single electrodes slip more freely, and more of an object at the wall passes for such a slip.
_LENGTH = 0.5


class Movement(Nuisance):
    """Displacements that are a uniform strain and a smooth random field, in each direction.

    After Soleimani, Gómez-Laberge and Adler, "Imaging of conductivity changes and electrode
    movement in EIT". The amounts are shares of the body's extent, and the groups are the strain and
    the field. The field has a Matérn covariance, and one mode for each electrode.

    Args:
        most: How many of the field's largest modes to keep; by default all.
    """

    deviation = (0.02, 0.01)

    def __init__(self, most: int | None = None) -> None:
        self._most = most

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        mesh = instrument.model.mesh
        return (instrument.gains * fields.shape_jacobian(self.velocities(mesh, mesh.points)).T).T

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        mesh = instrument.model.mesh
        moves = (self.velocities(mesh, mesh.points) @ amounts).reshape(-1, mesh.dim)
        moved = mesh.replace(points=mesh.points + moves)
        return instrument.replace(model=instrument.model.replace(mesh=moved))

    def groups(self, instrument: Instrument) -> Array:
        mesh = instrument.model.mesh
        n_modes = min(mesh.n_electrodes, mesh.n_electrodes if self._most is None else self._most)
        return np.repeat([0, 1], [mesh.dim**2, mesh.dim * n_modes])

    def velocities(self, mesh: Mesh, positions: Array) -> Matrix:
        """Return (len(positions) · dim, k) how far each coordinate moves per amount, in metres."""
        extent, centre = mesh.volumes.sum() ** (1 / mesh.dim), mesh.electrode_centers.mean(axis=0)
        places, marks = ((own - centre) / extent for own in (positions, mesh.electrode_centers))
        variances, vectors = np.linalg.eigh(_matern(marks, marks))
        # The mean of the field, given its values at the electrodes (Nyström's extension).
        roots = np.sqrt(np.maximum(variances, 1e-12 * variances.max()))
        modes = _matern(places, marks) @ (vectors / roots)[:, ::-1][:, : self._most]
        return sparse.kron(extent * np.hstack([places, modes]), np.eye(mesh.dim), format="csc")


def _matern(first: Array, second: Array) -> Array:
    """Return the Matérn correlations of the order 3/2 between two sets of places."""
    distances = np.sqrt(3) * cdist(first, second) / _LENGTH
    return (1 + distances) * np.exp(-distances)
