"""Bounds within an interior point method: a logarithmic barrier and its multipliers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.priors import Prior
from eitkit.inverse.priors.penalties import Penalty
from eitkit.inverse.problem import Point


def inside(unknowns: Array, bounds: tuple[Any, Any], share: float = 1e-3) -> Array:
    """Return the unknowns, moved off their bounds by a small share of their typical size."""
    lower, upper = bounds
    margin = np.minimum(share * (np.abs(unknowns).mean() or 1), np.subtract(upper, lower) / 4)
    return np.clip(unknowns, lower + margin, upper - margin)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The barrier −μ Σ log(s) on slacks s = `signs` @ x − `limits`, with multipliers z ≈ μ/s."""

    signs: Matrix
    limits: Array
    values: Array
    mu: float

    @classmethod
    def first(cls, point: Point, share: float = 1.0) -> "Multipliers | None":
        """Return multipliers whose gap is a share of the objective; None without finite bounds."""
        n = len(point.unknowns)
        lower, upper = (np.broadcast_to(bound, n) for bound in point.problem.bounds)
        limits = np.concatenate([lower, -upper])
        if not (finite := np.isfinite(limits)).any():
            return None
        signs = sparse.vstack([sparse.eye_array(n), -sparse.eye_array(n)], format="csr")[finite]
        mu = share * point.objective / finite.sum()
        return cls(signs, limits[finite], mu / (signs @ point.unknowns - limits[finite]), mu)

    @property
    def total(self) -> float:
        """The gap on the central path."""
        return self.mu * len(self.limits)

    def gap(self, unknowns: Array) -> float:
        """Return the complementarity gap Σ z s."""
        return float(self.values @ self._slacks(unknowns))

    def gradient(self, unknowns: Array) -> Array:
        """Return the barrier's gradient."""
        return -self.signs.T @ (self.mu / self._slacks(unknowns))

    def curvature(self, unknowns: Array) -> Array:
        """Return the primal–dual diagonal z / s, which stands in for the barrier's Hessian."""
        return abs(self.signs).T @ (self.values / self._slacks(unknowns))

    def with_barrier(self, point: Point, step: Array, margin: float) -> tuple[Point, float]:
        """Return the point with the barrier in its objective, and the step's feasible share."""
        slacks = self._slacks(point.unknowns)
        relative = sparse.diags_array(1 / slacks) @ self.signs
        barrier = Prior(relative, _Logarithm(), self.mu, mean=point.unknowns)
        problem = point.problem.replace(others=[*point.problem.others, barrier])
        return point.under(problem), margin / max(margin, -(relative @ step).min())

    def stepped(self, unknowns: Array, step: Array, reduce: bool, least: float) -> "Multipliers":
        """Return the multipliers after a Newton step on z s = μ.

        With `reduce`, μ falls too, but not below where the gap is `least`.
        """
        slacks = self._slacks(unknowns)
        values = (self.mu - self.values * (self.signs @ step)) / slacks
        mu = max(self.mu / 4, min(self.mu, least / len(slacks))) if reduce else self.mu
        return Multipliers(self.signs, self.limits, np.maximum(values, 0.01 * self.values), mu)

    def _slacks(self, unknowns: Array) -> Array:
        return np.maximum(self.signs @ unknowns - self.limits, 1e-150)


class _Logarithm(Penalty):
    """−log(1 + t) of a slack's relative change t. It serves line searches only."""

    def __call__(self, t: Array) -> Array:
        return np.where(t > -0.999, -np.log(np.maximum(1 + t, 1e-3)), np.inf)

    def diffusivity(self, t: Array) -> Array:
        raise TypeError("The barrier's derivatives come from its multipliers.")
