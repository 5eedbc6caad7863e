"""Estimate the noise and the model error by maximising the evidence of a smooth image.

The readings, linearised at the image so far, are modelled as

    y = J x + m + Σ_f F_f c_f + e,

with a smooth image x, model error m that obeys reciprocity, the nuisances' error modes F_f, and
independent noise e. All are Gaussian. Gauss–Newton steps for x alternate with updates of the
variances. "The error model" in docs/mathematics.md derives each step, with the same symbols.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eitkit.calibration.noise import noise_templates
from eitkit.calibration.observation import ErrorModes, Observation
from eitkit.calibration.truncation import rough_changes, truncated
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array, Matrix
from eitkit.forward import Fields
from eitkit.inverse import priors
from eitkit.inverse.alpha.variances import Fit, NoiseVariances, Templates, fit_variances
from eitkit.inverse.problem import Point
from eitkit.inverse.whitening import Whitener
from eitkit.linalg import NormalSolver, Triangular
from eitkit.linalg.dense import gram, product
from eitkit.linalg.pivoted import PivotedRoot
from eitkit.linalg.sketching import LARGEST_EXACT_RANK
from eitkit.linalg.threads import together

# Where the search for the variances starts.
_FIRST_IMAGE = 0.1  # a, for log conductivity and lengths in units of the body's extent
_FIRST_MODEL_ERROR = 0.1  # b, a share of the noise's variance
# Rounds of `fit_variances` at the first step and at later ones, which start near their answer.
# Once the noise has settled, a step takes one round.
_FIRST_ROUNDS, _LATER_ROUNDS = 4, 2
# The error modes are derivatives, and change by about the share by which the readings do. Up to
# this one, that is less than what their linearity leaves out.
_STALE = 0.003
_NEGLIGIBLE = 0.01  # a smaller b changes the weights far less than the noise is uncertain
_LEVEL_WEIGHT = 1e-4  # the prior's pull on the constant: enough to make it proper, and no more


def smooth_prior(unknowns: Unknowns) -> priors.Prior:
    """Return the unitless smoothness prior, with a weak pull on the otherwise free constant."""
    graph, outside = unknowns.graph, None if unknowns.kept is None else 0.0
    shares = graph.masses / graph.masses.sum()
    level = sparse.diags_array(np.sqrt(_LEVEL_WEIGHT * shares))
    if len(graph) == 1:
        return priors.Prior(level)
    smooth = priors.unitless(priors.smoothness(graph, outside=outside), graph)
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
        span, jacobian: P and C, with J = P C. On a large protocol they are `truncated`.
        prior_factor: L.
    """

    valid: Array
    data: Array
    columns: Array
    span: Array
    jacobian: Array
    basis: _Basis
    prior_factor: Triangular
    fit: Fit

    @property
    def amplitude(self) -> float:
        """The image's a."""
        return float(self.fit.signal.weights[0])

    @property
    def image_shares(self) -> Array:
        """Along each basis vector, the image's share a λ / (a λ + b) of the variance."""
        rank = len(self.basis.variances)
        return self.amplitude * self.basis.variances / self.fit.signal.variances[:rank]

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
    def amounts(self) -> Array:
        """The most likely c_f, one after the other."""
        return self.fit.coefficients[len(self.basis.variances) :]

    def evidence(self, applied: Array) -> float:
        """Return the log evidence if the model already holds this much of the c_f."""
        if not applied.any():
            return self.fit.evidence
        data = self.data + self.columns[:, len(self.basis.variances) :] @ applied
        return fit_variances(
            data, self.columns, self.fit.signal, self.fit.noise, _FIRST_ROUNDS
        ).evidence

    def image(self) -> Array:
        """Return the most likely image, S⁻¹ Cᵀ Tᵀ Q (a c / (a λ + b)), for the coefficients c."""
        basis, fit, rank = self.basis, self.fit, len(self.basis.variances)
        scaled = self.amplitude * fit.coefficients[:rank] / fit.signal.variances[:rank]
        by_row = basis.to_orthonormal.T @ (basis.rotation @ scaled)
        return self.prior_factor.backward(basis.whitened_jacobian @ by_row)

    def sensitivities(self) -> Array:
        """Return the norm of each unknown's column of J, in units of the noise."""
        return np.linalg.norm(product(self.basis.to_orthonormal, self.jacobian), axis=0)

    def whitener(self) -> Whitener:
        """Return the whitener of Γ = N + b B Bᵀ + Σ_f v_f F_f F_fᵀ: all but the image."""
        variances = self.fit.signal.variances[: self.columns.shape[1]].copy()
        rank = len(self.image_shares)
        variances[:rank] *= np.maximum(1 - self.image_shares, 0)
        deviations = np.full(len(self.valid), np.inf)
        deviations[self.valid] = self.fit.noise.deviations
        kept = slice(rank if variances[:rank].max() < _NEGLIGIBLE else 0, len(variances))
        normal = self.fit.normal[kept, kept]
        return Whitener(deviations, self.columns[:, kept], np.sqrt(variances[kept]), normal)


class Evidence:
    """The parts of the error model that stay the same from one step to the next.

    Args:
        start: A fit to these readings or some of them, whose noise and strength to start from.
    """

    def __init__(self, observation: Observation, start: Linearised | None = None) -> None:
        self.observation, self.start = observation, start
        self.problem = observation.problem(smooth_prior(observation.unknowns))
        self.valid, operator = ~np.isnan(self.problem.readings), self.problem.prior.operator
        self.prior_factor: Triangular = NormalSolver().triangular(operator.T @ operator)
        rows, span = self.problem._compression.distinct
        span = span[self.valid]
        # Missing readings may leave some rows of a large Jacobian without a use.
        used = np.unique(span.nonzero()[1]) if sparse.issparse(span) else slice(None)
        self.rows: Array = (np.arange(span.shape[1]) if rows is None else rows)[used]
        self.span: Matrix = span[:, used]  # P, with J = P C on the readings that are not missing
        self._has_more_readings = start is not None and start.valid.sum() < self.valid.sum()
        self._latest_modes: tuple[Array, ErrorModes] | None = None

    def update(
        self, point: Point, previous: Linearised | None
    ) -> tuple[Point, Fields, ErrorModes, Linearised]:
        """Fit the variances to the problem linearised at a point, starting from previous ones.

        Returns:
            The point without weights and with the readings that its model must predict, and what
            was found there.
        """
        observation, fields = self.observation, self.observation.fields(point)
        readings = observation.instrument.ideal(observation.readings, fields)
        point, known = point.under(self.problem.replace(readings=readings)), previous or self.start
        noise = self._noise(fields, previous)
        amplitude = _FIRST_IMAGE if known is None else known.amplitude
        span, jacobian, root = self._factors(point, fields, noise, amplitude)
        # The eigenvalue problem takes one thread, so the modes are computed beside it.
        basis, modes = together(
            lambda: self._diagonalise(span, jacobian, root),
            lambda: self._modes(fields),
        )
        shared = modes.columns if self.valid.all() else modes.columns[self.valid]
        data = span @ (jacobian @ point.unknowns) - point.residual[self.valid]
        # The variances are a λ + b along the basis, and v_f within each group of a nuisance.
        shapes = np.column_stack([basis.variances, np.ones(len(basis.variances))])
        body = Templates(shapes, np.array([amplitude, _FIRST_MODEL_ERROR]))
        signal, rounds = body.beside(modes.variances), _FIRST_ROUNDS
        if known is not None and (previous is not None or self._has_more_readings):
            signal = replace(signal, weights=known.fit.signal.weights)
            rounds = 1 if noise.settled else _LATER_ROUNDS
        columns = np.hstack([basis.vectors, shared])
        basis = basis._replace(vectors=columns[:, : len(shapes)])  # so that they are held once
        fit = fit_variances(data, columns, signal, noise, rounds)
        linear = Linearised(
            self.valid, data, columns, span, jacobian, basis, self.prior_factor, fit
        )
        return point, fields, modes, linear

    def _modes(self, fields: Fields) -> ErrorModes:
        """Return the error modes, anew only if the image has changed the readings much since."""
        predicted, latest = fields.prediction, self._latest_modes
        if latest is None or np.abs(predicted - latest[0]).sum() > _STALE * np.abs(predicted).sum():
            modes = ErrorModes.of(self.observation.nuisances, self.observation.instrument, fields)
            latest = self._latest_modes = predicted, modes
        return latest[1]

    def _factors(
        self, point: Point, fields: Fields, noise: NoiseVariances, amplitude: float
    ) -> tuple[Array, Array, PivotedRoot]:
        """Return P, C and T. The work goes with the cube of their rank, so a large one is cut.

        Pᵀ N⁻¹ P = Tᵀ T, so P T⁺ is orthonormal. Missing readings lower its rank.
        """
        jacobian, deviations = point._reduced.formed(self.rows), np.sqrt(noise.templates.variances)
        # A large protocol's sample has just `LARGEST_EXACT_RANK` rows, and is cut like the whole.
        if self.problem.model.redundancy is not None and len(self.rows) < LARGEST_EXACT_RANK:
            span = self.span.toarray() if sparse.issparse(self.span) else self.span
            return span, jacobian, PivotedRoot.of(gram(span, 1 / deviations), 1e-12)
        # A faint image must not narrow the basis so far that it cannot grow again.
        amplitude, rough = max(_FIRST_IMAGE, amplitude), rough_changes(fields, self.rows)
        span, cut = truncated(self.span, jacobian, deviations, self.prior_factor, amplitude, rough)
        return span, cut, PivotedRoot(np.eye(len(cut)), np.arange(len(cut)))

    def _noise(self, fields: Fields, previous: Linearised | None) -> NoiseVariances:
        """Return the noise of this prediction, with the weights and the outliers found so far."""
        protocol, known = self.observation.instrument.model.protocol, self.observation.model_noise
        templates = noise_templates(protocol, fields.prediction, self.valid, known)
        if previous is not None:
            before = previous.fit.next_noise()
        elif self.start is not None:
            before = replace(self.start.fit.noise, settled=False)
            if self._has_more_readings:  # the outliers are found anew
                before = NoiseVariances(before.templates)
        else:
            return NoiseVariances(templates)
        return replace(before, templates=replace(templates, weights=before.templates.weights))

    def _diagonalise(self, span: Array, jacobian: Array, root: PivotedRoot) -> _Basis:
        """Return the basis that is orthonormal for the noise and diagonal for the image."""
        # In the basis P T⁺ the image's covariance is T C S⁻¹ Cᵀ Tᵀ = Q diag(λ) Qᵀ.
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
