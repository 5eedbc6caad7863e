"""Calibration: the model, corrected until it agrees with a measurement."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration.quadrature import LARGEST_PHASE
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM, Fields
from eitkit.instrument import Instrument
from eitkit.instrument.contacts import passive
from eitkit.instrument.electronics import Electronics
from eitkit.instrument.homogeneous import scaling_power, typical_ratio
from eitkit.inverse.readings import checked_frames

_MOSTLY_DRIFT = 0.3  # the share of a change that a common factor may leave


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An instrument as measured: readings ≈ gains · (model's prediction + offsets).

    Threads may share a calibration. All its values are complex if the reference was.

    Attributes:
        model: With the estimated contact impedances and electrode positions.
        background: The conductivity of the homogeneous body, in S/m; that at the rim if the
            reference has structure.
        gains: One per reading: that of its channel and of its drive pattern.
        offsets: One per reading: what the model cannot explain of the reference.
        findings: Those on the reference. Each image made with the calibration gets them.
        conductivity: The reference's, per cell or node, if it has structure: as stated or imaged.
        fitted: The parts of the model that the option `fit` named.
        electronics: The amplifiers' gains and the leaks behind some of the offsets, if the protocol
            shows them. That part of the offsets changes with the body.
    """

    model: CEM
    background: Any
    gains: Array
    offsets: Array
    findings: tuple[Finding, ...] = ()
    conductivity: Array | None = None
    fitted: tuple[str, ...] = ()
    electronics: Electronics | None = None

    def __repr__(self) -> str:
        impedance, gains = np.abs(self.model.contact_impedance), np.abs(self.gains)
        structure = "" if self.conductivity is None else " with structure"
        return (
            f"Calibration(background {self.background:.4g} S/m{structure}, contact impedances "
            f"{impedance.min():.2g} to {impedance.max():.2g} Ω·m², gains {gains.min():.3f} "
            f"to {gains.max():.3f})"
        )

    @property
    def readings(self) -> Array:
        """(n_readings,) what the instrument reads of the reference."""
        return self.gains * (self._fields.prediction + self.offsets)

    def drifted(self, readings: Array) -> "Calibration":
        """Return the calibration for a frame that is mostly the reference times one factor.

        That happens as the water cools or the current sags. What the model misses then changes by
        the same factor. Where objects make most of the difference, the factor cannot be told so
        simply.
        """
        before = self.readings
        factor = typical_ratio(readings, np.nan_to_num(before))
        left, whole = (np.nansum(np.abs(readings - k * before) ** 2) for k in (factor, 1))
        mostly = factor.real > 0 and left < _MOSTLY_DRIFT**2 * whole
        return self._with_offsets_times(factor) if mostly else self

    def rescaled(self, readings: Array) -> "Calibration":
        """Return the calibration for the reference times the factor that best fits a frame.

        That is the weighted difference of Seo et al., "Frequency-difference electrical impedance
        tomography (fdEIT): algorithm development and feasibility study". The whole reference
        changes by one factor, contacts included, and only what changes otherwise is left to image.
        """
        before, model = self.readings, self.model
        known = np.where(np.isnan(readings), np.nan, before)
        factor = np.nansum(readings * known.conj()) / np.nansum(np.abs(known) ** 2)
        ratio = factor ** scaling_power(model)
        if not (factor and abs(np.angle(ratio * self.background, deg=True)) < LARGEST_PHASE):
            raise ValueError(
                f"The readings are {factor:.3g} times the reference, which no conductivity gives. "
                "Check that both have the same sign and phase convention."
            )
        contacts = model.contact_impedance / ratio
        model = model.replace(contact_impedance=passive(contacts) if ratio.imag else contacts)
        structure = None if self.conductivity is None else ratio * self.conductivity
        scaled = replace(
            self, model=model, background=ratio * self.background, conductivity=structure
        )
        return scaled._with_offsets_times(factor).matching(factor * before)

    def matching(self, readings: Array) -> "Calibration":
        """Return the calibration with the offsets that make these its `readings`."""
        fields, electronics = self._fields, self.electronics
        if electronics is not None:  # the offsets hold all that they add to these readings
            electronics = electronics.since(self.model.protocol, fields.transfer)
        offsets = readings / self.gains - fields.prediction
        return replace(self, offsets=offsets, electronics=electronics)

    def correct(self, readings: ArrayLike) -> Array:
        """Return the readings that an instrument just like `model` would have given.

        Args:
            readings: (n_readings,), or (n_frames, n_readings).
        """
        frames = checked_frames(readings, self.model.n_readings)
        require_alike(frames, self.gains)
        return frames / self.gains - self.offsets

    @property
    def _fields(self) -> Fields:
        return self.model.evaluate(instrument_of(self).background)

    def _with_offsets_times(self, factor: Any) -> "Calibration":
        electronics = self.electronics
        if electronics is not None:
            electronics = replace(electronics, reference=factor * electronics.reference)
        return replace(self, offsets=factor * self.offsets, electronics=electronics)


def require_alike(readings: Array, reference: Array) -> None:
    """Refuse complex readings with a real reference, and the reverse."""
    if np.iscomplexobj(readings) != np.iscomplexobj(reference):
        kinds = ("complex", "real") if np.iscomplexobj(readings) else ("real", "complex")
        raise ValueError(
            "The readings are {}, and the reference is {}. Give both with their phase, or the real "
            "part of both.".format(*kinds)
        )


def instrument_of(calibration: Calibration) -> Instrument:
    """Return the instrument on the reference's body."""
    body = calibration.background if calibration.conductivity is None else calibration.conductivity
    return Instrument(
        calibration.model, body, calibration.gains, calibration.offsets, calibration.electronics
    )


def calibration_of(instrument: Instrument, unknowns: Unknowns) -> Calibration:
    """Return the calibration whose reference is an instrument's background."""
    body, ones = unknowns.about(instrument.background), np.ones(instrument.model.n_readings)
    return Calibration(
        instrument.model,
        body.level,
        instrument.gains * ones,
        instrument.offsets * ones,
        conductivity=None if body.structure is None else instrument.background,
        electronics=instrument.electronics,
    )


def has_fixed_gains(calibration: Calibration) -> bool:
    """Return whether each reading has a gain of its own, since no body gave the reference."""
    return any(finding.kind == "gains" for finding in calibration.findings)


def over_prediction(calibration: Calibration) -> Array:
    """Return the reference's readings over the model's prediction of them."""
    return calibration.readings / calibration._fields.prediction
