"""Calibration: the model, corrected until it agrees with a measurement."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes import Graph
from eitkit.calibration.background import electrode_width, homogeneous, without_driven
from eitkit.calibration.conventions import misfit_of
from eitkit.calibration.error_fit import ErrorFit, fit_errors
from eitkit.calibration.error_modes import ErrorModes
from eitkit.calibration.quality import Inspector
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.forward import CEM
from eitkit.inverse.maps import Linear, Log, Map
from eitkit.inverse.readings import checked_frames, checked_readings
from eitkit.linalg.threads import serial_blas

_OPEN = 1e3  # an open contact's impedance, in units of width / conductivity
_MOST_CORRECTIONS = 3  # each rebuilds the model and repeats the fit
# Contacts are corrected beforehand if they are off by the first of these shares of width /
# conductivity, and then again while they are off by the next.
_ROUGH_CONTACT_ERRORS = (0.3, 0.05, 0.05)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An instrument as measured: readings ≈ gains · (model's prediction + offsets).

    Threads may share a calibration.

    Attributes:
        model: With the estimated contact impedances and electrode positions.
        background: The conductivity of the homogeneous body, in S/m.
        gains: One per reading: that of its channel and of its drive pattern.
        offsets: One per reading: what the model cannot explain of the reference.
        findings: Those on the reference. Each image made with the calibration gets them.
    """

    model: CEM
    background: float
    gains: Array
    offsets: Array
    findings: tuple[Finding, ...] = ()

    def __repr__(self) -> str:
        impedance = self.model.contact_impedance
        return (
            f"Calibration(background {self.background:.4g} S/m, contact impedances "
            f"{impedance.min():.2g} to {impedance.max():.2g} Ω·m², gains {self.gains.min():.3f} "
            f"to {self.gains.max():.3f})"
        )

    @property
    def readings(self) -> Array:
        """(n_readings,) what the instrument reads of the homogeneous body: the reference."""
        return self.gains * (self.model.predict(self.background) + self.offsets)

    def correct(self, readings: ArrayLike) -> Array:
        """Return the readings that an instrument just like `model` would have given.

        Args:
            readings: (n_readings,), or (n_frames, n_readings).
        """
        frames = checked_frames(readings, self.model.n_readings)
        if np.iscomplexobj(frames):
            raise ValueError(
                "A Calibration is for real readings, and these are complex. Pass their real part, "
                'or give the complex reference itself as reference, with method="linear".'
            )
        return frames / self.gains - self.offsets


def calibrate(
    model: CEM, reference: ArrayLike, *, faults: bool = True, screen: bool = True
) -> Calibration:
    """Fit background, contact impedances, gains and positions to readings of a homogeneous body.

    Each departs from the model only as far as the readings give evidence for it.

    Args:
        reference: (n_readings,) real readings.
        faults: With False only the background is fitted, and the offsets take all the rest.
        screen: Check the order and the sign, and leave out bad electrodes with a warning.
    """
    name, model = "reference readings", with_real_contacts(model)
    readings = checked_readings(reference, model.n_readings, name)
    findings: tuple[Finding, ...] = ()
    if screen:
        inspector, cleaned = Inspector.of(model).with_reference(readings)
        readings, findings = cleaned * inspector.signs(readings, cleaned, name), inspector.findings
        report(findings)
        model = with_open_contacts(model, readings, [k for f in findings for k in f.electrodes])
    background = homogeneous(model, readings, any_sign=not screen)
    gains = np.ones(model.n_readings)
    if faults:
        one_value = Graph(np.zeros((1, 1)), np.ones(1), np.empty((0, 2), int), np.empty(0))
        image = Linear(np.ones((model.n_parameters, 1))) @ Log(background)
        with serial_blas():
            modes, fit = fit_instrument(model, readings, image, one_value, background)
        model, gains = modes.corrected_model(fit.coefficients), modes.gains(fit.coefficients)
        background *= float(np.exp(fit.unknowns[0]))
    offsets = readings / gains - model.predict(background)
    return Calibration(model, background, gains, offsets, findings)


def fit_instrument(
    model: CEM,
    readings: Array,
    image: Map,
    graph: Graph,
    background: float,
    noise: Array | None = None,
) -> tuple[ErrorModes, ErrorFit]:
    """Run `fit_errors` with the instrument's error modes, and again while those are large.

    The modes are derivatives, so large errors go into the model before the fit is repeated.

    Returns:
        The modes of the last model, and the fit, whose coefficients are relative to that model.
    """
    modes = ErrorModes(_with_rough_contacts(model, readings, background), background)
    fit = fit_errors(modes.model, readings, image, graph, modes, noise)
    for _ in range(_MOST_CORRECTIONS):
        if modes.are_small(fit.coefficients):
            break
        modes = ErrorModes(modes.corrected_model(fit.coefficients), background)
        fit = fit_errors(modes.model, readings, image, graph, modes, noise, fit.unknowns)
    return modes, fit


def with_open_contacts(model: CEM, readings: Array, electrodes: Sequence[int]) -> CEM:
    """Return the model with those of the bad electrodes cut off that fit the readings better so.

    With voltage drive, a sound electrode draws current whether or not it is read, and a loose one
    does not. So leaving out its readings is not enough.
    """
    for electrode in electrodes if model.protocol.drive == "voltage" else ():
        background, impedance = (
            homogeneous(model, readings, any_sign=True),
            model.contact_impedance.copy(),
        )
        impedance[electrode] += _OPEN * electrode_width(model) / background
        options = model, model.replace(contact_impedance=impedance)
        model = min(options, key=lambda own: misfit_of(readings, own.predict(background)))
    return model


def with_real_contacts(model: CEM) -> CEM:
    """Return the model with real contact impedances, and refuse one that has a reactance."""
    impedance = model.contact_impedance
    if np.any(impedance.imag):
        raise ValueError(
            "The model's contact_impedance is complex, and calibration and the nonlinear methods "
            'need a real one. Give its real part, or use method="linear" with complex readings.'
        )
    return model.replace(contact_impedance=impedance.real) if np.iscomplexobj(impedance) else model


def _with_rough_contacts(model: CEM, readings: Array, background: float) -> CEM:
    """Return the model with contacts fitted to the driven electrodes' readings, if far off.

    From too far away, `fit_errors` would mistake high contact impedances for narrow electrodes.
    """
    driven = np.isnan(without_driven(model, readings)) & ~np.isnan(readings)
    for tolerated in _ROUGH_CONTACT_ERRORS if driven.any() else ():
        fields = model.evaluate(background)
        residual = (readings - fields.prediction)[driven]
        change = np.linalg.lstsq(fields.contact_jacobian()[driven], residual, 1e-6)[0]
        if np.median(np.abs(change)) < tolerated * electrode_width(model) / background:
            break
        impedance = model.contact_impedance
        model = model.replace(contact_impedance=np.maximum(impedance + change, impedance / 10))
    return model
