"""From a device's measurement to the images of a chest and their analysis."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.common.reporting import collected_warnings
from eitkit.imaging import Reconstructor, Recording
from eitkit.imaging.converted import Converted
from eitkit.imaging.screening import mean_frame
from eitkit.instrument.homogeneous import common_phase
from eitkit.io import Measurement, Setup
from eitkit.io.setup import with_organs
from eitkit.lungs.analysis import Analysis, analysis_of, checked_rate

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


def analyse_measurement(
    measurement: Measurement,
    setup: Setup,
    frame_rate: float | None = None,
    *,
    screen: bool | None = None,
    progress: bool = True,
) -> Analysis:
    """Screen a recording, image it against its own mean, and `analyse` the images.

    The images are relative changes of impedance on 32 × 32 pixels. Neither they nor the readings
    need fit into memory.

    Args:
        measurement: As from `setup.read`.
        frame_rate: In Hz; it overrules the measurement's.
        screen: As for `reconstruct`; by default as in the set-up.
        progress: Show a bar on a terminal during long work.

    Returns:
        The analysis, with the findings on the readings too. Each is also issued as a warning.
    """
    if frame_rate is None and measurement.frame_rate is None:
        raise ValueError(
            "It does not state its frame rate, and every rate depends on that. Give the frames per "
            "second, as --frame-rate HZ or frame_rate=."
        )
    rate = checked_rate(measurement.frame_rate if frame_rate is None else frame_rate)
    options: dict[str, Any] = with_organs(setup, _DEFAULTS | setup.tables["reconstruction"])
    screen = bool(options.pop("screen", True) if screen is None else screen)
    progress = progress and options.pop("progress", True)
    model = setup.model(measurement)
    frames = _real(Converted.of(setup, measurement, model))

    with collected_warnings(), _bar("screening", len(frames), progress) as done:
        recording = frames.screened(model, screen, done)
    blank = recording.blank
    sample = recording[_sampled(np.flatnonzero(~blank))]
    reference = np.where(np.isnan(sample).mean(axis=0) < 0.5, mean_frame(sample), np.nan)
    if recording.inspector is not None:
        given = mean_frame(frames[_sampled(np.flatnonzero(~blank))])
        reference = reference * (signs := recording.inspector.signs(given, reference, "readings"))
        convert = frames.convert
        recording = replace(recording, source=replace(frames, convert=lambda v: signs * convert(v)))
        sample = signs * sample
    options.setdefault("noise", _noise(sample, reference))
    # The frames have been screened, and the reference is made of them.
    reconstructor = Reconstructor(model, reference, **options | {"screen": False})
    with _bar("imaging", len(frames), progress) as done:
        analysis = analysis_of(_Impedances(recording, reconstructor, blank), rate, done)

    doubt = f"{measurement.frame_rate_doubt} All rates may be wrong. Give it as --frame-rate HZ."
    findings = (
        *[Finding("timing", doubt)] * bool(frame_rate is None and measurement.frame_rate_doubt),
        *measurement.findings,
        *recording.findings,
        *_misfit(analysis, recording, reconstructor),
        *analysis.findings,
    )
    report(findings)
    return replace(analysis, findings=findings)


@contextmanager
def _bar(name: str, count: int, shown: bool) -> Iterator[Callable[[int], object]]:
    hidden = None if shown else True  # None hides it where there is no terminal
    with tqdm(desc=name, total=count, unit=" frames", delay=1, leave=False, disable=hidden) as bar:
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
    peaks = np.array([round(breath.peak * analysis.frame_rate) for breath in analysis.breaths])
    if not peaks.size:
        return ()
    with collected_warnings():
        return linear.image(mean_frame(recording[_sampled(peaks)])).findings
