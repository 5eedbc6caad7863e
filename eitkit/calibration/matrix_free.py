"""Estimate the errors of readings without forming a Jacobian."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from eit_meshes import Graph
from eitkit.calibration.error_fit import ErrorFit
from eitkit.calibration.error_modes import TYPICAL_COEFFICIENT, ErrorModes
from eitkit.calibration.evidence import CERTAIN_SHARE, FIRST_NOISE, LEAST_NOISE, smooth_prior
from eitkit.calibration.redundancy import consistency
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.inverse import Point, Problem, mlsqr
from eitkit.inverse.alpha.variances import Errors, Templates, fit_variances
from eitkit.inverse.maps import Map
from eitkit.inverse.solvers.mlsqr import inverse_of
from eitkit.inverse.whitening import Whitener

# The allowance for model error: shares of the readings' spread, and of what the objects change.
# Chosen on simulated disks and KIT4; with less, MLSQR fits the mesh's own error.
_FLOOR, _MODEL_ERROR = 2e-4, 0.005
# Without redundancy, model error cannot be told from the image. At least this share of each
# reading is then taken as error, unless the noise is known.
_ASSUMED_NOISE = 0.01
_CLEARLY_MORE = 2  # up to this factor, a known noise is trusted over one reading's estimate
_KRYLOV_VECTORS = 60  # about as many patterns as 16 to 32 electrodes resolve at 1 % noise
_ROUNDS = 12  # of `fit_variances`, which is cheap on so few vectors


def fit_errors_matrix_free(
    model: CEM,
    readings: Array,
    image: Map,
    graph: Graph,
    modes: ErrorModes | None,
    noise: Array | None = None,
) -> ErrorFit:
    """Return a flat image and a whitener, from products with J and Jᵀ alone.

    The noise comes from reciprocity if readings are redundant, and otherwise from what a smooth
    image leaves unexplained. Model error gets a fixed allowance. The arguments are those of
    `fit_errors`.
    """
    unknowns = np.zeros(len(graph))
    fields = model.evaluate(image(unknowns))
    families = {} if modes is None else modes.at(fields)
    if (redundant := consistency(model.protocol, readings)) is not None:
        sizes = np.full(len(families), TYPICAL_COEFFICIENT)
        estimate = _Estimate(redundant.deviations, sizes, 0.0)
        independent = estimate.noise if noise is None else _adjusted(noise, estimate.noise)
    else:
        flat = Problem(model, readings, smooth_prior(graph), map=image).at(unknowns)
        estimate = _by_evidence(flat, families)
        least = _ASSUMED_NOISE * np.abs(readings) if noise is None else noise
        independent = np.maximum(estimate.noise, least)

    floor, signal = _FLOOR * np.nanstd(readings), readings - fields.prediction
    deviations = np.sqrt(independent**2 + floor**2 + (_MODEL_ERROR * signal) ** 2)
    scaled = (size * mode for size, mode in zip(estimate.sizes, families.values(), strict=True))
    shared = np.hstack([np.empty((len(readings), 0)), *scaled])
    whitener = Whitener(np.where(np.isnan(readings), np.inf, deviations), shared)
    return ErrorFit(unknowns, whitener, estimate.degrees_of_freedom, {}, converged=True)


class _Estimate(NamedTuple):
    """Standard deviations of each reading and of each family of error modes; 0 degrees: unknown."""

    noise: Array
    sizes: Array
    degrees_of_freedom: float


def _adjusted(known: Array, estimated: Array) -> Array:
    """Return the known noise, scaled to the level that the readings show and raised at outliers."""
    overall = known * max(CERTAIN_SHARE**0.5, float(np.nanmedian(estimated / known)))
    return np.where(estimated > _CLEARLY_MORE * overall, estimated, overall)


def _by_evidence(flat: Point, families: dict[str, Array]) -> _Estimate:
    """Return the errors that make the readings most likely, given a smooth image.

    MLSQR's Krylov vectors V are orthonormal under the prior, and span the images that the readings
    see best. So the residual is J V c + Σ_f F_f c_f + e with white c, as `fit_variances` takes it.
    """
    problem, predicted = flat.problem, flat.evaluation.prediction
    valid = ~np.isnan(problem.readings)
    sizes = np.hypot(predicted, np.median(np.abs(predicted)))
    weighted = flat.under(problem.replace(weights=1 / sizes))
    run = mlsqr(
        weighted.jacobian,
        -weighted.residual,
        inverse_of(problem.prior.hessian()),
        max_iterations=min(_KRYLOV_VECTORS, 2 * problem.n_valid // 3),
        keep_basis=True,
        reorthogonalise=True,
    )
    seen = np.reshape([flat.jacobian @ vector for vector in run.basis], (-1, len(valid))).T
    blocks = [block[valid] for block in (seen, *families.values())]
    members = block_diag(*(np.ones((block.shape[1], 1)) for block in blocks))
    signal = Templates(members, np.array([1.0, *[TYPICAL_COEFFICIENT**2] * len(families)]))
    squares = problem.readings[valid] ** 2
    shapes = np.column_stack([np.full(len(squares), squares.mean()), squares])
    noise = Templates(shapes, np.array(FIRST_NOISE), LEAST_NOISE**2 * squares.mean())
    data = -flat.residual[valid]
    fit = fit_variances(data, np.hstack(blocks), signal, Errors(noise), _ROUNDS)

    deviations = np.full(len(valid), np.nan)
    deviations[valid] = fit.noise.deviations
    degrees = float(fit.determined[: run.iterations].sum())
    return _Estimate(deviations, np.sqrt(fit.signal.weights[1:]), degrees)
