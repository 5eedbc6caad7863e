"""Check a reference once, and then any number of frames against it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.common.locks import warnings_ignored
from eitkit.forward import CEM
from eitkit.instrument.homogeneous import common_phase, in_phase
from eitkit.linalg.threads import serial_blas
from eitkit.screening.conventions import OVERRULE, restored_signs
from eitkit.screening.defects import Defects, defects_of_references
from eitkit.screening.expectation import SMALL, Expectation
from eitkit.screening.floating import FloatingOffsets
from eitkit.screening.frames import FrameTest
from eitkit.screening.readings import reciprocity_errors
from eitkit.screening.wording import findings_of

_LEAST_KEPT = 0.15  # of the readings; a fifth of the electrodes takes up to 0.7 of them
_SAMPLED_FRAMES = 7  # of a recording, to find what a sound frame of it is like
_ZERO_SUM = 0.03  # single-ended readings from their mean add up to this share of their sizes
# If the readings that miss their reciprocals are small, then readings below this many times their
# typical error are mostly noise.
_UNRELIABLE = 3


@dataclass(frozen=True, eq=False)
class Inspector:
    """Finds the readings that must be left out of frames. Threads may share it.

    Attributes:
        test: It holds what the frames are compared with.
        findings: Those on the reference.
        noise_floor: If many of the reference's readings miss their reciprocals, the size below
            which a reading is mostly noise; else 0.
        unsigned_reference: Whether the reference was all positive, and got the model's signs.
        gains: What frames are divided by before any test.
    """

    model: CEM
    test: FrameTest
    findings: tuple[Finding, ...] = ()
    noise_floor: float = 0.0
    unsigned_reference: bool = False
    gains: Array | float = 1.0

    @classmethod
    def of(cls, model: CEM, matrix_free: bool = False) -> "Inspector":
        """Return the inspector that compares frames with a homogeneous body; see `Expectation`."""
        with serial_blas():
            return cls(model, FrameTest(Expectation.of(model, matrix_free)))

    def trusting(self, reference: Array, findings: tuple[Finding, ...] = ()) -> "Inspector":
        """Return the inspector that compares frames with a reference, as it is."""
        real, unsigned = self._real(reference)
        test = FrameTest(self.test.expectation.with_reference(real))
        return replace(self, test=test, findings=findings, unsigned_reference=unsigned)

    def with_reference(
        self,
        reference: Array,
        drive_voltages: Array | None = None,
        place: str = " in the reference",
    ) -> tuple["Inspector", Array]:
        """Check a reference, or evenly spaced frames of a recording that stand in for one.

        Args:
            reference: (n_readings,) or (n_frames, n_readings). Of frames, a reading is left out
                only if it is bad in all.
            drive_voltages: (n_patterns,) or (n_frames, n_patterns) likewise.

        Returns:
            The inspector for later frames, and the reference or median frame with NaN for the
            readings that were left out.
        """
        frames, expectation = np.atleast_2d(reference), self.test.expectation.without_reference()
        real, unsigned = self._real(frames)
        with serial_blas():
            defects = defects_of_references(expectation, real, unsigned, drive_voltages)
        typical = _median(self.cleaned(frames, defects))
        lasting = defects[0].shared_with(defects[1:])
        findings = tuple(findings_of([lasting], self.model.mesh.names, place))
        return self.trusting(typical, findings).judging_reciprocity(typical), typical

    def for_recording(self, frames: Any, drive_voltages: Array | None) -> "Inspector":
        """Return the inspector that compares the frames of a recording with its typical one."""
        chosen = np.unique(np.linspace(0, len(frames) - 1, _SAMPLED_FRAMES).round().astype(int))
        voltages = None if drive_voltages is None else drive_voltages[chosen]
        sample = 1.0 * np.array([frames[k] for k in chosen])
        return self.with_reference(sample, voltages, " in all frames")[0]

    def judging_reciprocity(self, frame: Array) -> "Inspector":
        """Return the inspector with a further finding, if many readings miss their reciprocals."""
        errors = reciprocity_errors(self.test.expectation, self._real(frame)[0])
        if not (count := np.count_nonzero(errors)):
            return self
        sizes = np.abs(frame)
        small = np.median(sizes[errors > 0]) < SMALL * np.nanmedian(sizes)
        advice = (
            "The smallest readings are mostly noise, so the image's middle is unsure. Raise the "
            "current, or average more frames."
            if small
            else "Check the channels' gains, and give a reference, which cancels fixed ones."
        )
        finding = Finding(
            "reciprocity",
            f"{count} of {np.count_nonzero(~np.isnan(frame))} readings miss their reciprocals by "
            f"over 20%, and no one electrode is to blame. {advice}",
        )
        floor = _UNRELIABLE * float(np.median(errors[errors > 0])) if small else 0.0
        return replace(self, findings=(*self.findings, finding), noise_floor=floor)

    def defects(
        self, frames: Array, drive_voltages: Array | None = None, quick: bool = False
    ) -> list[Defects | None]:
        """Return the defects of each of (..., n_readings) frames; None for a sound one.

        Args:
            quick: Test a single frame as those of a recording are: fully only if it stands out.
        """
        real, unsigned = self._real(frames.reshape(-1, frames.shape[-1]))
        if drive_voltages is not None:
            drive_voltages = np.broadcast_to(drive_voltages, (len(real), drive_voltages.shape[-1]))
        return self.test.defects(real, unsigned, drive_voltages, quick or len(real) > 1)

    def cleaned(self, frames: Array, defects: Sequence[Defects | None]) -> Array:
        """Return (..., n_readings) frames with NaN for the readings that their defects spoil."""
        if not any(defects):
            return frames
        result = frames.reshape(-1, frames.shape[-1]).copy()
        for frame, found in zip(result, defects, strict=True):
            if found is not None and found.left_out.any():
                # If readings are taken from their mean, a bad electrode has shifted them all.
                shifted = found.bad_electrodes and self._are_from_their_mean(frame)
                frame[found.left_out] = np.nan
                if shifted:
                    frame[:] = self._offsets.removed(frame)
        return result.reshape(frames.shape)

    def describe(self, defects: Sequence[Defects | None]) -> tuple[Finding, ...]:
        """Return the findings on the reference, and those on frames with these defects."""
        if not any(defects):
            return self.findings
        return (*self.findings, *findings_of(defects, self.model.mesh.names))

    def signs(self, given: Array, cleaned: Array, name: str) -> Array:
        """Return `restored_signs` of a frame, judged without its bad readings.

        Raises:
            ValueError: It does not fit the protocol, or too little of it is left.
        """
        before, after = (np.count_nonzero(~np.isnan(frame)) for frame in (given, cleaned))
        given, cleaned = given / self.gains, cleaned / self.gains
        try:
            if after < _LEAST_KEPT * before:
                raise ValueError(
                    f"So many electrodes are bad that only {after} of {before} {name} are left. "
                    f"Check the contacts and the leads. {OVERRULE}"
                )
            return restored_signs(self.model, in_phase(cleaned), name)
        except ValueError:
            if after < before:  # a wrong order makes sound electrodes look bad, and is told first
                restored_signs(self.model, in_phase(given), name)
            raise

    def lack_signs(self, frames: Array) -> Array:
        """Return which of (..., n_readings) frames need the model's signs.

        Those do that are all positive. If the reference was, noise may have turned some negative.
        """
        if not self.unsigned_reference:
            return np.count_nonzero(frames.real < 0, axis=-1) == 0
        should_be_negative = frames.real[..., self.test.expectation.homogeneous < 0]
        return np.nansum(np.sign(should_be_negative), axis=-1) >= 0

    def _real(self, frames: Array) -> tuple[Array, bool]:
        """Return the frames without their phase, with signs if they had none, and whether so."""
        frames = frames / self.gains if np.ndim(self.gains) else frames
        if np.iscomplexobj(frames):
            phases = [common_phase(frame) for frame in np.atleast_2d(frames)]
            frames = (frames.T / np.squeeze(phases)).T.real
        negative, lacking = self.test.expectation.homogeneous < 0, self.lack_signs(frames)
        # Among signed frames, one without signs is a fault, and stays as it is to be found.
        unsigned = bool(negative.any() and 2 * lacking.sum() > lacking.size)
        return np.where(unsigned & lacking[..., None] & negative, -frames, frames), unsigned

    def _are_from_their_mean(self, frame: Array) -> bool:
        protocol = self.model.protocol
        if protocol.drive != "current" or np.count_nonzero(protocol.senses) != len(frame):
            return False
        sums, sizes = (np.bincount(protocol.patterns, v) for v in (frame.real, abs(frame.real)))
        return bool(np.all(np.abs(sums) <= _ZERO_SUM * sizes))

    @lazy
    def _offsets(self) -> FloatingOffsets:
        return FloatingOffsets(self.model)


def _median(frames: Array) -> Array:
    """Return each reading's median over the frames that have it; NaN if none has."""
    if len(frames) == 1:
        return frames[0]
    with warnings_ignored(RuntimeWarning):
        real = np.nanmedian(frames.real, axis=0)
        return real + 1j * np.nanmedian(frames.imag, axis=0) if np.iscomplexobj(frames) else real
