"""From the images of a breathing chest to its rates, breaths and regional measures."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.imaging.temporal import Components, white_noise
from eitkit.lungs import pulse, regions
from eitkit.lungs.breaths import Cycles
from eitkit.lungs.outcome import Breath, Measures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_FRAMES, _FASTEST_FRAME_RATE = 5, 10_000
_FEW_BREATHS = 3
_SHORTEST_PERIOD = 3.0  # frames; a faster rhythm may be the alias of a still faster one
_LEVEL_RANGE = 2.0  # in tidal changes; the end-expiratory level of steady breathing moves less
# Breathing lowers the impedance in some pixels, by up to a third of what it raises in the others.
_MOSTLY_RISE = 0.5
_NARROW = 0.15  # of the body's width; two lungs scatter about their centre by over 0.2 of it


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
        lung_region: Flags for its pixels with at least a fifth of the largest change.
        layer_shares, quadrant_shares: By name, from the front to the back.
        centre_of_ventilation: From the subject's right side, and from the front.
        delay_image: The regional ventilation delay in the lung region, as a share of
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
        """(n_frames,) in seconds from the first frame."""
        return np.arange(len(self.global_curve)) / self.frame_rate

    @property
    def tidal_change(self) -> float | None:
        """The mean of the tidal image over the body."""
        return None if self.tidal_image is None else float(np.nanmean(self.tidal_image))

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
        ]
        return {name: getattr(self, name) for name in names} | {
            "n_frames": len(self.global_curve),
            "n_breaths": len(self.breaths),
            "findings": [asdict(finding) for finding in self.findings],
        }

    def plot(self, mesh: Mesh | None = None) -> "Figure":
        """Draw the global curve and the tidal image; with the chest's mesh, in its true shape."""
        from eitkit.lungs import figures

        return figures.overview(self, mesh)


def analyse(images: Any, frame_rate: float) -> Analysis:
    """Find the breaths, the rates and the spread of ventilation in a chest's images.

    Args:
        images: (n_frames, rows, columns) changes of impedance, which rise with air, with NaN
            outside the body. Row 0 is the front, and column 0 the subject's right. Give the
            `pixel_impedance` of eitprocessing as it is, and a `Reconstructor`'s grids negated. A
            memory map is read piece by piece.
        frame_rate: In Hz.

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
    analysis = analysis_of(_checked_images(images), checked_rate(frame_rate))
    report(analysis.findings)
    return analysis


def analysis_of(
    images: Any, frame_rate: float, done: Callable[[int], object] | None = None
) -> Analysis:
    """Do what `analyse` does, without checks or warnings; see `Components.of` for the arguments."""
    if len(images) < _FEWEST_FRAMES:
        raise ValueError(
            f"An analysis needs a recording of at least {_FEWEST_FRAMES} frames, and this has "
            f"{len(images)}. For a single frame, use reconstruct."
        )
    raw = Components.of(images, done)
    smooth, noise = raw.smoothed(), white_noise(raw.level)
    first = Cycles.of(smooth.level, frame_rate, noise)
    beats, breathing, heartbeat = pulse.separate(raw, smooth, frame_rate, first)
    cycles = Cycles.of(breathing.level, frame_rate, noise)
    analysis = Analysis(
        frame_rate,
        raw.level,
        breathing,
        heartbeat,
        _breaths(cycles, frame_rate),
        None if cycles.period is None else 60 * frame_rate / cycles.period,
        None if beats is None else 60 * beats,
    )
    # Without a regular breath, any whole one will do, or else any inspiration.
    candidates = cycles.regular, cycles.whole, cycles.valleys[:-1] > 0
    if (chosen := next((flags for flags in candidates if flags.any()), None)) is not None:
        analysis = _with_regions(analysis, cycles, chosen)
    return replace(analysis, findings=tuple(_findings(analysis, cycles)))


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


def _breaths(cycles: Cycles, frame_rate: float) -> tuple[Breath, ...]:
    starts, ends = cycles.valleys[:-1], cycles.valleys[1:]
    times = (frames / frame_rate for frames in (starts, cycles.peaks, ends))
    columns = *times, cycles.rises, cycles.curve[ends], cycles.regular
    return tuple(map(Breath, *(column[cycles.whole].tolist() for column in columns)))


def _with_regions(analysis: Analysis, cycles: Cycles, chosen: Array) -> Analysis:
    """Return the analysis with the measures of the chosen breaths' tidal image."""
    images = analysis.breathing
    rises = images.curves[cycles.peaks[chosen]] - images.curves[cycles.valleys[:-1][chosen]]
    tidal = images.changes(rises.mean(axis=0))
    lungs = tidal >= regions.LUNG_THRESHOLD * np.nanmax(tidal)
    ventilation = np.where(lungs, tidal, 0)
    shares = {
        name: float((own * ventilation).sum() / ventilation.sum())
        for name, own in regions.weights(images.inside).items()
    }
    analysis = replace(
        analysis,
        tidal_image=tidal,
        lung_region=lungs,
        left_share=shares["left half"],
        front_share=shares["front half"],
        layer_shares={name: shares[name] for name in regions.LAYERS},
        quadrant_shares={name: shares[name] for name in regions.QUADRANTS},
        centre_of_ventilation=regions.centre(ventilation, images.inside),
        global_inhomogeneity=regions.inhomogeneity(tidal[lungs]),
    )
    if (found := regions.delays(images, cycles, chosen)) is None:
        return analysis
    delays, frames = found
    return replace(
        analysis,
        delay_image=np.where(lungs, delays, np.nan),
        delay_inhomogeneity=float(delays[lungs].std()),
        inspiration_seconds=frames / analysis.frame_rate,
    )


def _findings(analysis: Analysis, cycles: Cycles) -> Iterator[Finding]:
    if (missing := np.flatnonzero(analysis.breathing.missing)).size:
        yield Finding(
            "timing",
            f"{missing.size} frames have no image, the first at {analysis.times[missing[0]]:.1f} "
            "s. They were interpolated, so a breath across them may be wrong.",
        )
    if analysis.tidal_image is None:
        yield Finding(
            "breathing",
            "No inspiration stands out from the noise, so nothing is measured. Record for longer, "
            "and check the electrodes.",
        )
        return
    if (count := int(cycles.regular.sum())) < _FEW_BREATHS:
        yield Finding(
            "breathing",
            f"The number of whole and regular breaths is only {count}, so the measures are unsure. "
            "Record steady breathing for longer.",
        )
    if cycles.period is not None and cycles.period < _SHORTEST_PERIOD:
        yield Finding(
            "breathing",
            f"A breath lasts only {cycles.period:.1f} frames, so the true rate may be higher and "
            "the tidal change larger. Record with a higher frame rate.",
        )
    levels = [breath.end_expiratory_level for breath in analysis.breaths]
    if levels and (moved := np.ptp(levels) / np.median(cycles.rises)) > _LEVEL_RANGE:
        yield Finding(
            "breathing",
            f"The end-expiratory level moves by {moved:.1f} tidal changes, as with steps of PEEP. "
            "The regional measures are means over all levels. Analyse each level by itself.",
        )
    if _may_be_the_heart(analysis):
        yield Finding(
            "breathing",
            "The only rhythm is as fast as a pulse, and comes from one small region. It may be the "
            "heart's, in a recording without breathing.",
        )
    falls, rises = (np.nansum(np.maximum(sign * analysis.tidal_image, 0)) for sign in (-1, 1))
    if falls > _MOSTLY_RISE * rises:
        yield Finding(
            "breathing",
            f"In the tidal image, the impedance falls by {falls / rises:.0%} of what it rises. The "
            "rhythm may be the heart's or a movement's. Check the belt and the electrodes' order.",
        )


def _may_be_the_heart(analysis: Analysis) -> bool:
    assert analysis.lung_region is not None
    width = np.ptp(np.nonzero(analysis.breathing.inside)[1]) + 1
    return bool(
        analysis.pulse_per_minute is None
        and pulse.SLOWEST <= (analysis.breaths_per_minute or 0) / 60 <= pulse.FASTEST
        and np.nonzero(analysis.lung_region)[1].std() < _NARROW * width
    )
