"""The errors of complex readings, from one fit to each of their two components.

Write the admittivity as exp(x + i t), and measure the readings' phase from a homogeneous body's.
To first order, x then changes only the in-phase component and t only the quadrature, by the same
Jacobian. Likewise, the contacts' reactances and the gains' phases do to the quadrature what their
resistances and moduli do to the in-phase component. So `fit_errors` serves for both, and gives each
its own noise and its own strength of the prior. The two fits alternate until neither disturbs the
other.
"""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from eit_meshes import Graph
from eitkit.calibration.background import (
    common_phase,
    homogeneous,
    rim_level,
    scaling_power,
    without_driven,
)
from eitkit.calibration.contacts import passive, with_rough_contacts
from eitkit.calibration.error_fit import ErrorFit, fit_errors
from eitkit.calibration.error_modes import GEOMETRY, ErrorModes
from eitkit.common.arrays import Array, Matrix
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.inverse.components import Along, Components
from eitkit.inverse.maps import Map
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

    def with_rough_contacts(self) -> "Phasors":
        """Return these with the contacts fitted, if they are far off; see `with_rough_contacts`."""
        size = homogeneous(self.real_model, self.in_phase, any_sign=True)
        model = with_rough_contacts(self.model, self.readings, size * np.exp(1j * self.phase))
        return replace(self, model=model)

    def complex_model(self, real_model: CEM, reactances: Array) -> CEM:
        """Return the model of the readings, for a `real_model` and the rest of its `contacts`."""
        contacts = (real_model.contact_impedance + 1j * reactances) / np.exp(1j * self.phase)
        return real_model.replace(contact_impedance=passive(contacts))


@dataclass(frozen=True, eq=False)
class ComplexFit:
    """A smooth complex image, and the covariance of all that it does not explain.

    Attributes:
        model: It gives the in-phase components of the readings, and then their quadrature.
        readings: Without the instrument's common phase.
        modes, in_phase, quadrature: The in-phase error modes, and the two fits.
        logs: The image, as log(admittivity / background) for the real background of the fits.
        corrected, gains: The complex model and each reading's gain, with all the errors found.
    """

    model: Components
    readings: Array
    modes: ErrorModes
    in_phase: ErrorFit
    quadrature: ErrorFit
    logs: Array
    corrected: CEM
    gains: Array

    def whitener(self, in_phase: Whitener) -> Whitener:
        """Return the whitener of both components, given that of the first."""
        both = in_phase, self.quadrature.whitener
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
    phasors: Phasors,
    modes: ErrorModes,
    image: Map,
    graph: Graph,
    first: ErrorFit | None,
    noise: Array | None = None,
    *,
    calibrate: bool = True,
) -> ComplexFit:
    """Fit a smooth image and the variances of all errors to complex readings.

    Args:
        modes: Those of the real model.
        image, graph: As for `fit_errors`; the map must take complex unknowns too.
        first: The real model's fit to the in-phase component, if it has been made.
        noise: The standard deviation of each component, if it is known.
        calibrate: Whether to allow for the instrument's errors.
    """
    reactances, in_phase, quadrature = phasors.contacts.imag, first, None
    sizes, angles = np.zeros(len(graph)), np.full(len(graph), phasors.phase)
    change, protocol = 0 * reactances, phasors.model.protocol
    # Without a reading on a driven electrode, a reactance only stands in for other errors.
    seen = protocol.drive == "voltage" or not np.isnan(phasors.readings[protocol.on_driven]).all()

    def fit(axis: complex, along: Map, own: ErrorModes, earlier: ErrorFit | None) -> ErrorFit:
        part = Components(phasors.complex_model(modes.model, reactances), (axis * phasors.axis,))
        allowed, like = own if calibrate else None, modes.model.evaluate(image(sizes))
        readings = part.of(phasors.readings)
        return fit_errors(part, readings, image @ along, graph, allowed, noise, earlier, like)

    for sweep in range(_MOST_SWEEPS):
        if in_phase is not None and not modes.is_small_change(change):
            reactances = reactances + change
            modes = replace(modes, model=modes.corrected_model(in_phase.coefficients))
        if in_phase is None or sweep:
            in_phase = fit(1, Along(1j * angles, 1), modes, in_phase)
        sizes, electrical = in_phase.unknowns, replace(modes, without=(*modes.without, *GEOMETRY))
        quadrature = fit(1j, Along(sizes, 1j) @ _Angle(phasors.phase), electrical, quadrature)
        angles = _Angle(phasors.phase)(quadrature.unknowns)
        if calibrate and seen:
            change = modes.contact_change(quadrature.coefficients)
        part = Components(phasors.complex_model(modes.model, reactances), (phasors.axis,))
        fits = _still_fits(in_phase, part, image(sizes + 1j * angles), phasors.readings)
        if fits and modes.is_small_change(change):
            break

    assert in_phase is not None and quadrature is not None
    real, gains = modes.model, np.ones(len(phasors.readings), complex)
    if calibrate:
        real = modes.corrected_model(in_phase.coefficients)
        gains = modes.gains(in_phase.coefficients) + 1j * (modes.gains(quadrature.coefficients) - 1)
    # A stated phase is that at the image's rim, and the readings' common phase only roughly that.
    excess = rim_level(graph, angles) - phasors.phase if phasors.is_stated else 0.0
    turn = np.exp(-1j * scaling_power(real) * excess)
    turned = replace(phasors, phase=phasors.phase - excess)
    return ComplexFit(
        Components(turned.complex_model(modes.model, reactances), (turned.axis, 1j * turned.axis)),
        turn * phasors.readings,
        modes,
        in_phase,
        quadrature,
        sizes + 1j * (angles - excess),
        turned.complex_model(real, reactances + change),
        phasors.gain / turn * gains,
    )


@dataclass(frozen=True)
class _Angle(Map):
    """t → about `phase` + t, but within ±90° so that the conductivity stays positive."""

    phase: float

    def __call__(self, unknowns: Array) -> Array:
        return _STEEPEST * np.tanh(np.arctanh(self.phase / _STEEPEST) + unknowns / _STEEPEST)

    def derivative(self, unknowns: Array) -> Matrix:
        return sparse.diags_array(1 - (self(unknowns) / _STEEPEST) ** 2, format="csc")


def _still_fits(fit: ErrorFit, part: Components, admittivity: Array, readings: Array) -> bool:
    """Return whether the in-phase residual is still about what its errors lead one to expect."""
    residual = np.nan_to_num(part.evaluate(admittivity).prediction - part.of(readings))
    return bool(np.sum((fit.whitener @ residual) ** 2) < _DISTURBED * np.count_nonzero(residual))
