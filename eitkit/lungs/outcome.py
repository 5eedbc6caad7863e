"""The values that an analysis holds, and that its pictures show."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.imaging.temporal import Components
from eitkit.lungs.breaths import Cycles


class Breath(NamedTuple):
    """One breath of the global curve. Times are in seconds from the first frame.

    Attributes:
        start, peak, end: The beginning and the end of inspiration, and the end of expiration.
        tidal_change: From the start to the peak.
        end_expiratory_level: The curve at the end.
        regular: False with a hold, an unusual size or a step of the level.
    """

    start: float
    peak: float
    end: float
    tidal_change: float
    end_expiratory_level: float
    regular: bool


@dataclass(frozen=True, eq=False, repr=False)
class Measures:
    """The attributes of an `Analysis`, which describes them."""

    frame_rate: float
    global_curve: Array
    breathing: Components
    heartbeat: Components
    breaths: tuple[Breath, ...]
    breaths_per_minute: float | None
    pulse_per_minute: float | None
    tidal_image: Array | None = None
    lung_region: Array | None = None
    left_share: float | None = None
    front_share: float | None = None
    layer_shares: dict[str, float] | None = None
    quadrant_shares: dict[str, float] | None = None
    centre_of_ventilation: tuple[float, float] | None = None
    global_inhomogeneity: float | None = None
    delay_image: Array | None = None
    delay_inhomogeneity: float | None = None
    inspiration_seconds: float | None = None
    findings: tuple[Finding, ...] = ()
    ventilation_image: Array | None = None
    end_expiratory_image: Array | None = None
    silent_spaces: dict[str, float] | None = None
    pendelluft: float | None = None
    time_constant_image: Array | None = None
    time_constant: float | None = None
    start: float = 0.0
    _cycles: Cycles | None = None
    _no_breathing: str = ""  # why a rhythm is not taken for breathing

    @property
    def times(self) -> Array:
        """(n_frames,) in seconds from the recording's first frame."""
        return self.start + np.arange(len(self.global_curve)) / self.frame_rate

    def _frame_at(self, time: float) -> int:
        return round((time - self.start) * self.frame_rate)
