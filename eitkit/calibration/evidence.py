"""Estimate the noise and the model error by maximising the evidence of a smooth image.

The readings, linearised at the image so far, are modelled as

    y = J x + m + Σ_f F_f c_f + e,

with a smooth image x, model error m that obeys reciprocity, the instrument's error modes F_f, and
independent noise e. All are Gaussian. Gauss–Newton steps for x alternate with updates of the
variances. "The error model" in docs/mathematics.md derives each step, with the same symbols.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from eit_meshes import Graph
from eitkit.calibration.error_modes import CORRECTED, LARGEST_DEVIATIONS, Coefficients, ErrorModes
from eitkit.calibration.truncation import rough_changes, truncated
from eitkit.common.arrays import Array, Matrix
from eitkit.forward import Fields
from eitkit.inverse import priors
from eitkit.inverse.alpha.variances import Errors, Fit, Templates, fit_variances
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.solvers.loop import Proposal
from eitkit.inverse.whitening import Whitener
from eitkit.linalg import NormalSolver, Triangular
from eitkit.linalg.dense import gram, product
from eitkit.linalg.pivoted import PivotedRoot
from eitkit.linalg.sketching import LARGEST_EXACT_RANK
from eitkit.linalg.threads import together

LEAST_NOISE = 1e-4
"""No reading is trusted to better than this share of the readings' root mean square."""

CERTAIN_SHARE = 0.5
"""This share of a known noise's variance is a floor, and the rest may yield to the readings.

One frame can be calmer than its noise on average. On random phantoms, a floor at the whole variance
made some images 9 % worse than with the noise unknown, and this share at most 4 %.
"""

# Where the search for the variances starts. One update can move each by a factor of 100.
FIRST_NOISE = (1e-5, 1e-4)  # shares of the mean square reading, and of each reading's square
_FIRST_CHANNEL_NOISE = 1e-6  # a share of the mean square reading
_FIRST_IMAGE = 0.1  # a, for log conductivity and lengths in units of the body's extent
_FIRST_MODEL_ERROR = 0.1  # b, a share of the noise's variance
_FIRST_MODE = 1e-4  # v_f, the square of a typical coefficient

# Rounds of `fit_variances` at the first step and at later ones, which start near their answer.
# Once the noise has settled, a step takes one round.
_FIRST_ROUNDS, _LATER_ROUNDS = 4, 2
# Converged once the noise's variance changes by less than this in the mean logarithm, and a step
# gains less than this per degree of freedom. The estimate is not more certain than that.
_SETTLED_NOISE, _SETTLED_GAIN = 0.15, 0.3

# The error modes are derivatives, and change by about the share by which the readings do. Up to
# this one, that is less than what their linearity leaves out.
_STALE = 0.003

READINGS_PER_CHANNEL = 30  # above this many, each channel gets a noise level of its own
_LEVEL_WEIGHT = 1e-4  # the prior's pull on the constant: enough to make it proper, and no more


def smooth_prior(graph: Graph) -> priors.Prior:
    """Return the unitless smoothness prior, with a weak pull on the otherwise free constant."""
    shares = graph.masses / graph.masses.sum()
    level = sparse.diags_array(np.sqrt(_LEVEL_WEIGHT * shares))
    if len(graph) == 1:
        return priors.Prior(level)
    smooth = priors.unitless(priors.smoothness(graph), graph)
    roots = np.sqrt(np.repeat(smooth.weights, smooth.group))
    return priors.Prior(sparse.vstack([sparse.diags_array(roots) @ smooth.operator, level], "csr"))


class _Basis(NamedTuple):
    """The readings that a body can give, in the basis where image and model error are diagonal.

    Attributes:
        vectors: B, with Bᵀ N⁻¹ B = I for the noise's covariance N.
        variances: λ, with J S⁻¹ Jᵀ = B diag(λ) Bᵀ for the prior's precision S = L Lᵀ.
        whitened_jacobian: L⁻¹ Cᵀ, for the reduced Jacobian C.
        to_orthonormal, rotation: T and Q, with J = B Qᵀ T C.
    """

    vectors: Array
    variances: Array
    whitened_jacobian: Array
    to_orthonormal: Array
    rotation: Array


@dataclass(frozen=True, eq=False)
class Linearised:
    """The model y = B c + Σ_f F_f c_f + e at one image, and the variances that were fitted to it.

    Attributes:
        valid: Which readings are not missing. All rows below are of those.
        data, columns: y, and B beside the F_f.
        families: The number of columns of each F_f, by name.
        span, jacobian: P and C, with J = P C. On a large protocol they are `truncated`.
        prior_factor: L.
    """

    valid: Array
    data: Array
    columns: Array
    families: dict[str, int]
    span: Array
    jacobian: Array
    basis: _Basis
    prior_factor: Triangular
    fit: Fit

    @property
    def image_shares(self) -> Array:
        """Along each basis vector, the image's share a λ / (a λ + b) of the variance."""
        rank, signal = len(self.basis.variances), self.fit.signal
        return signal.weights[0] * self.basis.variances / signal.variances[:rank]

    @property
    def degrees_of_freedom(self) -> float:
        """How many numbers of the smooth image the readings determine."""
        return float(self.image_shares @ self.fit.determined[: len(self.basis.variances)])

    @property
    def model_error(self) -> Array:
        """The most likely m."""
        rank = len(self.basis.variances)
        return self.basis.vectors @ (self.fit.coefficients[:rank] * (1 - self.image_shares))

    @property
    def coefficients(self) -> Coefficients:
        """The most likely c_f."""
        stops = np.cumsum([len(self.basis.variances), *self.families.values()])
        return dict(zip(self.families, np.split(self.fit.coefficients, stops)[1:], strict=False))

    def image(self) -> Array:
        """Return the most likely image, S⁻¹ Cᵀ Tᵀ Q (a c / (a λ + b)), for the coefficients c."""
        basis, fit, rank = self.basis, self.fit, len(self.basis.variances)
        scaled = fit.signal.weights[0] * fit.coefficients[:rank] / fit.signal.variances[:rank]
        by_row = basis.to_orthonormal.T @ (basis.rotation @ scaled)
        return self.prior_factor.backward(basis.whitened_jacobian @ by_row)

    def sensitivities(self) -> Array:
        """Return the norm of each unknown's column of J, in units of the noise."""
        return np.linalg.norm(product(self.basis.to_orthonormal, self.jacobian), axis=0)

    def whitener(self) -> Whitener:
        """Return the whitener of Γ = N + b B Bᵀ + Σ_f v_f F_f F_fᵀ: all but the image."""
        variances = self.fit.signal.variances[: self.columns.shape[1]].copy()
        variances[: len(self.image_shares)] *= np.maximum(1 - self.image_shares, 0)
        deviations = np.full(len(self.valid), np.inf)
        deviations[self.valid] = self.fit.noise.deviations
        count, shared = len(variances), self.columns
        if not self.valid.all():
            shared = np.zeros((len(self.valid), count))
            shared[self.valid] = self.columns
        return Whitener(deviations, shared, np.sqrt(variances), self.fit.normal[:count, :count])


class Update(NamedTuple):
    """One Gauss–Newton step, and the estimate of the errors that it was made with."""

    proposal: Proposal
    whitener: Whitener
    linearised: Linearised


class Evidence:
    """The parts of the error model that stay the same from one step to the next.

    Args:
        noise: Each reading's standard deviation, if it is known.
        earlier: A fit to the same readings, whose variances to start from.
        like: If the problem's model gives one component of complex readings, a real solution from
            which to take the error modes and the readings' sizes.
    """

    def __init__(
        self,
        problem: Problem,
        modes: ErrorModes | None,
        noise: Array | None,
        earlier: Linearised | None = None,
        like: Fields | None = None,
    ) -> None:
        self.earlier, self.like = earlier, like
        self._latest_modes: tuple[Array, dict[str, Array]] | None = None
        self.problem, self.modes, self.known_noise = problem, modes, noise
        self.valid = ~np.isnan(problem.readings)
        self.mean_square = np.nanmean((problem.readings if like is None else like.prediction) ** 2)
        operator = problem.prior.operator
        self.prior_factor: Triangular = NormalSolver().triangular(operator.T @ operator)
        identity = sparse.eye_array(len(self.valid), format="csr")
        rows, span = problem.model.redundancy or (None, identity)
        self.rows: Array | None = rows
        self.span: Matrix = span[self.valid]  # P, with J = P C on the readings that are not missing

    def update(
        self, point: Point, previous: Fit | None, further: dict[str, Array] | None = None
    ) -> Update:
        """Fit the variances to the problem linearised at a point, and propose the next image.

        Args:
            previous: The variances to start from.
            further: Families F_f beside those of the instrument.
        """
        point = point.under(self.problem)  # without the weights of the step before
        fields = self.like or point.evaluation
        assert isinstance(fields, Fields)
        noise = self._noise(fields, previous)
        span, jacobian = self._factors(point, fields, noise, previous)
        data = span @ (jacobian @ point.unknowns) - point.residual[self.valid]

        # The eigenvalue problem takes one thread, so the modes are computed beside it.
        basis, modes = together(
            lambda: self._diagonalise(span, jacobian, noise.templates.variances),
            lambda: self._instrument_modes(fields) | (further or {}),
        )
        valid = slice(None) if self.valid.all() else self.valid
        columns = np.hstack([basis.vectors, *(mode[valid] for mode in modes.values())])
        signal = _signal_templates(basis, modes, previous, self.earlier)
        rounds = _FIRST_ROUNDS if previous is None else 1 if noise.settled else _LATER_ROUNDS
        fit = fit_variances(data, columns, signal, noise, rounds)
        families = {name: mode.shape[1] for name, mode in modes.items()}
        linearised = Linearised(
            self.valid, data, columns, families, span, jacobian, basis, self.prior_factor, fit
        )

        whitener, alpha = linearised.whitener(), 1 / fit.signal.weights[0]
        weighted = point.under(self.problem.replace(weights=whitener, alpha=alpha))
        step = linearised.image() - point.unknowns
        slope = float(weighted.gradient @ step)
        settled = _has_settled(fit, previous, -slope, linearised.degrees_of_freedom)
        proposal = Proposal(weighted, step, slope, "settled" if settled else "", lambda length: fit)
        return Update(proposal, whitener, linearised)

    def _factors(
        self, point: Point, fields: Fields, noise: Errors, previous: Fit | None
    ) -> tuple[Array, Array]:
        """Return P and C. The work goes with the cube of their rank, so a large one is cut."""
        if self.rows is not None and len(self.rows) <= LARGEST_EXACT_RANK:
            return self.span, point.unweighted_jacobian
        # A faint image must not narrow the basis so far that it cannot grow again.
        amplitude = max(_FIRST_IMAGE, 0 if previous is None else previous.signal.weights[0])
        deviations, rough = np.sqrt(noise.templates.variances), rough_changes(fields, self.rows)
        return truncated(
            self.span, point.unweighted_jacobian, deviations, self.prior_factor, amplitude, rough
        )

    def _instrument_modes(self, fields: Fields) -> dict[str, Array]:
        """Return the error modes, anew only if the image has changed the readings much since."""
        if self.modes is None:
            return {}
        predicted, latest = fields.prediction, self._latest_modes
        if latest is None or np.abs(predicted - latest[0]).sum() > _STALE * np.abs(predicted).sum():
            latest = self._latest_modes = predicted, self.modes.at(fields)
        return latest[1]

    def _noise(self, fields: Fields, previous: Fit | None) -> Errors:
        """Return the noise's variance as a sum: alike for all, by reading, and by channel.

        A known noise is a further term, and sets the floor. The others then stand for errors
        beyond it, such as a reference's noise.
        """
        shapes = [np.full(len(self.valid), self.mean_square), fields.prediction**2]
        if self.modes and len(self.valid) > READINGS_PER_CHANNEL * self.modes.channels.shape[1]:
            shapes += list(self.mean_square * self.modes.channels.T)
        weights = np.array([*FIRST_NOISE, *[_FIRST_CHANNEL_NOISE] * (len(shapes) - 2)])
        floor = LEAST_NOISE**2 * self.mean_square
        if self.known_noise is not None:
            stated = np.nan_to_num(self.known_noise) ** 2
            floor = floor + CERTAIN_SHARE * stated[self.valid]
            shapes, weights = [*shapes, stated], np.append(weights, 1 - CERTAIN_SHARE)
        templates = Templates(np.column_stack(shapes)[self.valid], weights, floor)
        if previous is not None:
            before = previous.next_noise()
        elif self.earlier is not None:
            before = replace(self.earlier.fit.noise, settled=False)
        else:
            return Errors(templates)
        return replace(before, templates=replace(templates, weights=before.templates.weights))

    def _diagonalise(self, span: Array, jacobian: Array, noise_variances: Array) -> _Basis:
        """Return the basis that is orthonormal for the noise and diagonal for the image."""
        # Pᵀ N⁻¹ P = Tᵀ T, so P T⁺ is orthonormal. Missing readings lower its rank.
        root = PivotedRoot.of(gram(span, noise_variances**-0.5), 1e-12)
        # In that basis the image's covariance is T C S⁻¹ Cᵀ Tᵀ = Q diag(λ) Qᵀ.
        whitened, to_orthonormal = self.prior_factor.forward(jacobian.T), root.matrix
        if len(whitened) == 1:
            rotation, triangle = np.linalg.qr(to_orthonormal @ whitened.T, "complete")
            variances = triangle.ravel() ** 2
        else:
            covariance = product(product(to_orthonormal, gram(whitened)), to_orthonormal.T)
            variances, rotation = np.linalg.eigh(covariance)
        variances = np.maximum(variances, 1e-15 * variances.max())  # round-off can be negative
        basis = product(span, root.solve(rotation))
        return _Basis(basis, variances, whitened, to_orthonormal, rotation)


def _signal_templates(
    basis: _Basis, modes: dict[str, Array], previous: Fit | None, earlier: Linearised | None
) -> Templates:
    """Return the coefficients' variances: a λ + b along the basis, and v_f within each family."""
    shapes = block_diag(
        np.column_stack([basis.variances, np.ones(len(basis.variances))]),
        *(np.ones((mode.shape[1], 1)) for mode in modes.values()),
    )
    first = np.array([_FIRST_IMAGE, _FIRST_MODEL_ERROR, *[_FIRST_MODE] * len(modes)])
    if earlier is not None:
        # The model may since have been corrected for some families, and those start afresh.
        found = dict(zip(earlier.families, earlier.fit.signal.weights[2:], strict=True))
        first[0] = earlier.fit.signal.weights[0]
        first[2:] = [_FIRST_MODE if name in CORRECTED else found[name] for name in modes]
    largest = np.square([np.inf, np.inf, *(LARGEST_DEVIATIONS.get(name, np.inf) for name in modes)])
    weights = first if previous is None else previous.signal.weights
    return Templates(shapes, weights, ceiling=largest)


def _has_settled(fit: Fit, previous: Fit | None, gain: float, degrees: float) -> bool:
    if previous is None:
        return False
    change = np.log(fit.noise.templates.variances / previous.noise.templates.variances).mean()
    return bool(abs(change) <= _SETTLED_NOISE and gain < _SETTLED_GAIN * degrees + 1)
