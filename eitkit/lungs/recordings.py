"""From a device's measurement to the images of a chest and their analysis."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.common.progress import progress_bar
from eitkit.common.reporting import collected_warnings
from eitkit.forward import CEM
from eitkit.imaging import Reconstructor, Recording
from eitkit.imaging.converted import Converted
from eitkit.imaging.screening import mean_frame
from eitkit.instrument.homogeneous import common_phase
from eitkit.io import Measurement, Setup
from eitkit.io.setup import with_organs
from eitkit.lungs.analysis import Analysis, checked_rate, checked_region
from eitkit.lungs.measuring import require_enough, ventilated, with_breaths, with_regions

GRID = 32
"""The images have so many rows and columns, as those of the clinical devices do."""

_DEFAULTS: dict[str, Any] = {
    "prior": "greit",
    "normalise": True,
}  # for a set-up that is not a chest's
_SAMPLED_FRAMES = 1000  # they give the reference, and each reading's noise
_CLEARLY = 1.5  # a signal that readings share passes what noise can give by this factor
# A reading loses weight once its noise passes this many times the median one's, and this share of
# the signal. Below that, the model's error matters more.
_NOISIER, _OF_THE_SIGNAL = 3.0, 0.05


@dataclass(frozen=True, eq=False)
class _Impedances:
    """A recording's images, made as they are indexed: −δσ/σ, and NaN for a frame that is blank."""

    recording: Recording
    reconstructor: Reconstructor
    blank: Array

    def __len__(self) -> int:
        return len(self.recording)

    def __getitem__(self, which: Any) -> Array:
        frames = self.recording[which]
        usable = ~self.blank[which] & ~np.isnan(frames).all(axis=1)
        images = np.full((len(frames), GRID, GRID), np.nan)
        if usable.any():
            images[usable] = -self.reconstructor(frames[usable], GRID)
        return images


@dataclass(frozen=True, eq=False)
class Prepared:
    """A screened recording, with its own reference and each reading's noise.

    Attributes:
        measurement: The part of the file that was chosen, which begins at `start` seconds.
        options: The linear method's.
        findings: Those on the file and its readings.
    """

    measurement: Measurement
    frame_rate: float
    start: float
    model: CEM
    options: dict[str, Any]
    recording: Recording
    reference: Array
    noise: Array
    findings: tuple[Finding, ...]


def analyse_measurement(
    measurement: Measurement,
    setup: Setup,
    frame_rate: float | None = None,
    *,
    screen: bool | None = None,
    progress: bool = True,
    start: float | None = None,
    end: float | None = None,
    lung_region: Any = None,
) -> Analysis:
    """Screen a recording, image it against its own mean, and `analyse` the images.

    The images are relative changes of impedance on 32 × 32 pixels. Neither they nor the readings
    need fit into memory. The levels of two recordings compare only with `analyse_together`.

    Args:
        measurement: As from `setup.read`.
        frame_rate: In Hz; it overrules the measurement's.
        screen: As for `reconstruct`; by default as in the set-up.
        progress: Show a bar on a terminal during long work.
        start, end: Take only this time, in seconds from the first frame.
        lung_region: (32, 32) flags. By default the pixels that breathe, their mirror images, and
            the model's lungs.

    Returns:
        The analysis, with the findings on the readings too. Each is also issued as a warning.
    """
    given = None if lung_region is None else checked_region(lung_region, (GRID, GRID))
    own = prepared(measurement, setup, frame_rate, screen, progress, start, end)
    [(analysis, findings)] = imaged([own])
    lungs = ventilated(analysis) | model_lungs(own.model) if given is None else given
    analysis = with_regions(analysis, lungs, findings)
    report(analysis.findings)
    return analysis


def prepared(
    measurement: Measurement,
    setup: Setup,
    frame_rate: float | None,
    screen: bool | None,
    progress: bool,
    start: float | None,
    end: float | None,
    model: CEM | None = None,
) -> Prepared:
    """Choose and screen the frames; see `analyse_measurement`. `model` may be another file's."""
    if frame_rate is None and measurement.frame_rate is None:
        raise ValueError(
            "It does not state its frame rate, and every rate depends on that. Give the frames per "
            "second, as --frame-rate HZ or frame_rate=."
        )
    rate = checked_rate(measurement.frame_rate if frame_rate is None else frame_rate)
    chosen = _frames_between(start, end, measurement.n_frames, rate)
    measurement = measurement if start is None and end is None else measurement.part(chosen)
    require_enough(measurement.n_frames)
    options: dict[str, Any] = with_organs(setup, _DEFAULTS | setup.tables["reconstruction"])
    screen = bool(options.pop("screen", True) if screen is None else screen)
    options["progress"] = progress = progress and options.get("progress", True)
    measurement = measurement if model is None else measurement.settled_by(model.protocol)
    model = model or setup.model(measurement)
    frames = _real(Converted.of(setup, measurement, model))

    with collected_warnings(), _bar("screening", len(frames), progress) as done:
        recording = frames.screened(model, screen, done)
    sampled = _sampled(np.flatnonzero(~recording.blank))
    sample = recording[sampled]
    reference = np.where(np.isnan(sample).mean(axis=0) < 0.5, mean_frame(sample), np.nan)
    if recording.inspector is not None:
        signs = recording.inspector.signs(mean_frame(frames[sampled]), reference, "readings")
        recording = replace(recording, signed=partial(np.multiply, signs))
        reference, sample = signs * reference, signs * sample

    doubt = f"{measurement.frame_rate_doubt} All rates may be wrong. Give it as --frame-rate HZ."
    findings = (
        *[Finding("timing", doubt)] * bool(frame_rate is None and measurement.frame_rate_doubt),
        *measurement.findings,
        *recording.findings,
    )
    noise, start = _noise(sample, reference), chosen.start / rate
    return Prepared(measurement, rate, start, model, options, recording, reference, noise, findings)


def imaged(recordings: Sequence[Prepared]) -> Iterator[tuple[Analysis, tuple[Finding, ...]]]:
    """Yield each one's breaths and the findings on its readings, all against one reference."""
    reference = np.mean([own.reference for own in recordings], axis=0)
    noise = np.sqrt(np.mean([own.noise**2 for own in recordings], axis=0))
    # The frames have been screened, and the reference is made of them.
    options = {"noise": noise} | recordings[0].options | {"screen": False}
    linear = Reconstructor(recordings[0].model, reference, **options)
    for own in recordings:
        images = _Impedances(own.recording, linear, own.recording.blank)
        with _bar("imaging", len(images), options["progress"]) as done:
            analysis = with_breaths(Analysis, images, own.frame_rate, own.start, done)
        yield analysis, (*own.findings, *_misfit(analysis, own.recording, linear))


def model_lungs(model: CEM) -> Array:
    """Return flags for the pixels in those of the mesh's regions that are lungs."""
    mesh = model.mesh
    flags = np.zeros(mesh.n_cells)
    for name, cells in mesh.regions.items():
        flags[cells] = "lung" in name.lower()
    return mesh.sample(flags, mesh.grid(GRID)) > 0.5


def _frames_between(start: float | None, end: float | None, count: int, rate: float) -> slice:
    first, last = start or 0.0, np.inf if end is None else end
    if not 0 <= first < min(last, count / rate):
        raise ValueError(
            f"It lasts {count / rate:.1f} s, and holds no frames from {first:g} to {last:g} s. "
            "Give a start from 0 on, before its end."
        )
    return slice(round(first * rate), round(min(last * rate, count)))


@contextmanager
def _bar(name: str, count: int, shown: bool) -> Iterator[Callable[[int], object]]:
    with progress_bar(wanted=shown, desc=name, total=count, unit=" frames") as bar:
        yield bar.update


def _sampled(frames: Array) -> Array:
    if not frames.size:
        raise ValueError("All frames are blank. Check the current source and the leads.")
    count = min(len(frames), _SAMPLED_FRAMES)
    return np.sort(np.random.default_rng(0).choice(frames, count, replace=False))


def _real(frames: Converted) -> Converted:
    """Return the frames with each complex reading turned from its usual phase to the real axis.

    Its normalised difference is then the real part of the complex one.
    """
    if not np.iscomplexobj(frames[:1]):
        return frames
    usual = mean_frame(frames[_sampled(np.arange(len(frames)))])
    signs = np.where((usual / common_phase(usual)).real < 0, -1, 1)
    turns, convert = signs * np.exp(-1j * np.angle(usual)), frames.convert
    return replace(frames, convert=lambda values: (convert(values) * turns).real)


def _noise(sample: Array, reference: Array) -> Array:
    """Return each reading's error: what it does not share with the others, above a common floor."""
    known = np.abs(reference) > 0
    changes = np.nan_to_num(sample[:, known] / reference[known] - 1)
    spreads = changes.std(axis=0)
    # With equal spreads, one noisy reading gives a component the variance 1, and noise in all of
    # them at most that of Marchenko and Pastur's law. Whatever has more is shared.
    left, sizes, _ = np.linalg.svd(changes / np.where(spreads > 0, spreads, 1), full_matrices=False)
    by_chance = (1 + np.sqrt(changes.shape[1] / len(changes))) ** 2
    shared = left[:, sizes**2 / len(changes) > _CLEARLY * by_chance]
    own = (changes - shared @ (shared.T @ changes)).std(axis=0)
    floor = max(_NOISIER * np.median(own), _OF_THE_SIGNAL * np.median(spreads)) or 1
    noise = np.where(np.isnan(reference), np.nan, 1.0)
    noise[known] = np.abs(reference[known]) * np.hypot(own, floor)
    return noise


def _misfit(analysis: Analysis, recording: Recording, linear: Reconstructor) -> tuple[Finding, ...]:
    """Return a finding if the image of the breaths' peaks does not explain their readings."""
    peaks = np.array([analysis._frame_at(breath.peak) for breath in analysis.breaths])
    if not peaks.size:
        return ()
    with collected_warnings():
        return linear.image(mean_frame(recording[_sampled(peaks)])).findings
