"""Image the parts of a recording as they come, and keep its readings and images on disk."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eitkit.batch.job import Job
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.imaging import Live, Options, Reconstructor
from eitkit.imaging.converted import Converted
from eitkit.imaging.stated import background_for
from eitkit.io import Measurement
from eitkit.io.writing import GrowingArray, in_single_precision
from eitkit.screening import Defects

_FRAMES_AT_ONCE = 256


class Imaged(NamedTuple):
    """A frame's number and image, its defects, and the findings that began shortly before."""

    number: int
    image: Array
    defects: Defects | None
    findings: list[Finding]


class LiveRecording:
    """The images of a recording so far. Its files are whole .npy files at any time.

    Args:
        n_reference: Without a reference in the job, how many first frames are averaged for one.
        readings, images: The files to write.

    Attributes:
        model: That of the first part.
    """

    def __init__(self, job: Job, n_reference: int, readings: Path, images: Path) -> None:
        self._job, self._n_reference, self._files = job, n_reference, ExitStack()
        self._readings = self._files.enter_context(GrowingArray(readings))
        self._images = self._files.enter_context(GrowingArray(images))
        self.model: CEM | None = None
        self._live: Live | None = None
        self._waiting: list[tuple[Array, Array | None]] = []  # frames and their drive voltages
        self._own_reference: Array | None = None
        self._findings: list[Finding] = []

    def add(self, part: Measurement) -> Iterator[Imaged]:
        """Keep a part's readings, and yield the images that can now be made."""
        job, is_first = self._job, self.model is None
        if self.model is None:
            self.model, self._findings = job.model(part), list(part.findings)
        frames = Converted.of(job.setup, part, self.model)
        if is_first and part.reference is not None:
            self._own_reference = frames.convert(part.reference)
        voltages = frames.drive_voltages if job.options.get("screen", True) else None
        for start in range(0, len(frames), _FRAMES_AT_ONCE):
            piece = slice(start, start + _FRAMES_AT_ONCE)
            self._readings.append(values := frames[piece])
            self._waiting.append((values, None if voltages is None else voltages[piece]))
            given = job.reference is not None or self._own_reference is not None
            if given or self._readings.count >= self._n_reference:
                yield from self.flush()

    def flush(self) -> Iterator[Imaged]:
        """Yield the images of the frames that wait, even if they are too few for the reference."""
        while self._waiting:
            live = self._live = self._live or self._started()
            first, known = live.count, len(live.findings)
            images = live(*self._waiting.pop(0))
            self._images.append(in_single_precision(images))
            findings, self._findings = [*self._findings, *live.findings[known:]], []
            for k, defects in enumerate(live.defects):
                yield Imaged(first + k, images[k], defects, [] if k else findings)

    def close(self) -> None:
        """Close the files."""
        self._files.close()

    def _started(self) -> Live:
        job, model = self._job, self.model
        assert model is not None
        options = Options.from_keywords(**job.options).for_model(model)
        reference, findings = job.baseline(model, options)
        reference = self._own_reference if reference is None else reference
        if reference is None:
            first = np.concatenate([frames for frames, _ in self._waiting])[: self._n_reference]
            expected = background_for(options, model).relative_model
            recording = Converted(first, np.asarray, None).screened(expected, options.screen)
            reference, findings = recording.mean(), recording.findings
        linear = Reconstructor(model, reference, **job.options)
        self._findings += [*findings, *linear.findings]
        return linear.live(job.grid, square=job.square, z=job.z)
