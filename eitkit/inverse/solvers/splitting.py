"""Primal–dual proximal splitting with two dual blocks: Algorithm 3.1 of Jauhiainen et al.

It minimises G(x) + F₁(K₁ x) + F₂(K₂ x). F₁ is the misfit and F₂ the prior; G holds the bounds,
the barriers and the proximal term.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array
from eitkit.inverse.priors import Prior
from eitkit.inverse.priors.penalties import Absolute, Barrier, Square
from eitkit.inverse.problem import Point, Problem
from eitkit.linalg.compiling import kernel, subroutine
from eitkit.linalg.norms import operator_norm

Duals = tuple[Array, Array]


@dataclass(frozen=True)
class Splitting:
    """The inner solver of the RIPGN paper; the defaults are its settings, for SI units.

    Attributes:
        iterations: Always this many.
        step: The primal step length t.
        balanced: Dual step lengths (1 − δ) / (2 t ‖K_j‖²); else both (1 − δ) / (t ‖K‖²).
        margin: δ.
        accelerated: Let t grow and the dual steps shrink, as the paper proposes for an L2 misfit.
            That is Valkonen, "Block-proximal methods with spatially adapted acceleration".
    """

    iterations: int = 6000
    step: float = 1e-6
    balanced: bool = True
    margin: float = 0.01
    accelerated: bool = False

    def dual_steps(self, tangent: Point) -> tuple[float, float]:
        """Return the step lengths s₁ and s₂ of equation (3.3) for a linearised problem."""
        first = tangent.problem.mix @ tangent.reduced_jacobian
        second = _prior_block(tangent.problem.prior)[0]
        if self.balanced:
            norms = np.sqrt(2) * np.array([operator_norm(first), operator_norm(second)])
        else:
            norms = np.full(2, operator_norm(sparse.vstack([sparse.csr_array(first), second])))
        s1, s2 = (1 - self.margin) / (self.step * norms**2)
        return float(s1), float(s2)

    def solve(
        self,
        tangent: Point,
        proximal: float = 0.0,
        duals: Duals | None = None,
        dual_steps: tuple[float, float] | None = None,
    ) -> tuple[Array, Duals]:
        """Minimise a linearised problem plus proximal/2 · |x − x₀|², from its point x₀.

        Args:
            duals: y₁ and y₂ to start from; by default zeros.
            dual_steps: s₁ and s₂, if they are known from a problem like this one.
        """
        problem, x = tangent.problem, tangent.unknowns.copy()
        if problem.misfit not in (Square(), Absolute()):
            raise ValueError("Splitting takes the misfit Square() or Absolute(), with no beta.")
        if self.accelerated and problem.misfit != Square():
            raise ValueError("Only an L2 misfit can be accelerated. Leave `accelerated` off.")
        first = problem.mix @ tangent.reduced_jacobian
        second, offsets, group = _prior_block(problem.prior)
        s1, s2 = dual_steps or self.dual_steps(tangent)

        # K = [K₂; K₁] goes to the kernel as sparse rows followed by dense ones.
        if sparse.issparse(problem.prior.operator):
            upper, dense = second, first
        else:
            upper, dense = second[:0], np.vstack([second.toarray(), first])
        y = np.zeros(len(offsets) + len(first)) if duals is None else np.concatenate(duals[::-1])
        _iterate(
            x,
            y,
            _primal_table(problem, tangent.unknowns),
            _schedule(self.iterations, self.step, s1, s2, self.accelerated),
            float(proximal),
            (upper.indptr, upper.indices, upper.data),
            np.ascontiguousarray(dense.T),
            (dense != 0).argmax(axis=0),
            (offsets, float(problem.alpha), group, problem.prior.penalty != Square()),
            (np.nan_to_num(problem.readings), 1.0, 1, problem.misfit != Square()),
            (np.empty_like(y), np.empty_like(x), np.empty_like(x)),
        )
        return x, (y[len(offsets) :], y[: len(offsets)])


def _schedule(count: int, t: float, s1: float, s2: float, accelerated: bool) -> Array:
    """Return for each iteration t, the weight ω of the extrapolation, s₂ and s₁.

    Each dual block has a weight ψ = t / s in the norm that the method lowers. The misfit's
    conjugate is strongly convex, so ψ₁ may grow by 2 t per iteration. The prior's duals are
    bounded, so ψ₂ may grow by a constant. The condition (3.2) then lets t grow with its root.
    """
    if not accelerated:
        return np.tile([t, 1.0, s2, s1], (count, 1))
    second = 1 + 2 * s1 * np.arange(count + 1)  # all three are over their first values
    growth = np.sqrt(second)
    first = 1 + 2 * s1 * (np.cumsum(growth) - growth)
    columns = t * growth[:-1], growth[:-1] / growth[1:], s2 / growth[1:], (s1 * growth / first)[1:]
    return np.column_stack(columns)


def _prior_block(prior: Prior) -> tuple[sparse.csr_array, Array, int]:
    """Return K₂, c and the group size, for a prior ½ |K₂ x − c|² or Σ |K₂ x − c|."""
    operator = sparse.csr_array(prior.operator)
    groups = operator.shape[0] // prior.group
    weights, offsets = np.full(groups, prior.weights), operator @ np.full(prior.size, prior.mean)
    if isinstance(prior.penalty, Square):
        weights = np.sqrt(weights)
    elif not isinstance(prior.penalty, Absolute):
        raise ValueError(
            f"Splitting needs a convex prior, Square or Absolute, not {prior.penalty}."
        )
    elif np.any(prior.penalty.beta):
        # √(|g|² + β) is the length of g with the constant √β appended: K₂ stays linear.
        wider = sparse.kron(sparse.eye_array(groups), np.eye(prior.group + 1, prior.group), "csr")
        wider.eliminate_zeros()
        operator, offsets = wider @ operator, wider @ offsets
        offsets[prior.group :: prior.group + 1] = np.sqrt(prior.penalty.beta)
    scale = np.repeat(weights, len(offsets) // groups)
    return (
        (sparse.diags_array(scale) @ operator).sorted_indices(),
        scale * offsets,
        len(offsets) // groups,
    )


def _primal_table(problem: Problem, anchor: Array) -> Array:
    """Return a row per unknown, as `primal_prox` takes it."""
    table = np.zeros((len(anchor), 7))
    table[:, 0], table[:, 1], table[:, 2] = anchor, *problem.bounds
    for other in problem.others:
        if other.penalty != Barrier():
            raise ValueError("Besides its prior, Splitting takes only `priors.barrier`.")
        column = 3 if other.operator[0, 0] > 0 else 5
        table[:, column], table[:, column + 1] = other.mean, other.weights
    return table


@subroutine
def primal_prox(value: float, row: Array, step: float, proximal: float) -> float:
    """Return the proximal map of step · G for one unknown.

    The row holds the anchor x₀, the two bounds, and limit and strength² of each barrier.
    """
    stiffness = 1 / step + proximal
    free = (value / step + proximal * row[0]) / stiffness
    if free < row[3] and row[4] > 0:
        free = (stiffness * free + row[4] * row[3]) / (stiffness + row[4])
    elif free > row[5] and row[6] > 0:
        free = (stiffness * free + row[6] * row[5]) / (stiffness + row[6])
    return min(max(free, row[1]), row[2])


@subroutine
def dual_step(
    applied: Array, y: Array, offsets: Array, step: float, weight: float, group: int, absolute: bool
) -> None:
    """Set y to the prox of step · F* at y + step · applied.

    F is weight · Σ |· − c|, or weight · ½ |· − c|².
    """
    for first in range(0, len(y), group):
        square = 0.0
        for i in range(first, first + group):
            y[i] += step * (applied[i] - offsets[i])
            square += y[i] ** 2
        scale = (
            weight / max(weight, np.sqrt(square), 1e-300) if absolute else weight / (weight + step)
        )
        for i in range(first, first + group):
            y[i] *= scale


@kernel
def _iterate(
    x: Array,
    y: Array,
    table: Array,
    schedule: Array,
    proximal: float,
    sparse_rows: tuple[Array, Array, Array],
    dense_columns: Array,
    leading_zeros: Array,
    prior: tuple[Array, float, int, bool],
    misfit: tuple[Array, float, int, bool],
    room: tuple[Array, Array, Array],
) -> None:
    """Iterate x and y = (y₂, y₁) in place.

    `prior` and `misfit` hold the offsets and the last three arguments of `dual_step`. Each column
    of K's dense rows is read once per iteration, for both Kᵀ y and K x̄. Its leading zeros are
    skipped, which halves the work for a triangular prior.
    """
    starts, columns, values = sparse_rows
    n_sparse, n_prior = len(starts) - 1, len(prior[0])
    applied, adjoint, extrapolated = room  # K x̄, the sparse rows' Kᵀ y, and x̄
    for k in range(len(schedule)):
        step, omega = schedule[k, 0], schedule[k, 1]
        adjoint.fill(0)
        applied.fill(0)
        for i in range(n_sparse):
            for entry in range(starts[i], starts[i + 1]):
                adjoint[np.uint64(columns[entry])] += values[entry] * y[i]
        for j in range(len(x)):
            column, top = dense_columns[j, leading_zeros[j] :], n_sparse + leading_zeros[j]
            total = adjoint[j] + _dot(column, y[top:])
            moved = primal_prox(x[j] - step * total, table[j], step, proximal)
            extrapolated[j], x[j] = moved + omega * (moved - x[j]), moved
            _add_multiple(applied[top:], column, extrapolated[j])
        for i in range(n_sparse):
            total = 0.0
            for entry in range(starts[i], starts[i + 1]):
                total += values[entry] * extrapolated[np.uint64(columns[entry])]
            applied[i] = total
        for first, last, term, at in ((0, n_prior, prior, 2), (n_prior, len(y), misfit, 3)):
            size, (offsets, weight, group, absolute) = schedule[k, at], term
            dual_step(applied[first:last], y[first:last], offsets, size, weight, group, absolute)


@subroutine
def _add_multiple(out: Array, vector: Array, factor: float) -> None:
    for i in range(len(vector)):
        out[i] += factor * vector[i]


@subroutine
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
