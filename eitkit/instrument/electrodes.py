"""The electrodes' places and sizes."""

import numpy as np

from eit_meshes.sliding import Sliding
from eitkit.common.arrays import Array
from eitkit.common.recent import Recent
from eitkit.forward import Fields
from eitkit.forward.strain import Strain
from eitkit.instrument.instrument import Instrument
from eitkit.instrument.nuisance import AtEachElectrode

_SMALLEST_MOVE = 0.01  # less is not worth building a new mesh for


class ElectrodeMoves(AtEachElectrode):
    """How far each electrode has slid and grown, and then how far all have grown.

    The amounts are shares of an electrode's room, as in `Sliding`. The groups are the places, the
    sizes and the common size.

    Args:
        smallest: Moves that are all below this are not applied.
    """

    deviation, largest = (0.01, 0.01, 0.03), (0.2, 0.15, 0.15)
    linear_range, like_a_layer = 0.1, 0.04  # the error of a mesh alone passes for up to 0.03

    def __init__(self, common: bool = True, smallest: float = _SMALLEST_MOVE) -> None:
        super().__init__(common)
        self._smallest, self._by_mesh = smallest, Recent(1)

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        dim = instrument.model.mesh.dim
        each = (instrument.gains * fields.shape_jacobian(self._motions(instrument)[1]).T).T
        return np.column_stack([each, each[:, dim - 1 :: dim].sum(axis=1)])

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        model, moves = instrument.model, amounts[:-1].copy()
        moves[model.mesh.dim - 1 :: model.mesh.dim] += amounts[-1]
        if np.abs(moves).max() < self._smallest:
            return instrument
        mesh = self._motions(instrument)[0].moved(moves)
        return instrument.replace(model=model.replace(mesh=mesh))

    def groups(self, instrument: Instrument) -> Array:
        mesh = instrument.model.mesh
        return np.append(np.tile(np.repeat([0, 1], [mesh.dim - 1, 1]), mesh.n_electrodes), 2)

    def _motions(self, instrument: Instrument) -> tuple[Sliding, Strain]:
        mesh = instrument.model.mesh

        def compute() -> tuple[Sliding, Strain]:
            sliding = Sliding.of(mesh)
            return sliding, Strain.of(mesh, sliding.velocities)

        return self._by_mesh.get(mesh, compute)
