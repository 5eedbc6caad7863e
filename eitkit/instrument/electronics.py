"""The errors of an instrument that measures from its grounded sink, which change with the body.

Many current sources ground the sink. Each amplifier then sees its electrode's whole potential, so
a mismatch of their gains lets that common mode through. And a stray conductance from an electrode
to ground draws a current in proportion to that potential.
"""

from dataclasses import dataclass, replace

import numpy as np

from eit_protocols import Protocol
from eitkit.common.arrays import Array


def electronics_modes(protocol: Protocol, transfer: Array) -> tuple[Array, Array]:
    """Return the readings' derivatives by each electrode's gain, and by its conductance to ground.

    Args:
        protocol: With current drive.
        transfer: The body's matrix of transfer resistances.
    """
    sinks = protocol.drives.argmin(axis=1)[protocol.patterns][:, None]
    potentials = (protocol.drives @ transfer)[protocol.patterns]
    potentials -= np.take_along_axis(potentials, sinks, axis=1)
    sensed = protocol.senses @ transfer
    sensed -= np.take_along_axis(sensed, sinks, axis=1)
    return protocol.senses * potentials, -potentials * sensed


@dataclass(frozen=True, eq=False)
class Electronics:
    """Those errors as a reference showed them.

    Attributes:
        gains, conductances: For each electrode, its amplifier's gain less 1, and its leak in S.
        reference: The two `electronics_modes` of the reference, side by side. What they give is
            among its offsets.
    """

    gains: Array
    conductances: Array
    reference: Array | float = 0.0

    def modes(self, protocol: Protocol, transfer: Array) -> Array:
        """Return the derivatives of `excess` by the gains and then by the conductances."""
        return np.hstack(electronics_modes(protocol, transfer)) - self.reference

    def excess(self, protocol: Protocol, transfer: Array) -> Array:
        """Return what they add to a body's readings, beyond what they added to the reference's."""
        return self.modes(protocol, transfer) @ np.append(self.gains, self.conductances)

    def since(self, protocol: Protocol, transfer: Array) -> "Electronics":
        """Return the same errors, with this body as the reference."""
        return replace(self, reference=np.hstack(electronics_modes(protocol, transfer)))
