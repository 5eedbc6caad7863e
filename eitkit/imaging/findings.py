"""Stage 6: state each reason to distrust an image."""

from collections.abc import Iterator

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.imaging.coverage import unseen
from eitkit.imaging.difference import DifferenceProblem
from eitkit.imaging.options import Options
from eitkit.imaging.posing import Posed
from eitkit.inverse import Point, Result

# An image misses the readings if its residual is this many times their estimated errors, and also
# this share of a flat image's. Sound images stay under 2 times, or else under a tenth.
_TIMES_THE_NOISE, _SHARE_OF_FLAT = 2.5, 0.25
# The estimated errors may themselves have grown to cover the misfit. So it also counts if
# Σ|d − p| / Σ|d| exceeds this, which a homogeneous body already beats on tanks.
_LARGEST_MISFIT = 0.4
_LARGEST_SCORE = 10.0  # of one whitened residual; with an L1 norm, outliers are meant to stay

_FLAT = 0.02  # the range of an image's log conductivity and phase, below which it shows nothing
_NOTHING = 0.004  # a mesh's own error gives an empty tank's image half as much contrast
_NOT_FLAT = 1.5  # a flat image's residual over the errors, above which the readings show something
_FLAT_MISFIT = 0.12  # or its misfit, as above: errors that large may hide any object
# Shares of the body: that of objects which depend little on the rest, and too much to be unseen.
_SMALL_OBJECTS, _MUCH_UNSEEN = 0.05, 0.3
_ON_BOUND = 0.01  # of log conductivity; a barrier keeps the unknowns this little inside a bound
_MUCH_ON_BOUNDS = 0.01  # of the body

# A linear image is smooth by design, and may leave _LINEAR_SHARE of a change unexplained. More is a
# finding if it is _LINEAR_TIMES the noise, or the share _LINEAR_SIZE of the readings.
_LINEAR_SHARE, _LINEAR_TIMES, _LINEAR_SIZE = 0.85, 10.0, 0.15
_LINEAR_FACTOR = 3.0  # on all readings; a first-order change is then wrong by as much
# Through the nonlinear model, a linear image may miss a change by so many times its size. Strong
# insulators give up to 8, and still keep their places. The lesser limit holds where the image has
# fallen by _COLLAPSED on the share _OF_THE_RIM of the surface.
_BEYOND_LINEAR, _BEYOND_LINEAR_AT_THE_RIM, _COLLAPSED, _OF_THE_RIM = 10.0, 1.0, 0.7, 0.25
# Of the objective. A squeeze that hides an object gives 0.86 or more, and objects at the wall up to
# 0.35. Long cracks make a body anisotropic, as a squeeze does, and give up to 0.71.
_MOSTLY_MOVEMENT = 0.75


def assess(
    posed: Posed | DifferenceProblem, result: Result, options: Options | None = None
) -> tuple[Finding, ...]:
    """Return the findings on a result, after those of the screening; none if all is well."""
    if isinstance(posed, DifferenceProblem):
        return (*posed.errors.findings, *linear_misfit(posed, posed.errors.readings))
    options = options or Options()
    bounds = tuple(_bounds(posed, result, options))
    return (
        *(() if posed.errors is None else posed.errors.findings),
        *_convergence(posed, result, options.method_name),
        *bounds,
        *_coverage(posed, result, options),
        *_misfit(posed, result, "Widen the bounds" if bounds else _remedy(options)),
    )


def linear_misfit(problem: DifferenceProblem, frames: Array) -> Iterator[Finding]:
    """Yield a finding if the image of the frame that changes most does not explain that change."""
    flat = frames.reshape(-1, frames.shape[-1])
    changes = np.abs(problem.errors.data_weights * (flat - problem.errors.reference))
    largest = int(np.nansum(changes**2, axis=1).argmax())
    change, residual, noise = problem.misfit(flat[largest])
    which = "the readings" if len(flat) == 1 else f"frame {largest}"
    factor = problem.common_factor(flat[largest])
    may_move = problem.errors.referenced and problem.errors.moves is None
    if 0 < factor < 1 / _LINEAR_FACTOR or factor > _LINEAR_FACTOR:
        yield Finding(
            "misfit",
            f"As a whole, {which} and the reference differ by the factor {factor:.3g}, which is "
            "beyond a linear image. Check that they have one unit and current, or use rescale.",
        )
    elif may_move and (share := problem.share_of_movement(flat[largest])) > _MOSTLY_MOVEMENT:
        yield Finding(
            "movement",
            f"The electrodes or the outline seem to have moved: that explains {share:.0%} of what "
            f"the image must otherwise account for in {which}, and may hide objects. Give "
            "movement=True, or --movement.",
        )
    elif residual > max(_LINEAR_SHARE * change, min(_LINEAR_TIMES * noise, _LINEAR_SIZE)):
        yield Finding(
            "misfit",
            f"The image misses the readings: {which} and the reference differ by {change:.1%}, and "
            f"it leaves {residual / change:.0%} of that unexplained. Lower alpha, or check the "
            "reference and the readings with `eitkit inspect`.",
        )
    elif (times := problem.nonlinear_misfit(flat[largest])) > _linear_limit(problem, flat[largest]):
        yield Finding(
            "misfit",
            f"The body is far beyond a linear image: through the full model, the image misses "
            f'{which} by {times:.2g} times as much as a flat one does. Use method="pdipm".',
        )


def _linear_limit(problem: DifferenceProblem, frame: Array) -> float:
    model = problem.errors.model
    collapsed = problem.solve(frame).real < -_COLLAPSED
    share = np.average(collapsed, weights=model.mesh.exposures(model.basis))
    return _BEYOND_LINEAR_AT_THE_RIM if share > _OF_THE_RIM else _BEYOND_LINEAR


def _convergence(posed: Posed, result: Result, method: str) -> Iterator[Finding]:
    if not result.converged:
        yield Finding(
            "convergence",
            f"{method} did not converge: {result.reason}. The image may be wrong. Allow more "
            "iterations, or try another method.",
        )
    if posed.errors is not None and not posed.errors.converged:
        yield Finding(
            "convergence",
            "The estimate of the noise and the model error did not converge, so the weights and "
            "alpha may be off. Check the readings with `eitkit inspect`, or give a reference.",
        )


def _coverage(posed: Posed, result: Result, options: Options) -> Iterator[Finding]:
    """Yield a finding if an image with more than small objects rests on a part that is unseen.

    A background that is stated or fitted tells what is there.
    """
    errors, known = posed.errors, options.background is not None or "regions" in options.fit
    if errors is None or errors.quadrature or options.matrix_free or known or options.within:
        return
    masses = posed.graph.masses / posed.graph.masses.sum()
    change = np.abs(result.unknowns - errors.unknowns.surroundings(result.unknowns, 0.0))
    if masses @ (change > change.max() / 4) < _SMALL_OBJECTS or change.max() < _NOTHING:
        return
    masses = posed.mesh.masses(errors.model.basis)
    if (share := masses @ unseen(posed, result.unknowns) / masses.sum()) > _MUCH_UNSEEN:
        yield Finding(
            "coverage",
            f"For the image's contrast, the readings see too little of {share:.0%} of the body, "
            "which is hatched. The image there is a guess, and may distort the rest. Put "
            "electrodes round that part, lower the noise, or state what is there with "
            "`background`.",
        )


def _misfit(posed: Posed, result: Result, remedy: str) -> Iterator[Finding]:
    """Compare the image's residual with the estimated errors, and with a flat image's."""
    problem = posed.problem
    image, flat = Point(problem, result.unknowns), Point(problem, np.zeros(len(result.unknowns)))
    times = _times_the_noise(image)
    predicted, readings = image.evaluation.prediction, problem.readings
    misfit = np.nansum(np.abs(readings - predicted)) / np.nansum(np.abs(readings))
    change = result.parameters / flat.parameters
    spread = np.ptp(np.log(np.abs(change))) + np.ptp(np.angle(change))
    if spread >= _FLAT and misfit <= _LARGEST_MISFIT and times <= _TIMES_THE_NOISE:
        return  # without solving for the flat image
    flat_times = _times_the_noise(flat)
    if spread < _FLAT and (min(times, flat_times) > _NOT_FLAT or misfit > _FLAT_MISFIT):
        yield Finding(
            "flat",
            f"The image is flat, but the readings are not: it misses the readings by {misfit:.1%}, "
            f"or {times:.2g} times their estimated errors. {remedy}.",
        )
    if misfit > _LARGEST_MISFIT or times > max(_TIMES_THE_NOISE, _SHARE_OF_FLAT * flat_times):
        yield Finding(
            "misfit",
            f"The image misses the readings by {misfit:.1%}, or {times:.3g} times their estimated "
            f"errors; that is {times / flat_times:.0%} of what a flat image leaves. {remedy}.",
        )


def _times_the_noise(point: Point) -> float:
    """Return the root mean square of the whitened residual."""
    residual = np.abs(point.residual)
    if np.quantile(residual, 0.9) < _LARGEST_SCORE:
        residual = np.minimum(residual, _LARGEST_SCORE)
    return max(float(np.sqrt(residual @ residual / point.problem.n_valid)), 1e-12)


def _remedy(options: Options) -> str:
    if options.alpha is not None:
        return "Lower alpha, or leave it out"
    return "Check the readings with `eitkit inspect`, and the body's shape and the electrodes"


def _bounds(posed: Posed, result: Result, options: Options) -> Iterator[Finding]:
    inside = np.clip(result.unknowns, *posed.problem.bounds)
    if count := np.count_nonzero(~np.isclose(result.unknowns, inside)):
        yield Finding(
            "bounds",
            f"{options.method_name} left {count} of {len(inside)} values outside the bounds. Keep "
            "its unknowns within problem.bounds, as problem.at does.",
        )
    elif options.bounds is not None and posed.errors is not None:
        unknowns = posed.errors.unknowns
        values, masses = unknowns.means("bounds", result.parameters.real), unknowns.graph.masses
        lower, upper = unknowns.tightest(options.bounds)
        shares = {
            "lower": masses @ (values <= lower * (1 + _ON_BOUND)) / masses.sum(),
            "upper": masses @ (values >= upper * (1 - _ON_BOUND)) / masses.sum(),
        }
        if sum(shares.values()) > _MUCH_ON_BOUNDS:
            where = " and ".join(
                f"{v:.1%} of the body is at the {k} one" for k, v in shares.items() if v
            )
            yield Finding(
                "bounds",
                f"The image sits on its bounds: {where}. The true conductivity "
                "may lie beyond them. Widen the bounds, unless you are sure of them.",
            )
