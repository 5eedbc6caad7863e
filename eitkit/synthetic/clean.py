"""What an instrument without noise reads of a phantom, and how exact that is."""

from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.forward.fields import precise
from eitkit.instrument import Instrument
from eitkit.synthetic.data_mesh import following
from eitkit.synthetic.phantoms import Phantom

# Cutting a mesh also changes its own error, which would spoil the signal of a small object. Up to
# this share of the readings, that change is taken out, and from twice as much it is left in: there
# it hardly counts, and it no longer is what the plain body shows.
_WEAK_SIGNAL = 0.02


class CleanReadings(NamedTuple):
    """Readings without noise.

    Attributes:
        plain: Those of the body without the phantom's objects and fields.
        error: How far each may be off since the conductivity varies within cells.
    """

    readings: Array
    plain: Array
    error: Array


def without_detail(phantom: Phantom, model: CEM) -> Array:
    """Return the phantom's background in each cell; for a function, its mean everywhere."""
    mesh = model.mesh
    if callable(phantom.background):
        return np.full(mesh.n_cells, np.average(phantom(mesh.centroids), weights=mesh.volumes))
    return Phantom(phantom.background).on(mesh)


def clean_readings(instrument: Instrument, phantom: Phantom, fineness: float = 1) -> CleanReadings:
    """Return the readings on a mesh that follows the phantom.

    Args:
        instrument: Its model has the mesh to start from, and its background is `without_detail`.
        fineness: As for `following`.
    """
    start = instrument.model
    found = following(start.mesh, phantom, fineness)
    model = start if found.mesh is start.mesh else start.replace(mesh=found.mesh)
    plain = instrument.read(start.evaluate(instrument.background))
    upper, lower = (
        instrument.read(precise(model.evaluate(s))) for s in (found.arithmetic, found.harmonic)
    )
    readings = (upper + lower) / 2
    signal = np.sqrt(np.nansum(np.abs(readings - plain) ** 2) / np.nansum(np.abs(plain) ** 2))
    if model is not start and (share := np.clip(2 - signal / _WEAK_SIGNAL, 0, 1)):
        cut = instrument.read(model.evaluate(instrument.background[found.origins]))
        readings += share * (plain - cut)
    return CleanReadings(readings, plain, np.abs(upper - lower) / 2)
