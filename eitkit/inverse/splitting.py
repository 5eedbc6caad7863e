"""Primal–dual proximal splitting with two dual blocks: Algorithm 3.1 of Jauhiainen et al.

It minimises G(x) + F₁(K₁ x) + F₂(K₂ x). F₁ is the misfit and F₂ the prior; G holds the bounds,
the barriers and the proximal term.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eitkit.arrays import Array
from eitkit.inverse.descent import operator_norm
from eitkit.inverse.penalties import Absolute, Barrier, Square
from eitkit.inverse.priors import Prior
from eitkit.inverse.problem import Point, Problem
from eitkit.linalg.threads import kernel

Duals = tuple[Array, Array]


@dataclass(frozen=True)
class Splitting:
    """The inner solver of the RIPGN paper; the defaults are its settings, for SI units.

    Attributes:
        iterations: Always this many.
        step: The primal step length t.
        balanced: Dual step lengths (1 − δ) / (2 t ‖K_j‖²); else both (1 − δ) / (t ‖K‖²).
        margin: δ.
    """

    iterations: int = 6000
    step: float = 1e-6
    balanced: bool = True
    margin: float = 0.01

    def solve(
        self, tangent: Point, proximal: float = 0.0, duals: Duals | None = None
    ) -> tuple[Array, Duals]:
        """Minimise a linearised problem plus proximal/2 · |x − x₀|², from its point x₀."""
        problem, x = tangent.problem, tangent.unknowns.copy()
        if problem.misfit not in (Square(), Absolute()):
            raise ValueError("Splitting takes the misfit Square() or Absolute(), with no beta.")
        first = np.ascontiguousarray((problem.mix @ tangent.core).T)
        second, offsets, group = _prior_block(problem.prior)
        if self.balanced:
            norms = np.sqrt(2) * np.array([operator_norm(first.T), operator_norm(second)])
        else:
            norms = np.full(2, operator_norm(sparse.vstack([sparse.csr_array(first.T), second])))
        s1, s2 = (1 - self.margin) / (self.step * norms**2)
        y1, y2 = (np.zeros(first.shape[1]), np.zeros(len(offsets))) if duals is None else duals
        duals = y1.copy(), y2.copy()
        _iterate(
            x,
            _primal_table(problem, tangent.unknowns),
            self.step,
            float(proximal),
            first,
            (second.indptr, second.indices, second.data),
            (duals[0], np.nan_to_num(problem.readings), s1, 1.0, 1, problem.misfit != Square()),
            (duals[1], offsets, s2, float(problem.alpha), group, problem.prior.penalty != Square()),
            self.iterations,
        )
        return x, duals


def _prior_block(prior: Prior) -> tuple[sparse.csr_array, Array, int]:
    """K₂, c and the group size, for a prior ½ |K₂ x − c|² or Σ |K₂ x − c|."""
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
    """A row per unknown, as `primal_prox` takes it."""
    table = np.zeros((len(anchor), 7))
    table[:, 0], table[:, 1], table[:, 2] = anchor, *problem.bounds
    for other in problem.others:
        if other.penalty != Barrier():
            raise ValueError("Besides its prior, Splitting takes only `priors.barrier`.")
        column = 3 if other.operator[0, 0] > 0 else 5
        table[:, column], table[:, column + 1] = other.mean, other.weights
    return table


@kernel
def primal_prox(value: float, row: Array, step: float, proximal: float) -> float:
    """The proximal map of step · G for one unknown.

    The row holds the anchor x₀, the two bounds, and limit and strength² of each barrier.
    """
    stiffness = 1 / step + proximal
    free = (value / step + proximal * row[0]) / stiffness
    if free < row[3] and row[4] > 0:
        free = (stiffness * free + row[4] * row[3]) / (stiffness + row[4])
    elif free > row[5] and row[6] > 0:
        free = (stiffness * free + row[6] * row[5]) / (stiffness + row[6])
    return min(max(free, row[1]), row[2])


@kernel
def dual_step(
    applied: Array, y: Array, offsets: Array, step: float, weight: float, group: int, absolute: bool
) -> None:
    """y ← prox of step · F* at y + step · applied, for F = weight · (Σ |· − c| or ½ |· − c|²)."""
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
    table: Array,
    step: float,
    proximal: float,
    first: Array,
    second: tuple[Array, Array, Array],
    misfit: tuple[Array, Array, float, float, int, bool],
    prior: tuple[Array, Array, float, float, int, bool],
    iterations: int,
) -> None:
    """Each column of K₁ is read once per iteration, for both K₁ᵀ y₁ and K₁ x̄."""
    starts, columns, values = second
    y1, y2 = misfit[0], prior[0]
    applied1, applied2 = np.empty_like(y1), np.empty_like(y2)
    pull, ahead = np.empty_like(x), np.empty_like(x)
    # Rows that run from column 0 without a gap, as a Gaussian kernel's do, can be vectorised.
    dense = True
    for i in range(len(y2)):
        for entry in range(starts[i], starts[i + 1]):
            dense = dense and columns[entry] == entry - starts[i]
    for _ in range(iterations):
        pull.fill(0)
        applied1.fill(0)
        for i in range(len(y2)):
            if dense:
                _add_multiple(pull, values[starts[i] : starts[i + 1]], y2[i])
                continue
            for entry in range(starts[i], starts[i + 1]):
                pull[np.uint64(columns[entry])] += values[entry] * y2[i]
        for j in range(len(x)):
            total = pull[j]
            for i in range(len(y1)):
                total += first[j, i] * y1[i]
            moved = primal_prox(x[j] - step * total, table[j], step, proximal)
            extrapolated = ahead[j] = 2 * moved - x[j]
            x[j] = moved
            for i in range(len(y1)):
                applied1[i] += first[j, i] * extrapolated
        for i in range(len(y2)):
            if dense:
                applied2[i] = _leading_product(values[starts[i] : starts[i + 1]], ahead)
                continue
            total = 0.0
            for entry in range(starts[i], starts[i + 1]):
                total += values[entry] * ahead[np.uint64(columns[entry])]
            applied2[i] = total
        dual_step(applied1, *misfit)
        dual_step(applied2, *prior)


@kernel
def _add_multiple(out: Array, row: Array, factor: float) -> None:
    for j in range(len(row)):
        out[j] += factor * row[j]


@kernel
def _leading_product(row: Array, vector: Array) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j] * vector[j]
    return total
