"""The errors of complex readings, from one fit to each of their two components.

Write the admittivity as exp(x + i t), and measure the readings' phase from a homogeneous body's.
To first order, x then changes only the in-phase component and t only the quadrature, by the same
Jacobian. Likewise, the contacts' reactances and the gains' phases do to the quadrature what their
resistances and moduli do to the in-phase component. So one real fit serves for both, and gives each
its own noise and its own strength of the prior. The two fits alternate until neither disturbs the
other.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from eitkit.calibration.error_fit import ErrorFit, fit_as_linear
from eitkit.calibration.observation import Observation
from eitkit.common.arrays import Array, Matrix
from eitkit.common.findings import Finding
from eitkit.forward import CEM, Fields
from eitkit.instrument import Instrument
from eitkit.instrument.contacts import ContactImpedances, passive
from eitkit.instrument.electrodes import ElectrodeMoves
from eitkit.instrument.homogeneous import common_phase, scaling_power, without_driven
from eitkit.inverse import Point, Prior, Problem
from eitkit.inverse.components import Along, Components
from eitkit.inverse.maps import Log, Map
from eitkit.inverse.whitening import Whitener

LARGEST_PHASE = 80.0
"""In degrees. Beyond it the sign of the background's conductivity is not certain."""

_SMALL_PHASE = 2.0  # in degrees; any instrument may add as much
_STEEPEST = np.radians(88)  # the largest phase within a smooth image
_MOST_SWEEPS = 5  # most readings take one, and objects with a large phase two or three
# The in-phase fit is repeated if its mean squared whitened residual, about 1, grows past this.
_DISTURBED = 1.2


@dataclass(frozen=True, eq=False)
class Phasors:
    """Complex readings, and the phase of the homogeneous body that they are measured from.

    Attributes:
        model: With complex contact impedances.
        readings: Without the instrument's common phase.
        phase: Of the body's admittivity, in radians.
        gain: The instrument's common phase, as a factor.
        is_stated: Whether the body's phase is to stay as it is, and the instrument's to be fitted.
        findings: One if the body's would have made its permittivity negative.
    """

    model: CEM
    readings: Array
    phase: float
    gain: complex = 1
    is_stated: bool = False
    findings: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, model: CEM, readings: Array, background_phase: float | None = None) -> "Phasors":
        """Share the readings' common phase between the body and the instrument.

        Args:
            background_phase: The body's, in degrees. By default it gets all, unless that would
                make its permittivity negative.
        """
        power = scaling_power(model)
        shown = power * float(np.angle(common_phase(without_driven(model, readings))))
        if background_phase is None and abs(np.degrees(shown)) > LARGEST_PHASE:
            raise ValueError(
                f"The complex readings share a phase of {np.degrees(power * shown):.0f}°, so the "
                "body would hardly conduct. Check that the real and the imaginary parts are not "
                "swapped. If the phase is the instrument's, give background_phase=0."
            )
        phase = max(shown, 0.0) if background_phase is None else float(np.radians(background_phase))
        gain = np.exp(1j * power * (shown - phase))
        doubt = Finding(
            "phase",
            f"The readings share a phase of {np.degrees(power * shown):.0f}°, which would need a "
            "negative permittivity. It was taken for the instrument's. If the instrument counts "
            "phases the other way round, conjugate the readings; otherwise give background_phase.",
        )
        doubtful = background_phase is None and np.degrees(shown) < -_SMALL_PHASE
        return cls(
            model, readings / gain, phase, gain, phase != shown, (doubt,) if doubtful else ()
        )

    @property
    def axis(self) -> complex:
        """The phase factor of a homogeneous body's readings."""
        return complex(np.exp(1j * scaling_power(self.model) * self.phase))

    @property
    def in_phase(self) -> Array:
        """The readings' component along `axis`."""
        return (self.readings / self.axis).real

    @property
    def contacts(self) -> Array:
        """The contact impedances that go with `in_phase` and a real background.

        The model is homogeneous: the admittivity γ / c and the contacts c z give the readings of γ
        and z, times a power of c.
        """
        return self.model.contact_impedance * np.exp(1j * self.phase)

    @property
    def real_model(self) -> CEM:
        """The model of `in_phase`, to first order."""
        return self.model.replace(contact_impedance=passive(self.contacts).real)

    def observed(self, observation: Observation) -> tuple["Phasors", Observation]:
        """Return these with the contacts' first guess, and the observation of `in_phase`.

        Args:
            observation: Of the complex readings.
        """
        noise = observation.model_noise
        instrument = Instrument(self.real_model, np.abs(observation.instrument.background))
        real = observation.replace(
            instrument=instrument,
            readings=self.in_phase,
            noise=None if noise is None else noise / np.sqrt(2),  # of each component
        ).levelled()
        if not any(isinstance(item, ContactImpedances) for item in real.nuisances):
            return self, real
        whole = Instrument(self.model, real.instrument.background * np.exp(1j * self.phase))
        guessed = replace(self, model=ContactImpedances().first_guess(whole, self.readings).model)
        return guessed, real.replace(instrument=real.instrument.replace(model=guessed.real_model))

    def on(self, real_model: CEM, further_reactances: Array | float = 0.0) -> "Phasors":
        """Return these with another `real_model`, and the same reactances in their `contacts`."""
        contacts = real_model.contact_impedance + 1j * (self.contacts.imag + further_reactances)
        impedance = passive(contacts / np.exp(1j * self.phase))
        return replace(self, model=real_model.replace(contact_impedance=impedance))

    def turned(self, angle: float) -> "Phasors":
        """Return these for a body with so much less phase, and the same `contacts`."""
        impedance = passive(self.model.contact_impedance * np.exp(1j * angle))
        return replace(
            self, model=self.model.replace(contact_impedance=impedance), phase=self.phase - angle
        )


@dataclass(frozen=True, eq=False)
class ComplexFit:
    """A smooth complex image, and the covariance of all that it does not explain.

    Attributes:
        model: It gives the in-phase components of the readings, and then their quadrature.
        readings: Without the instrument's common phase.
        in_phase, quadrature: The two fits.
        logs: The image, as log(admittivity / background) for the real background of the fits.
        corrected: The complex instrument with all the errors found, on that real background.
    """

    model: Components
    readings: Array
    in_phase: ErrorFit
    quadrature: ErrorFit
    logs: Array
    corrected: Instrument

    @property
    def whitener(self) -> Whitener:
        """The whitener of both components."""
        both = self.in_phase.whitener, self.quadrature.whitener
        deviations = np.concatenate([part.deviations for part in both])
        return Whitener(deviations, block_diag(*(part.modes for part in both)))


def require_phase(degrees: object) -> None:
    """Refuse what cannot be a background's phase; None stands for an unknown one."""
    if degrees is not None and not (
        isinstance(degrees, Real) and 0 <= float(degrees) <= LARGEST_PHASE
    ):
        raise ValueError(
            f"background_phase must be from 0 to {LARGEST_PHASE:g} degrees, not {degrees!r}."
        )


def fit_complex_errors(
    phasors: Phasors, observation: Observation, first: ErrorFit | None
) -> ComplexFit:
    """Fit a smooth image and the variances of all errors to complex readings.

    Args:
        observation: Of their in-phase component, with a real model that has no gains or offsets.
        first: The fit to that, if it has been made.
    """
    graph, protocol = observation.unknowns.graph, phasors.model.protocol
    electrical = [item for item in observation.nuisances if not isinstance(item, ElectrodeMoves)]
    # Without a reading on a driven electrode, a reactance only stands in for other errors.
    seen = protocol.drive == "voltage" or not np.isnan(phasors.readings[protocol.on_driven]).all()
    phasors, angle = phasors.on(observation.instrument.model), _Angle(phasors.phase)
    in_phase, quadrature, change = first, None, 0.0
    sizes, angles = np.zeros(len(graph)), np.full(len(graph), phasors.phase)
    for sweep in range(1, _MOST_SWEEPS + 1):
        if in_phase is None or sweep > 1:
            real = _Component.of(phasors, observation, 1, Along(1j * angles, 1), sizes)
            in_phase = fit_as_linear(real, in_phase)
        sizes = in_phase.image
        imaginary = _Component.of(phasors, observation, 1j, Along(sizes, 1j) @ angle, sizes)
        quadrature = fit_as_linear(imaginary.replace(nuisances=electrical), quadrature)
        angles, is_small = angle(quadrature.image), True
        for contacts, amounts in quadrature.amounts(ContactImpedances) if seen else ():
            change = contacts.change(observation.instrument, amounts)
            is_small = np.abs(amounts[:-1] + amounts[-1]).max() < contacts.linear_range
        real = _Component.of(phasors, observation, 1, Along(1j * angles, 1), sizes)
        if sweep == _MOST_SWEEPS or (is_small and real.is_fitted_by(in_phase)):
            break
        if not is_small:
            phasors = phasors.on(in_phase.corrected.model, change)
            instrument = observation.instrument.replace(model=in_phase.corrected.model)
            observation = observation.replace(instrument=instrument)

    assert in_phase is not None and quadrature is not None
    # A stated phase is that at the image's rim, and the readings' common phase only roughly that.
    at_rim = observation.unknowns.surroundings(angles, phasors.phase)
    excess = at_rim - phasors.phase if phasors.is_stated else 0.0
    turn = np.exp(-1j * scaling_power(phasors.model) * excess)
    gains = in_phase.corrected.gains + 1j * (quadrature.corrected.gains - 1)
    found = phasors.on(in_phase.corrected.model, change).turned(excess).model
    corrected = Instrument(found, observation.instrument.background, phasors.gain / turn * gains)
    phasors = phasors.turned(excess)
    model, logs = (
        Components(phasors.model, (phasors.axis, 1j * phasors.axis)),
        sizes + 1j * (angles - excess),
    )
    return ComplexFit(model, turn * phasors.readings, in_phase, quadrature, logs, corrected)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Component(Observation):
    """One component of complex readings. The nuisances' columns come from a real solution."""

    model: Components
    image: Map
    moduli: Array

    @classmethod
    def of(
        cls, phasors: Phasors, real: Observation, axis: complex, along: Map, sizes: Array
    ) -> Self:
        """Return the component on an axis, whose unknowns give the log admittivity by `along`."""
        model = Components(phasors.model, (axis * phasors.axis,))
        unknowns = real.unknowns.about(real.instrument.background)
        turned = replace(unknowns, level=unknowns.level * np.exp(1j * phasors.phase))
        image = turned.map @ Log(unknowns.level) @ along
        shared = real.instrument, model.of(phasors.readings), unknowns, real.nuisances, real.noise
        return cls(*shared, model=model, image=image, moduli=real.image_map(sizes))

    def problem(self, prior: Prior) -> Problem:
        return Problem(self.model, self.readings, prior, map=self.image)

    def fields(self, point: Point) -> Fields:
        return self.instrument.model.evaluate(self.moduli)

    def is_fitted_by(self, fit: ErrorFit) -> bool:
        """Return whether the residual is about what a fit's errors lead one to expect."""
        predicted = self.model.evaluate(self.image(fit.image)).prediction
        residual = np.nan_to_num(predicted - self.readings)
        return bool(
            np.sum((fit.whitener @ residual) ** 2) < _DISTURBED * np.count_nonzero(residual)
        )


@dataclass(frozen=True)
class _Angle(Map):
    """t → about `phase` + t, but within ±90° so that the conductivity stays positive."""

    phase: float

    def __call__(self, unknowns: Array) -> Array:
        return _STEEPEST * np.tanh(np.arctanh(self.phase / _STEEPEST) + unknowns / _STEEPEST)

    def derivative(self, unknowns: Array) -> Matrix:
        return sparse.diags_array(1 - (self(unknowns) / _STEEPEST) ** 2, format="csc")
