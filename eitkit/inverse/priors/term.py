"""One term of an objective at one point: the misfit and the priors all have this form."""

from dataclasses import dataclass

import numpy as np

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.inverse.priors.penalties import Penalty


@dataclass(frozen=True, eq=False)
class Term:
    """Σ_g weights[g] · ρ(|rows[g]|), with `rows` of shape (n_groups, group size).

    Derivatives are with respect to `rows`; second ones are (n_groups, size, size) blocks.
    """

    penalty: Penalty
    weights: Array
    rows: Array

    @lazy
    def lengths(self) -> Array:
        """The argument t of the penalty."""
        if self.rows.shape[1] == 1:
            return self.rows[:, 0]
        return np.sqrt(np.einsum("ga,ga->g", self.rows, self.rows))

    @property
    def value(self) -> float:
        """The term's share of the objective."""
        return float(self.weights @ self.penalty(self.lengths))

    @lazy
    def diffusivity(self) -> Array:
        """weights · ρ′(t) / t."""
        return self.weights * self.penalty.diffusivity(self.lengths)

    @property
    def gradient(self) -> Array:
        """The first derivative, flattened."""
        return (self.diffusivity[:, None] * self.rows).ravel()

    def lagged_blocks(self) -> Array:
        """Return the second derivative with the diffusivity held fixed."""
        return self.diffusivity[:, None, None] * np.eye(self.rows.shape[1])

    def newton_blocks(self) -> Array:
        """Return the second derivative, with negative curvature cut off."""
        along = self.weights * np.maximum(self.penalty.curvature(self.lengths), 0)
        unit = self.rows / np.where(self.lengths == 0, 1, self.lengths)[:, None]
        outer = unit[:, :, None] * unit[:, None, :]
        return self.lagged_blocks() + (along - self.diffusivity)[:, None, None] * outer
