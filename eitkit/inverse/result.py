"""What a solver returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eitkit.common.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A solver's estimate, with its history and the reason why the solver stopped.

    Attributes:
        unknowns: The estimate x.
        parameters: map(x), which the model sees.
        alpha: The prior's weight at the end.
        converged: Whether the solver's stopping test was met.
        reason: Why it stopped, in words.
        history: One array per quantity, with an entry for the start and for each iteration:
            "objective", "misfit", "prior", "alpha", "length" (of the step), "seconds", and the
            method's own, such as "gap" and "stationarity". NaN where there is no value.
        state: The method's state at the end, such as its dual variables.
    """

    unknowns: Array
    parameters: Array
    alpha: float
    converged: bool
    reason: str
    history: dict[str, Array]
    state: Any = None

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        return (
            f"{type(self).__name__}({verdict} after {self.iterations} iterations: {self.reason}; "
            f"alpha={self.alpha:.4g})"
        )

    @property
    def iterations(self) -> int:
        """The number of steps taken; 0 without a history of the objective."""
        return len(self._objectives) - 1

    @property
    def objective(self) -> float:
        """Φ at the estimate; NaN without a history of it."""
        return float(self._objectives[-1])

    @property
    def _objectives(self) -> Array:
        return self.history.get("objective", np.array([np.nan]))
