"""The Sheffield backprojection, without its filter.

Barber and Brown, "Applied potential tomography". Each relative change of a voltage is spread along
the strip between the equipotentials that end on its two electrodes. Their weight for a disk's
dipoles is in proportion to the field's strength, and so that serves for any outline.
"""

from functools import partial

import numpy as np

from eit_protocols import Protocol
from eitkit.common.arrays import Array
from eitkit.common.recent import Recent
from eitkit.imaging.difference_errors import DifferenceErrors


class Backprojection:
    """The backprojection of changes from one reference."""

    def __init__(self, errors: DifferenceErrors) -> None:
        self.errors, model = errors, errors.model
        if model.mesh.dim != 2:
            raise ValueError('Backprojection is for 2D meshes. Use method="linear".')
        self._used = _adjacent(model.protocol)
        fields, mesh = model.evaluate(errors.conductivity), model.mesh
        potentials, strengths = (
            fields.potentials(),
            np.linalg.norm(fields.current_density(), axis=2),
        )
        # The potential halfway between each reading's two electrodes.
        on_electrodes = np.array([potentials[:, e.ravel()].mean(axis=1) for e in mesh.electrodes]).T
        halves = (model.protocol.senses != 0) / 2
        self._levels = np.einsum("rl,rl->r", halves, on_electrodes[model.protocol.patterns])
        if model.basis == "cell":
            self._potentials, self._strengths = potentials[:, mesh.cells].mean(axis=2), strengths
        else:
            self._potentials, self._strengths = (
                potentials,
                np.array([*map(mesh.on_nodes, strengths)]),
            )
        self._by_mask = Recent(4)

    def solve(self, frames: Array) -> Array:
        """Return δσ/σ per cell or node for (..., n_readings) frames."""
        with np.errstate(divide="ignore", invalid="ignore"):
            changes = (frames / self.errors.reference - 1).reshape(-1, frames.shape[-1])
        images = []
        for change in changes:
            known = self._used & np.isfinite(change)
            images.append(
                self._by_mask.get(known.tobytes(), partial(self._matrix, known)) @ change[known]
            )
        return np.reshape(images, (*frames.shape[:-1], -1))

    def _matrix(self, known: Array) -> Array:
        """Return the matrix from the relative changes of these readings to δσ/σ."""
        protocol = self.errors.model.protocol
        if not known.any():
            raise ValueError("All adjacent readings of a frame are missing. Leave that frame out.")
        patterns, levels = protocol.patterns[known], self._levels[known]
        weights = self._strengths / np.abs(protocol.drives).max(axis=1, keepdims=True)
        matrix = np.zeros((weights.shape[1], len(patterns)))
        for pattern in np.unique(patterns):
            own = np.flatnonzero(patterns == pattern)
            own = own[np.argsort(levels[own])]
            for column, unit in zip(own, np.eye(len(own)), strict=True):
                shares = np.interp(self._potentials[pattern], levels[own], unit)
                matrix[:, column] = weights[pattern] * shares
        # A voltage falls where the conductivity rises.
        return -matrix / matrix.sum(axis=1, keepdims=True)


def _adjacent(protocol: Protocol) -> Array:
    """Return flags for the readings that drive one pair of neighbours and sense another."""

    def is_pair(rows: Array) -> Array:
        used = rows != 0
        return (used.sum(axis=1) == 2) & (used & np.roll(used, 1, axis=1)).any(axis=1)

    flags = is_pair(protocol.drives)[protocol.patterns] & is_pair(protocol.senses)
    flags &= ~protocol.on_driven & (protocol.drive == "current")
    if not flags.any():
        raise ValueError(
            "Backprojection needs readings that drive a current between two neighbours and sense "
            'between two others, and this protocol has none. Use method="linear".'
        )
    return flags
