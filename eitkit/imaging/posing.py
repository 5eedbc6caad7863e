"""Stage 4: choose the unknowns, the prior, alpha and the bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eit_meshes import Graph, Mesh
from eitkit.calibration import Calibration
from eitkit.calibration.blobs import BlobFit
from eitkit.calibration.specks import expected_slopes
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array
from eitkit.imaging.difference import DifferenceProblem
from eitkit.imaging.difference_errors import DifferenceErrors
from eitkit.imaging.error_model import ErrorModel, is_sparse
from eitkit.imaging.options import Options, matching_options
from eitkit.imaging.quantity import quantity_for
from eitkit.inverse import Point, Prior, Problem, Spectrum, priors
from eitkit.inverse.alpha import evidence
from eitkit.inverse.alpha.rules import balance, prominence
from eitkit.inverse.components import Admittivity
from eitkit.inverse.maps import Linear, Map
from eitkit.inverse.priors.penalties import Absolute, Square, of_norm
from eitkit.linalg.threads import serial_blas


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem that is ready for a solver.

    Attributes:
        problem: Its unknowns are 0 at the background, and its `map` turns them into S/m. Its
            residual is whitened.
        start: The unknowns of the option `start`, or else of the error model's smooth image.
        graph: Where the unknowns sit.
        mesh: The model's mesh before any electrode was moved.
        calibration: The instrument, as the reference and the readings showed it.
        errors: The error model behind the problem's weights.
        permittivity_alpha: Only for complex readings; see `Options`. The problem's model then gives
            their `inverse.Components`, and its unknowns are those of the conductivity followed by
            those of the permittivity. The latter are scaled so that one alpha serves both.
    """

    problem: Problem
    start: Array
    graph: Graph
    mesh: Mesh
    calibration: Calibration
    errors: ErrorModel | None = None
    permittivity_alpha: float | None = None


def pose_problem(
    errors: ErrorModel | DifferenceErrors, options: Options | None = None
) -> Posed | DifferenceProblem:
    """Build the problem that a method solves, and find its alpha.

    It uses the options `alpha`, `data_norm`, `prior_norm`, `prior`, `quantity`, `bounds`, `start`,
    `permittivity_alpha`, `joint_edges`, `noise_figure` and `rescale`. One error model serves any
    number of such choices.

    Returns:
        A `Posed` problem, or a `DifferenceProblem` for the linear method.
    """
    options = matching_options(options, isinstance(errors, DifferenceErrors))
    prior = options.prior
    if isinstance(prior, Prior):
        prior = _with_norm(errors.unknowns.fitting(prior), options.prior_norm)
    with serial_blas():
        if isinstance(errors, DifferenceErrors):
            return DifferenceProblem(
                errors, prior or "smoothness", options.alpha, options.noise_figure, options.rescale
            )
        return _posed(errors, prior, options)


def _posed(errors: ErrorModel, prior: Prior | str | None, options: Options) -> Posed:
    blobs = errors.blobs if is_sparse(errors, options) else None
    if options.prior == "sparse" and blobs is None:
        raise ValueError(
            'prior="sparse" needs its own error model. Give it to estimate_errors too.'
        )
    unknowns, quantity = errors.unknowns, quantity_for(errors, options)
    smooth = quantity.unknowns(np.exp(errors.smooth_image))
    lower, upper = unknowns.tightest(options.bounds or (0.0, np.inf))
    known_rim = False
    if not isinstance(prior, Prior):
        # A reference or blobs tell the surroundings, so a jump from them to the rim counts too.
        # A depth that is fitted to these readings leaves the level at the rim uncertain.
        known_rim = (
            unknowns.kept is not None
            or blobs is not None
            or (
                errors.referenced
                and not options.matrix_free
                and not ("depth" in options.fit and errors.model.ring is not None)
            )
        )
        outside = unknowns.surroundings(smooth, 0.0) if known_rim else None
        prior = _default_prior(errors, options.default_prior_norm, outside, blobs)
        if blobs is not None:
            # What whole regions have changed by costs no variation.
            steps = quantity.unknowns(np.exp(blobs.steps))
            prior = prior.replace(mean=prior.mean + steps - unknowns.surroundings(steps, 0.0))
    bounds = quantity.bounds(lower / errors.background, upper / errors.background)
    start = smooth
    if options.start is not None:
        start = quantity.unknowns(unknowns.means("start", options.start) / errors.background)
    part = _Conductivity(quantity.map(len(unknowns)), prior, smooth, start, bounds, known_rim)
    if errors.quadrature is not None:
        return _with_permittivity(errors, part, options)
    problem = Problem(
        errors.model,
        errors.readings,
        prior,
        weights=errors.whitener,
        map=unknowns.map @ part.map,
        misfit=of_norm(options.data_norm),
        bounds=bounds,
    )
    alpha = options.alpha
    if alpha is None and options.matrix_free:  # MLSQR regularises by stopping early
        alpha = 0.0
    elif alpha is None:
        alpha = _alpha(problem, unknowns, smooth, errors.degrees_of_freedom)
    problem = problem.replace(alpha=alpha)
    return Posed(problem, start, unknowns.graph, unknowns.mesh, errors.calibration, errors)


class _Conductivity(NamedTuple):
    """The unknowns of the conductivity.

    Attributes:
        map: From them to S/m.
        known_rim: Whether the prior counts the jump from the surroundings to the rim.
    """

    map: Map
    prior: Prior
    smooth: Array
    start: Array
    bounds: tuple[Array, Array]
    known_rim: bool


def _with_permittivity(errors: ErrorModel, real: _Conductivity, options: Options) -> Posed:
    """Pose the problem of complex readings, with the conductivity's prior on both images."""
    quadrature, unknowns, n = errors.quadrature, errors.unknowns, len(errors.unknowns)
    assert quadrature is not None
    smooth = (quadrature.smooth_image - quadrature.background) / errors.background
    mean = unknowns.surroundings(smooth, 0.0) if real.known_rim else 0.0

    def to_admittivity(scale: float) -> Map:
        step = scale * errors.background
        return unknowns.map @ Admittivity(real.map, quadrature.background, step)

    readings = quadrature.model.of(errors.readings)
    problem = Problem(quadrature.model, readings, real.prior, weights=errors.whitener)

    def alpha_of(half: int, prior: Prior, degrees_of_freedom: float) -> float:
        """Return the alpha of one image, while the other is held at its smooth one."""
        images = np.array([real.smooth, smooth])
        held = images * (np.arange(2) != half)[:, None]
        varied = to_admittivity(1) @ Linear(sparse.eye_array(2 * n, n, k=-half * n), held.ravel())
        own = problem.replace(prior=prior, map=varied)
        return _alpha(own, unknowns, images[half], degrees_of_freedom, half == 0)

    alpha, second = options.alpha, options.permittivity_alpha
    if alpha is None:
        alpha = alpha_of(0, real.prior, errors.degrees_of_freedom)
    if alpha == 0:  # the whole prior is off
        second = 0.0
    if second is None:
        second = alpha_of(1, real.prior.replace(mean=mean), quadrature.degrees_of_freedom)
    # second · R(y) = alpha · R(y / scale), for a prior R of this degree.
    degree = 2 if isinstance(real.prior.penalty, Square) else 1
    scale = (alpha / second) ** (1 / degree) if alpha else 1.0
    problem = problem.replace(
        prior=priors.paired(real.prior, joint=options.joint_edges, second_mean=mean / scale),
        alpha=alpha,
        map=to_admittivity(scale),
        misfit=of_norm(options.data_norm),
        bounds=tuple(
            np.append(np.full(n, bound), np.full(n, free))
            for bound, free in zip(real.bounds, (-np.inf, np.inf), strict=True)
        ),
    )
    start = np.append(real.start, smooth / scale)
    return Posed(problem, start, unknowns.graph, unknowns.mesh, errors.calibration, errors, second)


def _default_prior(
    errors: ErrorModel, norm: int, outside: float | None, blobs: BlobFit | None
) -> Prior:
    graph = errors.unknowns.graph
    if norm == 2:
        return priors.unitless(priors.smoothness(graph, outside=outside), graph)
    prior = priors.edge_preserving(graph, outside=outside)
    scales = expected_slopes(errors.sensitivities, graph)
    if blobs is not None:
        scales = scales * blobs.scales
    return priors.reweighted(prior, scales) if np.any(scales != 1) else prior


def _with_norm(prior: Prior, norm: int | None) -> Prior:
    """Return the prior with this norm on its rows; a smoothed L1 norm stays smoothed."""
    if norm is None or isinstance(prior.penalty, type(of_norm(norm))):
        return prior
    return prior.replace(penalty=of_norm(norm))


def _alpha(
    problem: Problem,
    unknowns: Unknowns,
    smooth: Array,
    degrees_of_freedom: float,
    is_conductivity: bool = True,
) -> float:
    """Return the most likely alpha, or for an L1 prior the one that suits the smooth image.

    `prominence` takes a weak signal for a faint object. A permittivity often has none at all.
    """
    if not isinstance(problem.prior.penalty, Absolute):
        return evidence(Spectrum.at(problem.replace(misfit=Square()).at(smooth)))
    balanced = balance(problem.prior, smooth, degrees_of_freedom)
    if unknowns.graph.dim != 2:  # in 3D no rule like `prominence` gains anything
        return balanced
    flat = np.full(len(smooth), unknowns.surroundings(smooth, 0.0))
    signal = np.linalg.norm(Point(problem, flat).residual) / np.sqrt(problem.n_valid)
    factor = prominence(smooth - flat, unknowns.graph, float(signal), degrees_of_freedom)
    factor = factor if is_conductivity else max(factor, 1)
    return factor * balanced
