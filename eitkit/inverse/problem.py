"""An inverse problem, and its value and derivatives at one point."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.compression import Compression, gram_root, weigh, weigh_transposed
from eitkit.inverse.maps import Identity, Map
from eitkit.inverse.model import Evaluation, ForwardModel, LinearModel, rank_of
from eitkit.inverse.priors import Prior
from eitkit.inverse.priors.penalties import Absolute, Penalty, Square
from eitkit.inverse.priors.term import Term
from eitkit.inverse.readings import checked_readings
from eitkit.linalg.dense import as_operator
from eitkit.linalg.sketching import LARGEST_EXACT_RANK


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A regularised inverse problem, for any forward model and any solver.

    It is to minimise Φ(x) = Σ ρ(W (model(map(x)) − readings)) + α · prior(x) + Σ others(x).

    Attributes:
        model: Any `ForwardModel`.
        readings: NaN marks a missing one.
        prior: The regulariser.
        alpha: Its weight α.
        weights: W: one value, one per reading, or a square matrix or operator that whitens the
            readings' errors.
        map: From the unknowns x to the model's parameters.
        misfit: ρ; t²/2 by default.
        others: Priors that α does not scale, such as barriers.
        bounds: The least and the greatest x, each one value or one per unknown.

    Example:
        >>> import numpy as np
        >>> from eitkit import inverse
        >>> model, ridge = inverse.LinearModel(np.eye(2)), inverse.Prior(np.eye(2))
        >>> problem = inverse.Problem(model, np.array([2.0, 4.0]), ridge, alpha=1.0)
        >>> problem.at(0.0).objective  # (2² + 4²) / 2
        10.0
        >>> inverse.gauss_newton(problem, 0.0).unknowns.round(6)
        array([1., 2.])
    """

    model: ForwardModel
    readings: Array
    prior: Prior
    alpha: float = 1.0
    weights: Any = 1.0
    map: Map = field(default_factory=Identity)
    misfit: Penalty = field(default_factory=Square)
    others: Sequence[Prior] = ()
    bounds: tuple[Any, Any] = (-np.inf, np.inf)

    def __post_init__(self) -> None:
        m = self.model.n_readings
        object.__setattr__(self, "readings", checked_readings(self.readings, m))
        if not 0 <= self.alpha < np.inf:
            raise ValueError(f"alpha must be zero or a positive number, not {self.alpha!r}.")
        if np.shape(self.weights) not in ((), (m,), (m, m)):
            raise ValueError(f"Give one weight, one for each of {m} readings, or a square matrix.")
        if not np.all(np.less(*self.bounds)):
            raise ValueError("Each lower bound must be less than its upper bound.")

    def __repr__(self) -> str:
        return f"Problem({self.misfit} on {len(self.readings):,} readings, {self.prior})"

    def replace(self, **changes: Any) -> "Problem":
        """Return the problem with some attributes changed."""
        other = replace(self, **changes)
        same_gaps = np.array_equal(np.isnan(other.readings), np.isnan(self.readings))
        same_span = other.model is self.model or other.model.redundancy is self.model.redundancy
        if same_gaps and same_span and other.weights is self.weights:
            _share(self, other, "_compression")
        return other

    def smoothed(self, beta: float = 1e-2) -> "Problem":
        """Return the problem with √(t² + β) in place of each |t|, for solvers that need a gradient.

        The default suits `pose`, where it rounds off a tenth of a standard deviation of a reading
        or of a typical slope of the image.
        """

        def smooth(penalty: Penalty) -> Penalty:
            kinked = isinstance(penalty, Absolute) and not np.any(penalty.beta)
            return Absolute(beta) if kinked else penalty

        prior, *others = (prior.replace(penalty=smooth(prior.penalty)) for prior in self.priors)
        return self.replace(misfit=smooth(self.misfit), prior=prior, others=others)

    def at(self, unknowns: ArrayLike) -> "Point":
        """Return the `Point` at one value for all unknowns or one each, clipped to the bounds."""
        if np.shape(unknowns) not in ((), (self.prior.size,)):
            raise ValueError(f"Give one value, or one for each of {self.prior.size} unknowns.")
        return Point(self, np.clip(np.full(self.prior.size, unknowns, float), *self.bounds))

    @property
    def priors(self) -> list[Prior]:
        """The list of `prior` and then the `others`."""
        return [self.prior, *self.others]

    @property
    def n_valid(self) -> int:
        """The number of readings that are not missing."""
        return int(np.count_nonzero(~np.isnan(self.readings)))

    @property
    def mix(self) -> Matrix:
        """The (n_readings, k) matrix M with W J = M @ `Point.reduced_jacobian`."""
        return self._compression.mix

    def weigh(self, values: Array) -> Array:
        """Return W times a vector or matrix, with zeros in the rows of missing readings."""
        return weigh(self.weights, np.isnan(self.readings), values)

    def weigh_transposed(self, values: Array) -> Array:
        """Apply the adjoint of `weigh`."""
        return weigh_transposed(self.weights, np.isnan(self.readings), values)

    def compression(self, curvatures: Array | None = None) -> Matrix:
        """Return R with (W J)ᵀ diag(curvatures) W J = (R C)ᵀ R C; C is the reduced Jacobian."""
        if curvatures is None or np.all(curvatures == 1):
            return self._compression.root
        return gram_root(self.mix * np.sqrt(curvatures)[:, None])

    @lazy
    def _compression(self) -> Compression:
        return Compression(self.model, self.weights, np.isnan(self.readings))


@dataclass(frozen=True, eq=False, repr=False)
class Point:
    """A problem at given unknowns. Everything is computed when it is first asked for.

    Attributes:
        dense: Whether `jacobian` and `gradient` multiply by `reduced_jacobian`. Otherwise they
            use the model's J v and Jᵀ w, and no Jacobian is formed.
    """

    problem: Problem
    unknowns: Array
    dense: bool = False

    @property
    def parameters(self) -> Array:
        """The model's parameters, map(x)."""
        return self._solution.parameters

    @property
    def evaluation(self) -> Evaluation:
        """The result of the model's `evaluate` at the parameters."""
        return self._solution.evaluation

    @lazy
    def residual(self) -> Array:
        """The (n_readings,) W (prediction − readings); zero at missing readings."""
        return self.problem.weigh(self.evaluation.prediction - self.problem.readings)

    @lazy
    def compressed_residual(self) -> Array:
        """The part of the residual that the unknowns can change, in the rows of `compression`."""
        if self.problem.model.redundancy is None:
            return self.residual
        return self.problem._compression.compressed(self.residual)

    @lazy
    def terms(self) -> list[Term]:
        """The misfit, α times the prior, and the others."""
        problem, x = self.problem, self.unknowns
        misfit = Term(problem.misfit, 1.0 - np.isnan(problem.readings), self.residual[:, None])
        return [misfit, problem.prior.term(x, problem.alpha), *(p.term(x) for p in problem.others)]

    @lazy
    def objective(self) -> float:
        """The objective Φ; infinite where the model cannot be evaluated."""
        if not self.problem.model.admits(self.parameters):
            return np.inf
        try:
            with np.errstate(all="ignore"):  # a line search may try a step that is far too long
                if not np.isfinite(self.evaluation.prediction).all():
                    return np.inf
                total = sum(term.value for term in self.terms)
                return np.inf if np.isnan(total) else total
        except np.linalg.LinAlgError:
            return np.inf

    @lazy
    def gradient(self) -> Array:
        """The (n_unknowns,) gradient ∇Φ."""
        return self.pull_back([term.gradient for term in self.terms])

    @property
    def reduced_jacobian(self) -> Array:
        """The independent rows of ∂prediction/∂x; all rows of W J if none are redundant."""
        return self._reduced.matrix

    @property
    def unweighted_jacobian(self) -> Array:
        """The independent rows of ∂prediction/∂x; all its rows if none are redundant."""
        return self._reduced.unweighted

    @property
    def core(self) -> Array:
        """Another name for `reduced_jacobian`, which older programs use."""
        return self.reduced_jacobian

    @property
    def is_large(self) -> bool:
        """Whether the reduced Jacobian has so many rows and columns that solvers truncate it."""
        return min(rank_of(self.problem.model), len(self.unknowns)) > LARGEST_EXACT_RANK

    @property
    def jacobian(self) -> LinearOperator:
        """∂residual/∂x, as an (n_readings, n_unknowns) operator."""
        problem = self.problem
        if self.dense and self.is_large:
            return problem._compression.spanned() @ as_operator(self.unweighted_jacobian)

        def forward(v: Array) -> Array:
            if self.dense:
                return problem.mix @ (self.reduced_jacobian @ v.ravel())
            return problem.weigh(self.evaluation.jvp(self._solution.chain @ v.ravel()))

        def adjoint(w: Array) -> Array:
            if self.dense:
                return (problem.mix.T @ w.ravel()) @ self.reduced_jacobian
            pulled = self.evaluation.vjp(problem.weigh_transposed(w.ravel()))
            return (self._solution.chain.T @ pulled).real  # the parameters may be complex

        shape = (len(problem.readings), len(self.unknowns))
        return LinearOperator(shape, forward, adjoint, dtype=float)

    def push_forward(self, step: Array) -> list[Array]:
        """Return how each term's rows change with a step, to first order."""
        changes = [self.jacobian @ step, *(p.operator @ step for p in self.problem.priors)]
        return [c.reshape(t.rows.shape) for c, t in zip(changes, self.terms, strict=True)]

    def pull_back(self, vectors: Sequence[Array]) -> Array:
        """Apply the adjoint of `push_forward` to one flattened vector per term."""
        pairs = zip(self.problem.priors, vectors[1:], strict=True)
        return self.jacobian.rmatvec(vectors[0]) + sum(p.operator.T @ v for p, v in pairs)

    def with_dense_jacobian(self) -> "Point":
        """Return this point with `dense` set, which is faster if the Jacobian is formed anyway."""
        other = Point(self.problem, self.unknowns, dense=True)
        _share(self, other, "_solution", "_reduced")
        return other

    def under(self, problem: Problem) -> "Point":
        """Return the same unknowns in another problem, sharing the work that still holds."""
        other, own = Point(problem, self.unknowns, self.dense), self.problem
        if problem.model is own.model and problem.map is own.map:
            _share(self, other, "_solution")
            if problem._compression is own._compression or problem.model.redundancy is not None:
                _share(self, other, "_reduced")
        return other

    def linearised(self, core: Array | None = None) -> "Point":
        """Return this point in the problem whose model is the tangent here.

        Args:
            core: A reduced Jacobian to use in place of this point's.
        """
        problem, matrix = self.problem, self.reduced_jacobian if core is None else core
        redundancy = problem.model.redundancy
        model = LinearModel(matrix, redundancy and (redundancy[0], problem.mix))
        readings = model.evaluate(self.unknowns).prediction - self.residual
        readings[np.isnan(problem.readings)] = np.nan
        tangent = problem.replace(model=model, readings=readings, weights=1.0, map=Identity())
        if redundancy is not None:  # the weights have moved into the model's own redundancy
            _share(problem, tangent, "_compression")
        return Point(tangent, self.unknowns, dense=True)

    @lazy
    def _solution(self) -> "_Solution":
        return _Solution(self.problem.model, self.problem.map, self.unknowns)

    @lazy
    def _reduced(self) -> "_ReducedJacobian":
        return _ReducedJacobian(self._solution, self.problem)


@dataclass(frozen=True, eq=False)
class _Solution:
    """The work at a point that depends only on the model and the map."""

    model: ForwardModel
    map: Map
    unknowns: Array

    @lazy
    def parameters(self) -> Array:
        return self.map(self.unknowns)

    @lazy
    def evaluation(self) -> Evaluation:
        return self.model.evaluate(self.parameters)

    @lazy
    def chain(self) -> Matrix:
        """∂parameters/∂unknowns."""
        return self.map.derivative(self.unknowns)


@dataclass(frozen=True, eq=False)
class _ReducedJacobian:
    """The reduced Jacobian at a point. It depends on the weights only if no row is redundant."""

    solution: _Solution
    problem: Problem

    @lazy
    def matrix(self) -> Array:
        if self.solution.model.redundancy is None:
            return self.problem.weigh(self.formed(None))
        return self.unweighted

    @lazy
    def unweighted(self) -> Array:
        return self.formed(self.problem._compression.distinct[0])

    def formed(self, rows: Array | None) -> Array:
        """Return these rows of the unweighted Jacobian, and do not keep them."""
        solution = self.solution
        chain = None if isinstance(solution.map, Identity) else solution.chain
        if rows is None:
            return solution.evaluation.jacobian(chain)
        return solution.evaluation.jacobian(chain, rows)


def _share(source: object, target: object, *names: str) -> None:
    """Give `target` the source's values of some cached properties.

    They hold objects that compute on demand, so it does not matter which of the two asks first.
    """
    for name in names:
        object.__setattr__(target, name, getattr(source, name))
