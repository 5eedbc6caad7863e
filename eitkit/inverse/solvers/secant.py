"""A secant estimate of the curvature that the Gauss–Newton matrix leaves out.

The misfit's Hessian also has the term Σ ρ′(r_i) ∇²r_i. Total variation has next to no curvature
across an edge, so there that term decides, and steps without it swing or must be cut short. A
reading's second derivative by a small region's value is about a multiple of its first. So the term
is taken as c · diag|g|, for the misfit's gradient g, with c fitted to the last step. It is a sized
secant model, as in Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm".
"""

from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.inverse.problem import Point

_ROUND_OFF = 1e-10  # of the readings; a smaller bend shows no curvature
_KEPT = 0.5  # of c from one step to the next, since a step that it has damped shows less of it


class Secant(NamedTuple):
    """The estimate at one point. For a linear model it is zero.

    Attributes:
        unknowns, residual: The point's.
        factor, diagonal: c, and c |g|.
    """

    unknowns: Array
    residual: Array
    factor: float
    diagonal: Array

    @classmethod
    def at(cls, point: Point, last: "Secant | None") -> "Secant":
        """Return the estimate at a point, from that at the point before."""
        slopes, problem, factor = point.terms[0].gradient, point.problem, 0.0
        priors = zip(problem.priors, point.terms[1:], strict=True)
        sizes = np.abs(point.gradient - sum(p.operator.T @ term.gradient for p, term in priors))
        if last is not None:
            step = point.unknowns - last.unknowns
            bend = last.residual - point.residual + point.jacobian @ step  # ∇²r [step, step] / 2
            doubt = _ROUND_OFF * np.abs(slopes) @ np.abs(problem.weigh(problem.readings))
            shown = 2 * (slopes @ bend - doubt) / (sizes @ step**2 or np.inf)
            factor = max(float(shown), _KEPT * last.factor)
        return cls(point.unknowns, point.residual, factor, factor * sizes)
