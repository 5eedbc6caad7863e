"""The one call from readings to an image."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from eitkit import inverse
from eitkit import memory as budget
from eitkit.arrays import Array
from eitkit.calibration import Calibration, homogeneous
from eitkit.calibration.conventions import conforming, misfit_of
from eitkit.forward import CEM
from eitkit.image import Image
from eitkit.inverse import ConvergenceWarning, Pixels, Point, Prior, Problem, Result
from eitkit.inverse.loop import Limits
from eitkit.inverse.maps import Interpolation
from eitkit.inverse.penalties import Absolute
from eitkit.inverse.problem import checked_readings
from eitkit.linear import Reconstructor
from eitkit.posing import pose, unknowns_of
from eitkit.synthetic.simulation import warn_of_inverse_crime

# Each method's solver, with options that suit a whitened problem in relative unknowns.
_SOLVERS: dict[str, tuple[Callable[..., Result], dict[str, Any]]] = {
    "pdipm": (inverse.pdipm, {"tolerance": 1e-3}),
    "ripgn": (inverse.ripgn, {"tolerance": 1e-3}),
    "gauss-newton": (inverse.gauss_newton, {"tolerance": 1e-4}),
    "mlsqr": (inverse.iterated_mlsqr, {"forcing": 0.3, "inner_iterations": 60}),
}


def reconstruct(
    model: CEM,
    readings: ArrayLike,
    *,
    reference: ArrayLike | Calibration | None = None,
    method: str | None = None,
    alpha: float | None = None,
    data_norm: int = 2,
    prior_norm: int | None = None,
    prior: Prior | str | None = None,
    pixels: int | Pixels | Interpolation | None = None,
    quantity: str = "log",
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    noise: ArrayLike | None = None,
    calibrate: bool = True,
    memory: float | None = None,
    progress: bool = True,
    **options: Any,
) -> Image:
    """The conductivity that explains the readings. Background, noise and alpha are found.

    Args:
        readings: (n_readings,) in V, or in A with voltage drive; NaN marks a missing one. The
            linear method also takes complex ones, and (n_frames, n_readings).
        reference: Readings of the same body without the objects, or their `calibrate` result.
        method: "pdipm", "ripgn", "mlsqr", "gauss-newton" or "linear". By default "pdipm", or
            "mlsqr" where the Jacobian would be too large.
        alpha: The prior's weight; it has no unit.
        data_norm: 1 or 2.
        prior_norm: 1 for total variation, 2 for smoothness. By default 2 for "gauss-newton" and
            "linear", and 1 otherwise.
        prior: Another `inverse.Prior` on the unknowns, which are 0 at the background. The linear
            method also takes the names that `Reconstructor` does.
        pixels: A number of coarse pixels, `inverse.Pixels`, or `inverse.maps.Interpolation`.
        quantity: What the prior acts on: "log", "conductivity" or "resistivity".
        bounds: The least and the greatest conductivity, in S/m.
        noise: The readings' standard deviation, one value or one each, if it is known.
        calibrate: Allow for wrong contact impedances, gains and electrode positions.
        memory: The bytes that may be used; by default the machine's.
        progress: Show a bar on a terminal during long work.
        **options: Go to the method's solver in `eitkit.inverse`, or to `Reconstructor`.

    Raises:
        ValueError: The readings do not fit the protocol, or the arguments do not go together.
        MemoryError: The method would not fit.
    """
    if not isinstance(model, CEM):
        raise TypeError("reconstruct takes a CEM. For other models, use eitkit.inverse.")
    warn_of_inverse_crime(readings, model.mesh)
    spatial, graph = unknowns_of(model, pixels)
    pixels = spatial if isinstance(spatial, Pixels | Interpolation) else None
    limit = budget.available() if memory is None else memory
    if method is None:
        small = budget.jacobian_entries(model, len(graph)) <= budget.LARGEST_JACOBIAN
        dense = small and budget.needed(model, len(graph), False) <= limit
        method = "pdipm" if dense or data_norm == 1 or bounds is not None else "mlsqr"
    if method not in (*_SOLVERS, "linear"):
        raise ValueError(f"method must be one of {[*_SOLVERS, 'linear']}, not {method!r}.")
    budget.require(model, len(graph), method, limit)
    if prior_norm is None:
        prior_norm = 2 if method in ("gauss-newton", "linear") else 1
    settings = {"method": method, "data_norm": data_norm, "prior_norm": prior_norm}
    settings |= {"prior": prior, "pixels": pixels, "quantity": quantity, "bounds": bounds}
    settings |= {"noise": noise, "calibrate": calibrate, "reference": reference is not None}

    if method == "linear":
        if (data_norm, prior_norm, quantity) != (2, 2, "log") or bounds is not None:
            raise ValueError("The linear method has no L1 norm, bounds or quantity. Use pdipm.")
        if isinstance(reference, Calibration):
            model, readings, reference = reference.model, reference.correct(readings), None
        if reference is None:
            reference = _homogeneous_readings(model, np.atleast_2d(readings)[0])
        own = {"alpha": alpha, "prior": prior or "smoothness", "pixels": pixels, "noise": noise}
        linear = Reconstructor(model, reference, **(own | options))  # type: ignore[arg-type]
        return Image._linear(linear, readings, settings | options)

    solver, defaults = _SOLVERS[method]
    _require_known(options, solver, method)
    if isinstance(prior, str):
        raise ValueError(f'prior={prior!r} is for method="linear". Give an inverse.Prior instead.')
    if method == "mlsqr" and (data_norm, quantity, bounds) != (2, "log", None):
        raise ValueError("mlsqr has no L1 data norm, bounds or quantity. Use pdipm or ripgn.")
    with tqdm(
        desc=method, unit=" steps", delay=1, leave=False, disable=not progress or None
    ) as bar:
        posed = pose(
            model,
            readings,
            reference=reference,
            alpha=alpha,
            data_norm=data_norm,
            prior_norm=prior_norm,
            prior=prior,
            pixels=pixels,
            quantity=quantity,
            bounds=bounds,
            noise=noise,
            calibrate=calibrate,
            matrix_free=method == "mlsqr",
        )

        def advance(point: Point) -> None:
            bar.update()
            options.get("callback", lambda point: None)(point)

        problem = posed.problem if method in ("pdipm", "ripgn") else _smoothed(posed.problem)
        result = solver(problem, posed.start, **(defaults | options | {"callback": advance}))
    if not result.converged:
        message = f"{method} did not converge: {result.reason}. The image may be wrong."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    fitted = problem.model.evaluate(result.parameters).prediction
    if (misfit := misfit_of(posed.problem.readings, fitted)) > 0.2:
        message = f"The image misses the readings by {misfit:.0%}, so it may be wrong."
        warnings.warn(f"{message} Check them with `eitkit inspect`.", stacklevel=2)
    return Image._solved(posed, result, bounds, settings | defaults | options)


def _require_known(options: dict[str, Any], solver: Callable[..., Result], method: str) -> None:
    own = [
        p.name for p in inspect.signature(solver).parameters.values() if p.kind == p.KEYWORD_ONLY
    ]
    known = sorted({*own, *Limits.__annotations__} - {"state"})
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(
            f"Unknown option {unknown[0]!r}. Besides reconstruct's, {method} has {known}."
        )


def _homogeneous_readings(model: CEM, frame: Array) -> Array:
    """What the best homogeneous body gives, with the frame's signs if those are magnitudes."""
    real = checked_readings(frame, model.n_readings)
    signed = conforming(model, real)
    return model.predict(homogeneous(model, signed)) * np.where(signed * real < 0, -1, 1)


def _smoothed(problem: Problem) -> Problem:
    """With each kink rounded off, over a tenth of a standard deviation or of a typical slope."""
    rounded = Absolute(1e-2)
    if isinstance(problem.prior.penalty, Absolute) and not np.any(problem.prior.penalty.beta):
        problem = problem.replace(prior=problem.prior.replace(penalty=rounded))
    return problem.replace(misfit=rounded) if problem.misfit == Absolute() else problem
