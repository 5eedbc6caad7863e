"""From the images of a breathing chest to its rates, breaths and regional measures."""

from dataclasses import asdict, dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.common.findings import report
from eitkit.lungs import regions
from eitkit.lungs.measuring import ventilated, with_breaths, with_regions
from eitkit.lungs.outcome import Measures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FASTEST_FRAME_RATE = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Measures):
    """What `analyse` finds. Shares run from 0 to 1, and whatever cannot be told is None.

    docs/lungs.md defines each measure.

    Attributes:
        global_curve: (n_frames,) the mean of each image, as it was given.
        breathing, heartbeat: The two parts of the images, without their noise. Each has the curve
            `level`, and `images(frames)`.
        breaths: Those that begin and end within the recording.
        tidal_image: (rows, columns) the mean change over an inspiration; NaN outside the body.
        lung_region: Flags for the pixels within which the measures are taken.
        ventilation_image: Within them the tidal image's rises, and a region's own change where it
            is out of phase. The shares are of this.
        end_expiratory_image: The mean image at the end of a breath.
        silent_spaces: Shares of the lung region, in the "front" and the "back".
        pendelluft: A share of the tidal change.
        time_constant_image, time_constant: Of expiration, in seconds; the latter is the median.
        start: The time of the first frame that was analysed, in seconds.
        layer_shares, quadrant_shares: By name, from the front to the back.
        centre_of_ventilation: From the subject's right side, and from the front.
        delay_image: The regional ventilation delay where the lungs breathe, as a share of
            `inspiration_seconds`.
        delay_inhomogeneity: Its standard deviation.
    """

    def __repr__(self) -> str:
        def shown(value: float | None, form: str) -> str:
            return "unknown" if value is None else format(value, form)

        return (
            f"Analysis({len(self.breaths)} breaths, {shown(self.breaths_per_minute, '.1f')} per "
            f"minute, pulse {shown(self.pulse_per_minute, '.0f')}, left share "
            f"{shown(self.left_share, '.2f')}, front share {shown(self.front_share, '.2f')})"
        )

    @property
    def times(self) -> Array:
        """(n_frames,) in seconds from the recording's first frame."""
        return super().times

    @property
    def tidal_change(self) -> float | None:
        """The mean of the tidal image over the body."""
        return None if self.tidal_image is None else float(np.nanmean(self.tidal_image))

    @property
    def end_expiratory_level(self) -> float | None:
        """The mean of `end_expiratory_image`. It is a change from the images' reference."""
        image = self.end_expiratory_image
        return None if image is None else float(np.nanmean(image))

    def regional_curves(self) -> dict[str, Array]:
        """Return each layer's and quadrant's part of the breathing's global curve, by name."""
        images = self.breathing
        shares = regions.weights(images.inside)
        return {
            name: (images.curves @ (images.patterns @ own) + images.mean @ own) / len(own)
            for name in (*regions.LAYERS, *regions.QUADRANTS)
            for own in [shares[name][images.inside]]
        }

    def summary(self) -> dict[str, Any]:
        """Return the measures and the findings as plain values, as the JSON file has them."""
        names = [
            *("breaths_per_minute", "pulse_per_minute", "left_share", "front_share"),
            *("layer_shares", "quadrant_shares", "centre_of_ventilation", "global_inhomogeneity"),
            *("delay_inhomogeneity", "inspiration_seconds", "tidal_change", "frame_rate"),
            *("silent_spaces", "pendelluft", "time_constant", "start"),
        ]
        return {name: getattr(self, name) for name in names} | {
            "end": self.start + len(self.global_curve) / self.frame_rate,
            "n_frames": len(self.global_curve),
            "n_breaths": len(self.breaths),
            "findings": [asdict(finding) for finding in self.findings],
        }

    def plot(self, mesh: Mesh | None = None) -> "Figure":
        """Draw the global curve and the tidal image; with the chest's mesh, in its true shape."""
        from eitkit.lungs import figures

        return figures.overview(self, mesh)


def analyse(images: Any, frame_rate: float, *, lung_region: Any = None) -> Analysis:
    """Find the breaths, the rates and the spread of ventilation in a chest's images.

    Args:
        images: (n_frames, rows, columns) changes of impedance, which rise with air, with NaN
            or 0 outside the body. Row 0 is the front, and column 0 the subject's right. Give the
            `pixel_impedance` of eitprocessing as it is, and a `Reconstructor`'s grids negated. A
            memory map is read piece by piece.
        frame_rate: In Hz.
        lung_region: (rows, columns) flags. By default the pixels that breathe, and their mirror
            images.

    Returns:
        The analysis. Each of its `findings` is also issued as a warning.

    Example:
        >>> import numpy as np
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.chest("adult", size=0.02), ek.protocols.adjacent(16))
        >>> chest = ek.synthetic.BreathingChest(model, breaths_per_minute=12, left_share=0.3)
        >>> found = ek.lungs.analyse(chest.images(np.arange(600) / 20), frame_rate=20)
        >>> round(found.breaths_per_minute), round(found.left_share, 1)
        (12, 0.3)
    """
    analysis = of_images(images, frame_rate)
    shape = analysis.breathing.inside.shape
    lungs = ventilated(analysis) if lung_region is None else checked_region(lung_region, shape)
    analysis = with_regions(analysis, lungs)
    report(analysis.findings)
    return analysis


def of_images(images: Any, frame_rate: float) -> Analysis:
    """Return the analysis of a user's images, as yet without its regional measures."""
    values = _checked_images(images)
    body = regions.body_of(values) if len(values) else None
    return with_breaths(Analysis, values, checked_rate(frame_rate), body=body)


def checked_rate(frame_rate: Any) -> float:
    """Return a frame rate as a float, and refuse one that no instrument has."""
    rate = np.asarray(frame_rate).item() if np.size(frame_rate) == 1 else frame_rate
    if not (isinstance(rate, Real) and 0 < float(rate) <= _FASTEST_FRAME_RATE):
        raise ValueError(
            f"The frame rate must be a number of frames per second, above 0 and up to "
            f"{_FASTEST_FRAME_RATE:,}, not {frame_rate!r}."
        )
    return float(rate)


def _checked_images(images: Any) -> Array:
    values = images.filled(np.nan) if np.ma.isMaskedArray(images) else np.asarray(images)
    if values.ndim != 3 or values.dtype.kind not in "iuf" or min(values.shape[1:]) < 2:
        raise ValueError(
            f"images must be real numbers of shape (frames, rows, columns), not "
            f"{values.dtype.name} of shape {values.shape}."
        )
    return values


def checked_region(region: Any, shape: tuple[int, ...]) -> Array:
    """Return a given lung region as flags. NaN counts as outside, as in eitprocessing's masks."""
    flags = np.asarray(region)
    if flags.shape != shape or flags.dtype.kind not in "biuf" or not np.nan_to_num(flags).any():
        raise ValueError(
            f"The lung region must have the images' shape {shape}, with 1 in the lungs and 0 "
            f"elsewhere, not {flags.dtype.name} of shape {flags.shape}."
        )
    return np.nan_to_num(flags) != 0
