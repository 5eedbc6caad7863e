"""From the images of a chest to its breaths, and from those to the regional measures."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.imaging.temporal import Components, white_noise
from eitkit.lungs import pulse, regions
from eitkit.lungs.breaths import Cycles
from eitkit.lungs.doubts import findings_on
from eitkit.lungs.mean_breath import MeanBreath
from eitkit.lungs.outcome import Breath, Measures
from eitkit.lungs.rhythm import source_of

_M = TypeVar("_M", bound=Measures)
_FEWEST_FRAMES = 5


def with_breaths(
    kind: type[_M],
    images: Any,
    frame_rate: float,
    start: float = 0.0,
    done: Callable[[int], object] | None = None,
    body: Array | None = None,
) -> _M:
    """Return the curves, the rates and the breaths; see `Components.of` for the last arguments."""
    require_enough(len(images))
    raw = Components.of(images, done, body)
    smooth, noise = raw.smoothed(), white_noise(raw.level)
    first = Cycles.of(smooth.level, frame_rate, noise)
    beats, breathing, heartbeat = pulse.separate(raw, smooth, frame_rate, first)
    cycles = Cycles.of(breathing.level, frame_rate, noise)
    found = kind(
        frame_rate, raw.level, breathing, heartbeat, (), None, _a_minute(beats), start=start
    )
    if not cycles.typical.any():
        return found
    rate = None if cycles.period is None else frame_rate / cycles.period
    source, evidence = source_of(found, cycles, _tidal(breathing, cycles), rate)
    if source == "lungs":
        return _with_cycles(found, cycles)
    beats = {"heart": rate, "movement": None, "remainder": beats}[source]
    what = "the heart's" if source == "heart" else "a movement"
    breathing, heartbeat = pulse.parted(smooth, frame_rate, beats)
    pace = "" if rate is None else f" of {60 * rate:.0f} per minute"
    return replace(
        found,
        breathing=breathing,
        heartbeat=heartbeat,
        pulse_per_minute=_a_minute(beats),
        _no_breathing=f"The rhythm{pace} is no breathing, but seems {what}: {evidence}. So no "
        "breath is measured. Check the belt and the electrodes' order.",
    )


def require_enough(count: int) -> None:
    """Refuse a recording of too few frames."""
    if count < _FEWEST_FRAMES:
        raise ValueError(
            f"An analysis needs a recording of at least {_FEWEST_FRAMES} frames, and this has "
            f"{count}. For a single frame, use reconstruct."
        )


def part_of(whole: _M, breaths: range) -> _M:
    """Return the curves, the rates and the breaths of a run of a recording's `Cycles`."""
    assert whole._cycles is not None
    frames, cycles = whole._cycles.part(breaths)
    breathing, heartbeat = (images.part(frames) for images in (whole.breathing, whole.heartbeat))
    own = type(whole)(
        *(whole.frame_rate, whole.global_curve[frames], breathing, heartbeat, (), None),
        whole.pulse_per_minute,
        start=float(whole.times[frames.start]),
    )
    return _with_cycles(own, cycles)


def ventilated(analysis: Measures) -> Array:
    """Return flags for the pixels that breathe, in phase or not, and for their mirror images."""
    images, cycles = analysis.breathing, analysis._cycles
    if cycles is None or not cycles.typical.any():
        return np.zeros_like(images.inside)
    tidal, mean = _tidal(images, cycles), MeanBreath.of(images, cycles, cycles.typical)
    return regions.lungs(tidal, regions.out_of_phase(tidal, mean.amplitudes))


def with_regions(analysis: _M, lungs: Array, findings: tuple[Finding, ...] = ()) -> _M:
    """Return the analysis with its measures within the flagged pixels, and with its findings.

    Args:
        findings: Those on the readings, which come first.
    """
    cycles = analysis._cycles
    if cycles is not None and cycles.typical.any():
        analysis = _measured(analysis, cycles, lungs & analysis.breathing.inside)
    return replace(analysis, findings=(*findings, *findings_on(analysis)))


def _with_cycles(analysis: _M, cycles: Cycles) -> _M:
    starts, ends, rate = cycles.valleys[:-1], cycles.valleys[1:], analysis.frame_rate
    times = (analysis.start + frames / rate for frames in (starts, cycles.peaks, ends))
    columns = *times, cycles.rises, cycles.curve[ends], cycles.regular
    return replace(
        analysis,
        breaths=tuple(map(Breath, *(column[cycles.whole].tolist() for column in columns))),
        breaths_per_minute=None if cycles.period is None else 60 * rate / cycles.period,
        _cycles=cycles,
    )


def _tidal(images: Components, cycles: Cycles) -> Array:
    rises = images.curves[cycles.peaks] - images.curves[cycles.valleys[:-1]]
    return images.changes(rises[cycles.typical].mean(axis=0))


def _measured(analysis: _M, cycles: Cycles, lungs: Array) -> _M:
    images = analysis.breathing
    tidal, mean = _tidal(images, cycles), MeanBreath.of(images, cycles, cycles.typical)
    late = regions.out_of_phase(tidal, mean.amplitudes)
    ventilation = np.where(lungs, np.where(late, mean.amplitudes, tidal.clip(0)), 0)
    if not ventilation.any():
        raise ValueError("Nothing in the given lung region breathes. Row 0 must be the front.")
    shares = {
        name: float((own * ventilation).sum() / ventilation.sum())
        for name, own in regions.weights(images.inside).items()
    }
    ends = cycles.valleys[1:] if cycles.whole.any() else cycles.valleys[:-1]
    emptied = images.changes(images.curves[ends[cycles.typical]].mean(axis=0))
    emptied[images.inside] += images.mean
    analysis = replace(
        analysis,
        tidal_image=tidal,
        lung_region=lungs,
        ventilation_image=np.where(lungs, ventilation, np.nan),
        end_expiratory_image=emptied,
        left_share=shares["left half"],
        front_share=shares["front half"],
        layer_shares={name: shares[name] for name in regions.LAYERS},
        quadrant_shares={name: shares[name] for name in regions.QUADRANTS},
        centre_of_ventilation=regions.centre(ventilation, images.inside),
        global_inhomogeneity=regions.inhomogeneity(ventilation[lungs]),
        silent_spaces=regions.silent_spaces(ventilation, lungs),
    )
    if not mean.is_resolved:
        return analysis
    timed = ventilation >= regions.LUNG_THRESHOLD * ventilation.max()  # the rest is mostly noise
    delays, rate = mean.delays(timed), analysis.frame_rate
    analysis = replace(
        analysis,
        delay_image=delays,
        delay_inhomogeneity=float(delays[timed].std()),
        inspiration_seconds=mean.inspiration / rate,
        pendelluft=mean.pendelluft(timed),
    )
    constants = mean.time_constants(timed) / rate
    if not cycles.whole.any() or np.isnan(constants[timed]).mean() > 0.5:
        return analysis
    return replace(
        analysis, time_constant_image=constants, time_constant=float(np.nanmedian(constants))
    )


def _a_minute(frequency: float | None) -> float | None:
    return None if frequency is None else 60 * frequency
