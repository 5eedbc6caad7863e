"""Estimate the errors of readings without forming a Jacobian."""

import numpy as np

from eitkit.calibration.error_fit import ErrorFit
from eitkit.calibration.evidence import smooth_prior
from eitkit.calibration.noise import ASSUMED_NOISE, noise_templates
from eitkit.calibration.observation import ErrorModes, Observation
from eitkit.calibration.redundancy import ROUNDS, any_body
from eitkit.common.arrays import Array
from eitkit.instrument.instrument import measured_transfer
from eitkit.inverse import Point, mlsqr
from eitkit.inverse.alpha.variances import NoiseVariances, Templates, fit_variances
from eitkit.inverse.solvers.mlsqr import inverse_of
from eitkit.inverse.whitening import Whitener

# The allowance for model error: shares of the readings' spread, and of what the objects change.
# Chosen on simulated disks and KIT4; with less, MLSQR fits the mesh's own error.
_FLOOR, _MODEL_ERROR = 2e-4, 0.005
_KRYLOV_VECTORS = 60  # about as many patterns as 16 to 32 electrodes resolve at 1 % noise


def fit_errors_matrix_free(observation: Observation) -> ErrorFit:
    """Return a flat image and a whitener, from products with J and Jᵀ alone.

    The noise and the nuisances are what no body can give if readings are redundant, and otherwise
    what a smooth image leaves unexplained. Model error gets a fixed allowance.
    """
    observation = observation.guessed()
    instrument, known = observation.instrument, observation.model_noise
    flat = observation.problem(smooth_prior(observation.unknowns)).at(0.0)
    fields, protocol = observation.fields(flat), instrument.model.protocol
    readings = instrument.ideal(observation.readings, fields)
    modes = ErrorModes.of(observation.nuisances, instrument, fields)
    valid, signal = ~np.isnan(readings), readings - fields.prediction
    reciprocal = any_body(protocol, readings) if len(flat.unknowns) > 1 else None
    body, variances = reciprocal or _smooth_bodies(flat)
    fit = fit_variances(
        signal[valid],
        np.hstack([body, modes.columns[valid]]),
        variances.beside(modes.variances),
        NoiseVariances(noise_templates(protocol, readings, valid, known)),
        ROUNDS,
    )
    noise, count = np.full(len(valid), np.inf), body.shape[1]
    noise[valid] = fit.noise.deviations
    if reciprocal is None:  # model error then cannot be told from the image
        noise = np.fmax(noise, ASSUMED_NOISE * np.abs(readings) if known is None else known)
    allowance = np.hypot(_FLOOR * np.nanstd(readings), _MODEL_ERROR * signal)
    whitener = Whitener(
        np.hypot(noise, allowance), modes.columns, fit.signal.variances[count:] ** 0.5
    )
    degrees_of_freedom = 0.0 if reciprocal else float(fit.determined[:count].sum())
    return ErrorFit(
        observation,
        instrument,
        readings,
        measured_transfer(instrument, observation.readings, fields),
        flat.unknowns,
        whitener,
        degrees_of_freedom,
        modes.split(fit.coefficients[count:]),
    )


def _smooth_bodies(flat: Point) -> tuple[Array, Templates]:
    """Return J V for the valid readings, and the prior of its coefficients.

    MLSQR's Krylov vectors V span the images that the readings see best. They are orthonormal under
    the prior, so their coefficients share one variance.
    """
    problem, predicted = flat.problem, flat.evaluation.prediction
    sizes = np.hypot(predicted, np.median(np.abs(predicted)))
    weighted = flat.under(problem.replace(weights=1 / sizes))
    run = mlsqr(
        weighted.jacobian,
        -weighted.residual,
        inverse_of(problem.prior.hessian()),
        max_iterations=min(_KRYLOV_VECTORS, 2 * problem.n_valid // 3, len(flat.unknowns)),
        keep_basis=True,
        reorthogonalise=True,
    )
    seen = np.reshape([flat.jacobian @ vector for vector in run.basis], (-1, len(sizes))).T
    return seen[~np.isnan(problem.readings)], Templates(np.ones((seen.shape[1], 1)), np.ones(1))
