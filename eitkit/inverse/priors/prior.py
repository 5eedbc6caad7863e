"""A prior: an operator, and a penalty on its rows or on groups of its rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.priors.penalties import Penalty, Square
from eitkit.inverse.priors.term import Term


@dataclass(frozen=True, eq=False)
class Prior:
    """A regulariser R(x) = Σ_g weights[g] · ρ(|L_g (x − mean)|).

    L_g is `group` consecutive rows of the operator L. `eitkit.inverse.priors` builds the usual
    ones.

    Attributes:
        operator: L, sparse or dense.
        penalty: ρ.
        weights: One value, or one per group.
        group: 1, or the dimension where the rows are the components of a gradient.
        mean: One value, or one per unknown.
    """

    operator: Matrix
    penalty: Penalty = field(default_factory=Square)
    weights: float | Array = 1.0
    group: int = 1
    mean: float | Array = 0.0

    def __post_init__(self) -> None:
        rows, n = self.operator.shape
        if rows % self.group or np.shape(self.weights) not in ((), (rows // self.group,)):
            raise ValueError(f"Give one weight, or one per group of {self.group} in {rows} rows.")
        if not np.all(np.isfinite(self.weights) & (np.asarray(self.weights) >= 0)):
            raise ValueError("A prior's weights must be finite and not negative.")
        if np.shape(self.mean) not in ((), (n,)):
            raise ValueError(f"Give one mean, or one for each of the {n} unknowns.")

    def __repr__(self) -> str:
        return f"Prior({self.penalty} on {self.operator.shape[0]:,} rows, {self.size:,} unknowns)"

    def __call__(self, unknowns: Array) -> float:
        """Return R(x) for (size,) unknowns."""
        return self.term(unknowns).value

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.operator.shape[1]

    def replace(self, **changes: Any) -> "Prior":
        """Return the same prior with another `penalty`, `mean` or other attribute."""
        return replace(self, **changes)

    def term(self, unknowns: Array, alpha: float = 1.0) -> Term:
        """Return α R at these unknowns, as a term that also gives its derivatives."""
        rows = (self.operator @ (unknowns - self.mean)).reshape(-1, self.group)
        return Term(self.penalty, np.full(len(rows), alpha) * self.weights, rows)

    def hessian(self, unknowns: Array | None = None) -> Matrix:
        """Return the Hessian with the diffusivity held fixed, by default at the mean."""
        at = np.full(self.size, self.mean, float) if unknowns is None else unknowns
        return self.pull_back(self.term(at).lagged_blocks())

    def pull_back(self, blocks: Array) -> Matrix:
        """Return Lᵀ diag(blocks) L, for one square block per group of rows."""
        index = np.arange(len(blocks) + 1)
        middle = sparse.bsr_array((blocks, index[:-1], index)).tocsr()
        return self._transposed @ (middle @ self.operator)

    @lazy
    def _transposed(self) -> Matrix:
        return self.operator.T.tocsr() if sparse.issparse(self.operator) else self.operator.T
