"""Bring the readings of a frame, which a device takes one after the other, to one time.

Each reading is interpolated between frames, as in Yerworth and Bayford, "The effect of serial data
collection on the accuracy of electrical impedance tomography images".
"""

from typing import Any

import numpy as np

from eit_protocols import Protocol
from eitkit.common.arrays import Array

REACH = 2
"""How many frames on either side a frame's correction uses."""

ORDERS = ("patterns", "readings")
# The frames that a polynomial goes through, from the best choice to the last resort at the ends of
# a recording and beside missing readings.
_STENCILS = ((-2, -1, 0, 1, 2), (-1, 0, 1), (0, 1), (-1, 0))


def reading_times(timing: Any, protocol: Protocol) -> Array | None:
    """Return when each reading is taken, as a share of the frames' period; see `Options`."""
    if timing is None:
        return None
    if isinstance(timing, str):
        count = protocol.n_patterns if timing == "patterns" else protocol.n_readings
        timing = np.arange(count) / count
    times = np.asarray(timing, float)
    if times.shape not in ((protocol.n_readings,), (protocol.n_patterns,)):
        raise ValueError(
            f"timing must have a value for each of the {protocol.n_readings} readings, or for each "
            f"of the {protocol.n_patterns} drive patterns, not {times.size}."
        )
    return times if len(times) == protocol.n_readings else times[protocol.patterns]


def at_one_time(frames: Array, times: Array | None, blank: Any = False) -> Array:
    """Return successive frames as they would be if all readings were taken at their mean time.

    Args:
        times: As from `reading_times`; with None the frames stay as they are.
        blank: Flags for the frames that tell nothing of their neighbours.
    """
    if times is None:
        return frames
    usable = np.where(np.reshape(blank, (-1, 1)), np.nan, frames)
    padded = np.pad(usable, [(REACH, REACH), (0, 0)], constant_values=np.nan)
    shifts, result = times.mean() - times, np.full_like(frames, np.nan)
    for stencil in _STENCILS:
        values = sum(
            _lagrange(stencil, k, shifts) * padded[REACH + k : REACH + k + len(frames)]
            for k in stencil
        )
        result = np.where(np.isnan(result), values, result)
    return np.where(np.isnan(result), frames, result)


def _lagrange(nodes: tuple[int, ...], node: int, places: Array) -> Array:
    """Return the polynomial that is 1 at one node and 0 at the others."""
    return np.prod([(places - other) / (node - other) for other in nodes if other != node], axis=0)
