"""The outline of a 2D body."""

import numpy as np

from eit_meshes.bending import Bending
from eitkit.common.arrays import Array
from eitkit.common.recent import Recent
from eitkit.forward import Fields
from eitkit.instrument.instrument import Instrument
from eitkit.instrument.nuisance import Nuisance

# The outline has Fourier modes up to this order, and at most one per so many electrodes. Finer
# bends look like objects at the wall.
_HIGHEST_ORDER, _ELECTRODES_PER_ORDER = 6, 2.5
_LONGEST_STEP = 0.25  # in radians


class OutlineBends(Nuisance):
    """The Fourier coefficients of the change of the tangent angle, in radians; see `Bending`.

    Each order is a group, so that the readings decide how many they need.
    """

    deviation = 0.2 / np.arange(2, _HIGHEST_ORDER + 1)
    linear_range = 0.004

    def __init__(self) -> None:
        self._by_mesh = Recent(1)

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        bending = self._bending(instrument)
        velocities = bending.velocities(np.zeros(len(bending.orders)))
        return (instrument.gains * fields.shape_jacobian(velocities).T).T

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        mesh = self._bending(instrument).bent(amounts)
        return instrument.replace(model=instrument.model.replace(mesh=mesh))

    def groups(self, instrument: Instrument) -> Array:
        return self._bending(instrument).orders - 2

    def limited(self, instrument: Instrument, amounts: Array) -> Array:
        step = amounts * _LONGEST_STEP / max(float(np.linalg.norm(amounts)), _LONGEST_STEP)
        while not self._bending(instrument).admits(step):
            step /= 2
        return step

    def _bending(self, instrument: Instrument) -> Bending:
        mesh = instrument.model.mesh
        highest = int(np.clip(mesh.n_electrodes / _ELECTRODES_PER_ORDER, 2, _HIGHEST_ORDER))
        return self._by_mesh.get(mesh, lambda: Bending.of(mesh, highest))
