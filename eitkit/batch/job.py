"""What the files of one batch share, and the way from one of them to its image."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eitkit.calibration import Calibration
from eitkit.calibration.quality import Inspector
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.imaging import Options, Recording
from eitkit.imaging.error_model import calibration_for
from eitkit.imaging.screening import screen_reference
from eitkit.io import Measurement, Setup, files


@dataclass(frozen=True, eq=False)
class Converted:
    """A measurement's frames, brought into a model's terms as they are sliced out.

    Attributes:
        drive_voltages: (n_frames, n_patterns) of the model's patterns, if the file has them.
    """

    frames: Array
    convert: Callable[[Array], Array]
    drive_voltages: Array | None

    @classmethod
    def of(cls, setup: Setup, measurement: Measurement, model: CEM) -> "Converted":
        """Return the frames of a measurement, which may be only one."""
        frames, voltages = (
            np.atleast_2d(measurement.readings),
            measurement.drive_voltages_under(model.protocol),
        )
        if voltages is not None:
            voltages = np.broadcast_to(voltages, (len(frames), model.protocol.n_patterns))
        return cls(frames, setup.converter(measurement, model), voltages)

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, which: Any) -> Array:
        return self.convert(self.frames[which])

    def screened(self, model: CEM, screen: bool = True) -> Recording:
        """Return the frames without their bad readings, judged against the typical frame."""
        inspector = Inspector.of(model).for_recording(self, self.drive_voltages) if screen else None
        return Recording.of(model, self, inspector, self.drive_voltages)


@dataclass(frozen=True, eq=False)
class Job:
    """All that files share. Each worker builds a model and calibrates it once per protocol."""

    setup: Setup
    reference: Measurement | None
    reference_name: str
    grid: int | None
    segment: bool
    options: dict[str, Any]
    square: bool = False
    _models: dict[Any, CEM] = field(default_factory=dict)
    _baselines: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        setup: Setup,
        reference: files.PathLike | None,
        grid: int | None,
        segment: bool,
        options: dict[str, Any],
        square: bool = False,
    ) -> "Job":
        """Return the job, with its reference read."""
        measured = None if reference is None else setup.read(reference, options.get("screen"))
        return cls(setup, measured, str(reference), grid, segment, options, square)

    def model(self, measurement: Measurement) -> CEM:
        """Return the set-up's model for a measurement."""
        own = measurement.protocol
        parts = (own.drives, own.senses, own.patterns) if own else [measurement.readings.shape[-1:]]
        key = (b"".join(np.asarray(part).tobytes() for part in parts), measurement.first_electrode)
        if key not in self._models:
            self._models[key] = self.setup.model(measurement)
        return self._models[key]

    def baseline(
        self, model: CEM, options: Options
    ) -> tuple[Array | Calibration | None, tuple[Finding, ...]]:
        """Return the reference for a method, and the findings that it does not carry itself."""
        if self.reference is None:
            return None, ()
        if (key := (model, options.method == "linear")) not in self._baselines:
            reference = self.reference.settled_by(model.protocol)
            readings, findings = self._reference_frame(reference, model, options.screen)
            if options.method == "linear":
                self._baselines[key] = readings, findings
            else:
                screened = screen_reference(model, readings.real, options)
                self._baselines[key] = calibration_for(screened, options), findings
        return self._baselines[key]

    def _reference_frame(
        self, reference: Measurement, model: CEM, screen: bool
    ) -> tuple[Array, tuple[Finding, ...]]:
        """Return the mean of the reference's frames. What only its file shows is screened here."""
        try:
            frames = Converted.of(self.setup, reference, model)
        except ValueError as error:
            raise ValueError(
                f"The reference {self.reference_name} does not match. {error}"
            ) from None
        if len(frames) == 1 and frames.drive_voltages is None:
            recording = Recording.of(model, frames, None)
        else:
            recording = frames.screened(model, screen)
        # The mean's reciprocity is judged later.
        found = [f for f in (*reference.findings, *recording.findings) if f.kind != "reciprocity"]
        return recording.mean(), tuple(
            replace(f, message=f"In the reference: {f.message}") for f in found
        )
