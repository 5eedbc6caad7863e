"""An inverse problem, and its value and derivatives at one point."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import LinearOperator

from eitkit.arrays import Array, Matrix
from eitkit.inverse.maps import Identity, Map
from eitkit.inverse.model import Evaluation, ForwardModel, LinearModel
from eitkit.inverse.penalties import Penalty, Square
from eitkit.inverse.priors import Prior
from eitkit.inverse.term import Term
from eitkit.linalg.threads import gram

_SHARED = ("mix", "_root", "_unroot")  # these depend only on the model, readings and weights


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Minimise Φ(x) = Σ ρ(W (model(map(x)) − readings)) + α · prior(x) + Σ others(x).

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
        vars(self)["readings"] = checked_readings(self.readings, m)
        if not 0 <= self.alpha < np.inf:
            raise ValueError(f"alpha must be zero or a positive number, not {self.alpha!r}.")
        if np.shape(self.weights) not in ((), (m,), (m, m)):
            raise ValueError(f"Give one weight, one for each of {m} readings, or a square matrix.")
        if not np.all(np.less(*self.bounds)):
            raise ValueError("Each lower bound must be less than its upper bound.")

    def __repr__(self) -> str:
        return f"Problem({self.misfit} on {len(self.readings):,} readings, {self.prior})"

    def replace(self, **changes: Any) -> "Problem":
        """The problem with some attributes changed."""
        other = replace(self, **changes)
        if not changes.keys() & {"model", "readings", "weights"}:
            vars(other).update({k: v for k, v in vars(self).items() if k in _SHARED})
        return other

    def at(self, unknowns: ArrayLike) -> "Point":
        """The problem at one value for all unknowns, or one each, moved inside the bounds."""
        if np.shape(unknowns) not in ((), (self.prior.size,)):
            raise ValueError(f"Give one value, or one for each of {self.prior.size} unknowns.")
        return Point(self, np.clip(np.full(self.prior.size, unknowns, float), *self.bounds))

    @property
    def priors(self) -> list[Prior]:
        """`prior`, then `others`."""
        return [self.prior, *self.others]

    @property
    def n_valid(self) -> int:
        """The number of readings that are not missing."""
        return int(np.count_nonzero(~np.isnan(self.readings)))

    def weigh(self, values: Array) -> Array:
        """W times a vector or matrix, without the rows of missing readings."""
        return self._weigh(values, self.weights)

    def weigh_transposed(self, values: Array) -> Array:
        """The adjoint of `weigh`."""
        return self._weigh(values, self.weights.T if np.ndim(self.weights) == 2 else self.weights)

    def compression(self, curvatures: Array | None = None) -> Matrix:
        """R with (W J)ᵀ diag(curvatures) W J = (R C)ᵀ R C, where C is `Point.core`."""
        if curvatures is None or np.all(curvatures == 1):
            return self._root
        return _root(self.mix * np.sqrt(curvatures)[:, None])

    def _weigh(self, values: Array, weights: Any) -> Array:
        missing = np.isnan(self.readings)
        values = np.where(missing, 0, values.T).T
        values = weights @ values if np.ndim(weights) == 2 else (weights * values.T).T
        return np.where(missing, 0, values.T).T

    @cached_property
    def mix(self) -> Matrix:
        """The matrix with W J = mix @ `Point.core`."""
        if self.model.redundancy is None:
            return sparse.eye_array(len(self.readings), format="csr")
        return self.weigh(self.model.redundancy[1])

    @cached_property
    def _root(self) -> Matrix:
        return _root(self.mix)

    @cached_property
    def _unroot(self) -> Array:
        """The left inverse of the root's transpose; normal equations would lose all digits."""
        orthonormal, upper = np.linalg.qr(self._root.T)
        return solve_triangular(upper, orthonormal.T)


@dataclass(frozen=True, eq=False, repr=False)
class Point:
    """A problem at given unknowns. Everything is computed when it is first asked for."""

    problem: Problem
    unknowns: Array

    @cached_property
    def parameters(self) -> Array:
        """What the model sees."""
        return self.problem.map(self.unknowns)

    @cached_property
    def evaluation(self) -> Evaluation:
        """The model's solution."""
        return self.problem.model.evaluate(self.parameters)

    @cached_property
    def residual(self) -> Array:
        """W (prediction − readings), zero at missing readings."""
        return self.problem.weigh(self.evaluation.prediction - self.problem.readings)

    @cached_property
    def compressed_residual(self) -> Array:
        """The part of the residual that the unknowns can change, in the rows of `compression`."""
        if self.problem.model.redundancy is None:
            return self.residual
        return self.problem._unroot @ (self.problem.mix.T @ self.residual)

    @cached_property
    def terms(self) -> list[Term]:
        """The misfit, α times the prior, and the others."""
        problem, x = self.problem, self.unknowns
        misfit = Term(problem.misfit, 1.0 - np.isnan(problem.readings), self.residual[:, None])
        return [misfit, problem.prior.term(x, problem.alpha), *(p.term(x) for p in problem.others)]

    @cached_property
    def objective(self) -> float:
        """Φ; infinite where the model cannot be evaluated."""
        if "evaluation" not in vars(self) and not self.problem.model.admits(self.parameters):
            return np.inf
        try:
            return sum(term.value for term in self.terms)
        except np.linalg.LinAlgError:
            return np.inf

    @cached_property
    def gradient(self) -> Array:
        """∇Φ."""
        return self.pull_back([term.gradient for term in self.terms])

    @cached_property
    def core(self) -> Array:
        """The independent rows of ∂prediction/∂x, or all rows of W J if none are redundant."""
        redundancy = self.problem.model.redundancy
        chain = None if isinstance(self.problem.map, Identity) else self._chain
        if redundancy is None:
            return self.problem.weigh(self.evaluation.jacobian(chain))
        return self.evaluation.jacobian(chain, redundancy[0])

    @property
    def jacobian(self) -> LinearOperator:
        """∂residual/∂x: from `core` once that has been asked for, and matrix-free until then."""
        problem, redundancy = self.problem, self.problem.model.redundancy

        def forward(v: Array) -> Array:
            if "core" not in vars(self):
                return problem.weigh(self.evaluation.jvp(self._chain @ v.ravel()))
            if redundancy is None or "mix" in vars(problem):
                return problem.mix @ (self.core @ v.ravel())
            return problem.weigh(redundancy[1] @ (self.core @ v.ravel()))

        def adjoint(w: Array) -> Array:
            if "core" not in vars(self):
                return self._chain.T @ self.evaluation.vjp(problem.weigh_transposed(w.ravel()))
            if redundancy is None or "mix" in vars(problem):
                return (problem.mix.T @ w.ravel()) @ self.core
            return problem.weigh_transposed(w.ravel()) @ redundancy[1] @ self.core

        shape = (len(problem.readings), len(self.unknowns))
        return LinearOperator(shape, forward, adjoint, dtype=float)

    def push_forward(self, step: Array) -> list[Array]:
        """How each term's rows change with a step, to first order."""
        changes = [self.jacobian @ step, *(p.operator @ step for p in self.problem.priors)]
        return [c.reshape(t.rows.shape) for c, t in zip(changes, self.terms, strict=True)]

    def pull_back(self, vectors: Sequence[Array]) -> Array:
        """The adjoint of `push_forward`, for flattened vectors."""
        pairs = zip(self.problem.priors, vectors[1:], strict=True)
        return self.jacobian.rmatvec(vectors[0]) + sum(p.operator.T @ v for p, v in pairs)

    def under(self, problem: Problem) -> "Point":
        """The same unknowns in another problem, with all the work that still holds."""
        other, own = Point(problem, self.unknowns), self.problem
        if problem.model is own.model and problem.map is own.map:
            kept = ["parameters", "evaluation", "_chain"]
            if problem.model.redundancy is not None or problem.mix is own.mix:
                kept.append("core")
            vars(other).update({k: v for k, v in vars(self).items() if k in kept})
        return other

    def linearised(self, core: Array | None = None) -> "Point":
        """This point in the problem whose model is the tangent here, or has the given `core`."""
        problem, core = self.problem, self.core if core is None else core
        redundancy = problem.model.redundancy
        model = LinearModel(core, redundancy and (redundancy[0], problem.mix))
        readings = model.evaluate(self.unknowns).prediction - self.residual
        readings[np.isnan(problem.readings)] = np.nan
        tangent = problem.replace(model=model, readings=readings, weights=1.0, map=Identity())
        vars(tangent).update(mix=problem.mix, _root=problem._root)
        point = Point(tangent, self.unknowns)
        vars(point)["core"] = core
        return point

    @cached_property
    def _chain(self) -> Matrix:
        return self.problem.map.derivative(self.unknowns)


def checked_readings(values: ArrayLike, count: int, name: str = "readings") -> Array:
    """`count` real numbers, NaN where one is missing."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise ValueError(
            f'{name} are complex. Pass their real part, or use method="linear" with a reference.'
        )
    if array.dtype.kind not in "iuf" or array.shape != (count,):
        raise ValueError(
            f"The model has {count} readings, so {name} must be a vector of that many numbers, "
            f"not {array.dtype.name} of shape {array.shape}. Check that the protocol is the one "
            "that was measured."
        )
    if (bad := np.flatnonzero(np.isinf(array))).size:
        raise ValueError(f"Number {bad[0]} of the {name} is infinite. Mark a missing one with NaN.")
    if np.isnan(array).all():
        raise ValueError(f"All {name} are missing (NaN), so there is nothing to reconstruct from.")
    return array.astype(float)


def _root(mix: Matrix) -> Matrix:
    """A matrix with independent rows and the same Gram matrix."""
    if sparse.issparse(mix):
        return sparse.csr_array(mix)
    square = gram(mix)
    # A column that only missing readings use holds round-off, which must not be scaled up.
    scale = np.sqrt(np.maximum(square.diagonal(), 1e-14 * square.diagonal().max()))
    upper, pivots, rank, _ = lapack.dpstrf(square / scale / scale[:, None], tol=1e-14)
    return np.triu(upper[:rank])[:, np.argsort(pivots)] * scale
