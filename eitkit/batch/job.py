"""What the files of one batch share, and the way from one of them to its image."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eitkit.calibration import Calibration
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.imaging import Options, Recording
from eitkit.imaging.baseline import calibration_for
from eitkit.imaging.converted import Converted
from eitkit.imaging.grids import Size
from eitkit.imaging.options import OF_PERMITTIVITY
from eitkit.imaging.screening import screen_reference
from eitkit.imaging.stated import background_for
from eitkit.io import Measurement, Setup, files


@dataclass(frozen=True, eq=False)
class Job:
    """All that files share. Each worker builds a model and calibrates it once per protocol.

    Attributes:
        with_phase: Whether a nonlinear method gets complex readings whole, or their real part.
        reference_frequency: In Hz. Without a `reference`, each file is its own at that frequency.
        also: Keys of `naming.FURTHER_FORMATS`.
        z: The height of the grid's plane in a 3D body.
        workers, cluster: As for `reconstruct`, for the frames of a recording.
    """

    setup: Setup
    reference: Measurement | None
    reference_name: str
    grid: Size
    segment: bool
    options: dict[str, Any]
    square: bool = False
    with_phase: bool = False
    reference_frequency: float | None = None
    also: tuple[str, ...] = ()
    z: float | None = None
    workers: int | None = 1
    cluster: str | None = None
    _models: dict[Any, CEM] = field(default_factory=dict)
    _baselines: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        setup: Setup,
        reference: files.PathLike | None,
        grid: Size,
        segment: bool,
        options: dict[str, Any],
        square: bool = False,
        with_phase: bool = False,
        reference_frequency: float | None = None,
    ) -> "Job":
        """Return the job, with its reference read."""
        if options.get("frequency") is not None:
            Options(frequency=options["frequency"])  # it refuses what is no frequency
            setup = setup.at_frequency(options["frequency"])
        if reference_frequency is not None:
            options = {"rescale": True} | options
        with_phase = with_phase or not options.keys().isdisjoint(OF_PERMITTIVITY)
        if with_phase and segment:
            raise ValueError("Segmenting is for real images. Drop either that or the phase.")
        job = cls(setup, None, "", grid, segment, options, square, with_phase, reference_frequency)
        return job if reference is None else job.against(reference)

    def against(self, reference: files.PathLike) -> "Job":
        """Return the job with this file as its reference."""
        frequency = self.reference_frequency
        setup = self.setup if frequency is None else self.setup.at_frequency(frequency)
        measured = setup.read(reference, self.options.get("screen"))
        if frequency is not None and measured.frequency is None:
            raise ValueError(
                f"{reference} lists no frequencies. Give the other frequency's file as the "
                "reference, with rescale rather than a reference frequency."
            )
        return replace(self, reference=measured, reference_name=str(reference), _baselines={})

    def used(self, readings: Array, options: Options) -> Array:
        """Return the readings to image: their real part, unless their phase is to be used."""
        if self.with_phase and not np.iscomplexobj(readings):
            raise ValueError("Its readings, or its reference's, have no phase. Drop --complex.")
        return readings if self.with_phase or options.method == "linear" else readings.real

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
        if (key := (model, options.images_differences)) not in self._baselines:
            reference = self.reference.settled_by(model.protocol)
            readings, findings = self._reference_frame(reference, model, options)
            if options.images_differences:
                self._baselines[key] = (
                    readings if options.method == "linear" else readings.real,
                    findings,
                )
            else:
                screened = screen_reference(model, self.used(readings, options), options)
                self._baselines[key] = calibration_for(screened, options), findings
        return self._baselines[key]

    def _reference_frame(
        self, reference: Measurement, model: CEM, options: Options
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
            recording = frames.screened(
                background_for(options, model).relative_model, options.screen
            )
        # The mean's reciprocity is judged later.
        found = [f for f in (*reference.findings, *recording.findings) if f.kind != "reciprocity"]
        return recording.mean(), tuple(
            replace(f, message=f"In the reference: {f.message}") for f in found
        )


def options_beside(setup: Setup, options: dict[str, Any]) -> dict[str, Any]:
    """Return the set-up's options for a reconstruction, with these on top."""
    stated = dict(setup.tables["reconstruction"])
    if "alpha" in options or "temporal" in options:
        stated.pop("noise_figure", None)  # the set-up's way to choose alpha is overruled
    return stated | options
