"""The primal–dual interior point method, for L1 or L2 on the data and on the prior.

Borsic and Adler, "A primal dual – interior point framework for using the L1-norm or the L2-norm
on the data and regularization terms of inverse problems". Each term Σ w |g| gets dual variables
y with |y| ≤ 1, and Newton's method is applied to g = y s, with s = √(|g|² + β). Eliminating δy
leaves the Gauss–Newton system with the weights w (I − y gᵀ/s) / s, which are symmetrised here.
Unlike the paper's, the system also has a `Secant` estimate of the model's own curvature.
"""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from eitkit.common.arrays import Array
from eitkit.inverse.priors.penalties import Absolute
from eitkit.inverse.priors.term import Term
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.interior import Multipliers, inside
from eitkit.inverse.solvers.loop import Direction, Limits, Proposal, minimise
from eitkit.inverse.solvers.newton_step import hessian_inverse, is_negligible
from eitkit.inverse.solvers.secant import Secant
from eitkit.linalg import NormalSolver

_DUAL_RULES = ("step", "scale")
_MARGIN = 0.99  # a step goes at most this share of the way to the boundary
# β and μ fall only near the central path: once the Newton decrement is below this share of the
# largest bias that smoothing causes. Sooner, and the steps become short.
_CENTRED = 0.3
_MOST_FAILURES = 3  # β is raised after so many failed steps; more would only go round in circles
_SETTLED = 0.01  # a decrement below this share of the tolerance no longer changes the gap
# Factors on the duals and on β, and the bounds' gap as a share of the objective, for a restart. On
# moving and growing disks they halve the iterations; the last image alone saves next to none.
_RESTART_DUALS, _RESTART_BETA, _RESTART_GAP = 0.5, 100.0, 0.01


@dataclass(frozen=True, eq=False)
class Duals:
    """What PD-IPM carries from one iteration to the next; the keys number the L1 terms."""

    variables: dict[int, Array]
    betas: dict[int, float]
    multipliers: Multipliers | None
    jacobian: Array | None = None  # the first reduced Jacobian, if it is frozen
    failures: int = 0  # of the steps so far

    def for_restart(self, problem: Problem, unknowns: Array) -> "Duals":
        """Return the state with which to start from this solution, once the readings have changed.

        At a solution the duals lie on their bounds and β is tiny, so that steps would be short.
        """
        point = problem.at(inside(unknowns, problem.bounds))
        variables = {k: _RESTART_DUALS * y for k, y in self.variables.items()}
        betas = {k: _RESTART_BETA * b for k, b in self.betas.items()}
        return Duals(variables, betas, Multipliers.first(point, _RESTART_GAP))


def pdipm(
    problem: Problem,
    start: ArrayLike,
    *,
    beta: float | None = None,
    shrink: float = 10.0,
    dual_rule: str = "step",
    frozen_jacobian: bool = False,
    tolerance: float = 1e-5,
    **limits: Unpack[Limits],
) -> Result:
    """Minimise a problem by the primal–dual interior point method of Borsic and Adler.

    The misfit and each prior may have an L1 norm or a smooth penalty. `start` is one value or one
    per unknown, and `limits` are the keywords of `minimise`.

    Args:
        beta: The first β, in the squared unit of the penalised rows. By default each term starts
            at the square of its typical row, so that units do not matter.
        shrink: β is divided by this after each good step, until it no longer matters, and is
            raised after a failed one (Borsic et al. 2007, Figure 2). 1 fixes it.
        dual_rule: How the duals stay feasible: "step" shortens their common step, "scale" shrinks
            them all after a full step.
        frozen_jacobian: Keep the first Jacobian; the residual is still the nonlinear one.
        tolerance: Converged once the "gap" Σ w (|g| − y·g) and the "stationarity" (the decrease
            that a Newton step promises) are both below this share of the objective, and the
            "infeasibility" of that step's duals is below its root. A fixed β may be too large for
            that.

    Returns:
        A `Result`, whose history also has the "gap", "stationarity", "infeasibility" and "beta".

    Example:
        Total variation keeps a step sharp, and only lowers it a little:

        >>> import numpy as np
        >>> import eitkit as ek
        >>> prior = ek.inverse.priors.total_variation(ek.meshes.Graph.line(4))
        >>> step = np.array([0.0, 0.0, 1.0, 1.0])
        >>> problem = ek.inverse.Problem(ek.inverse.LinearModel(np.eye(4)), step, prior, alpha=0.2)
        >>> ek.inverse.pdipm(problem, 0.0).unknowns.round(2)
        array([0.1, 0.1, 0.9, 0.9])
    """
    direction = primal_dual(NormalSolver(), tolerance, beta, shrink, dual_rule, frozen_jacobian)
    start = inside(problem.at(start).unknowns, problem.bounds)
    return minimise(problem, start, direction, line_search, **limits)


def primal_dual(
    solver: NormalSolver,
    tolerance: float,
    beta: float | None = None,
    shrink: float = 10.0,
    dual_rule: str = "step",
    frozen: bool = False,
) -> Direction:
    """Return the search direction of `pdipm`, whose state is `Duals`."""
    if dual_rule not in _DUAL_RULES:
        raise ValueError(f"dual_rule must be one of {_DUAL_RULES}, not {dual_rule!r}.")
    if not (shrink >= 1 and (beta is None or beta > 0)):
        raise ValueError(f"beta must be positive and shrink at least 1, not {beta} and {shrink}.")

    secant: Secant | None = None  # not in the state, which may go on to another problem

    def direction(given: Point, duals: Duals | None) -> Proposal:
        nonlocal secant
        jacobian = None if duals is None else duals.jacobian
        if frozen and jacobian is None:
            jacobian = given.reduced_jacobian
        point = given.linearised(jacobian) if frozen else given.with_dense_jacobian()
        duals = duals or _first_duals(point, beta)
        allowed = tolerance * point.objective
        smooth = point.under(_smoothed(point.problem, duals.betas))
        terms, box = smooth.terms, duals.multipliers

        # The Newton system of the module's docstring. Bounds add their barrier's terms to it.
        blocks = [
            _blocks(term, duals.variables[k]) if k in duals.variables else term.newton_blocks()
            for k, term in enumerate(terms)
        ]
        gradient = smooth.gradient + (box.gradient(point.unknowns) if box else 0)
        secant = Secant.at(smooth, None if frozen else secant)
        diagonal = secant.diagonal + (box.curvature(point.unknowns) if box else 0)
        inverse = hessian_inverse(smooth, blocks, solver, diagonal)
        step = inverse(-gradient)
        decrement = float(-gradient @ step)
        changes = smooth.push_forward(step)

        # The step's duals make the linearised problem stationary. If they are feasible too, the gap
        # bounds how far the objective is from its least. A small decrement alone shows nothing:
        # where a row is near zero, a small β makes its weight so large that no step moves it.
        aims = {k: _newton_duals(terms[k], y, changes[k]) for k, y in duals.variables.items()}
        excess = max((_infeasibility(terms[k], y) for k, y in aims.items()), default=0)
        gap = sum(_gap(point.terms[k], y) for k, y in aims.items())
        gap += box.gap(point.unknowns) if box else 0
        floors = {k: _floor(point.terms[k], allowed) for k in duals.betas}
        sharp = all(duals.betas[k] <= 4 * floors[k] for k in floors)
        exact = is_negligible(point, step) or not point.objective
        centred = (not box or box.total <= 2 * allowed) and excess <= np.sqrt(tolerance)
        reason, failed = "", False
        if centred and (decrement <= allowed or exact) and (gap <= allowed or sharp):
            reason = "the gap and the stationarity are within the tolerance"
        elif centred and shrink == 1 and (decrement <= _SETTLED * allowed or exact):
            reason, failed = "the fixed beta is too large for the tolerance", True

        def state(length: float) -> Duals:
            if not length:  # a smoother problem is nearer to its Newton model
                raised = {k: b * shrink**2 for k, b in duals.betas.items()}
                return Duals(duals.variables, raised, box, jacobian, duals.failures + 1)
            # Near the central path, the smoothing that biases the objective most is reduced.
            biases = {k: np.sqrt(b) * terms[k].weights.sum() for k, b in duals.betas.items()}
            most = max([*biases.values(), box.total if box else 0])
            cut = most / 3 if decrement < _CENTRED * most else np.inf
            return Duals(
                {k: _stepped(y, aims[k], dual_rule) for k, y in duals.variables.items()},
                {
                    k: max(b / shrink, min(b, floors[k])) if biases[k] >= cut else b
                    for k, b in duals.betas.items()
                },
                box and box.stepped(point.unknowns, step, box.total >= cut, allowed / 2),
                jacobian,
                duals.failures,
            )

        share = 1 / (point.objective or 1)
        notes = {"gap": gap * share, "stationarity": decrement * share, "infeasibility": excess}
        notes["beta"] = max(duals.betas.values(), default=0.0)
        merit, safe = box.with_barrier(smooth, step, _MARGIN) if box else (smooth, 1.0)
        return Proposal(
            merit,
            safe * step,
            -safe * decrement,
            reason,
            state,
            notes,
            given.problem,
            lambda change: -inverse(smooth.jacobian.rmatvec(blocks[0].ravel() * change)),
            failed,
            retry=shrink > 1 and bool(duals.betas) and duals.failures < _MOST_FAILURES,
        )

    return direction


def line_search(proposal: Proposal) -> tuple[float, Point]:
    """Backtrack. Where the primal variables cannot improve, the duals and β still move on."""
    length, moved = steps.backtracking(proposal)
    if not length and -proposal.slope <= 1e-9 * abs(proposal.point.objective):
        return 1.0, proposal.point
    if proposal.problem is not None and proposal.problem.model is not moved.problem.model:
        actual = proposal.problem.at(proposal.point.unknowns)
        return steps.fixed(length)(replace(proposal, point=actual)) if length else (0.0, actual)
    return length, moved


def _first_duals(point: Point, beta: float | None) -> Duals:
    """Return zero duals, and for each term a β on the scale of its rows after a gradient step."""
    slope = point.jacobian.rmatvec(point.residual)
    step = -slope * (slope @ slope) / (np.sum((point.jacobian @ slope) ** 2) or 1)
    variables, betas = {}, {}
    for k, (term, change) in enumerate(zip(point.terms, point.push_forward(step), strict=True)):
        if isinstance(term.penalty, Absolute) and term.weights.any():
            sizes = np.abs(term.lengths) + np.linalg.norm(change, axis=1)
            variables[k] = np.zeros_like(term.rows)
            betas[k] = beta or float(np.average(sizes, weights=term.weights) or 1) ** 2
    return Duals(variables, betas, Multipliers.first(point))


def _smoothed(problem: Problem, betas: dict[int, float]) -> Problem:
    penalties = [problem.misfit, *(prior.penalty for prior in problem.priors)]
    for k, penalty in enumerate(penalties):
        if isinstance(penalty, Absolute):
            penalties[k] = Absolute(penalty.beta + betas.get(k, 1.0))
    priors = [p.replace(penalty=q) for p, q in zip(problem.priors, penalties[1:], strict=True)]
    return problem.replace(misfit=penalties[0], prior=priors[0], others=priors[1:])


def _floor(term: Term, allowed: float) -> float:
    """Return the β at which smoothing shifts the term by at most what is allowed."""
    return max(allowed / term.weights.sum(), 1e-10 * np.abs(term.lengths).max(), 1e-150) ** 2


def _blocks(term: Term, duals: Array) -> Array:
    """Return the weights w (I − y gᵀ/s) / s of the Newton system, symmetrised."""
    s = term.penalty(term.lengths)[:, None, None]
    outer = duals[:, :, None] * term.rows[:, None, :] / s
    symmetric = np.eye(duals.shape[1]) - (outer + outer.swapaxes(1, 2)) / 2
    return term.weights[:, None, None] / s * symmetric


def _gap(term: Term, duals: Array) -> float:
    """Return the gap Σ w (|g| − y·g), with the duals cut to |y| ≤ 1.

    For a penalty with a β of its own, that is Σ w (√(|g|² + β) − √(β (1 − |y|²)) − y·g).
    """
    assert isinstance(term.penalty, Absolute)
    sizes = np.linalg.norm(duals, axis=1)
    products = np.einsum("ga,ga->g", duals, term.rows) / np.maximum(sizes, 1)
    rounding = np.sqrt(term.penalty.beta * np.maximum(1 - sizes**2, 0))
    return float(term.weights @ (term.penalty(term.lengths) - rounding - products))


def _infeasibility(term: Term, duals: Array) -> float:
    """Return the root mean square of the amounts by which the duals pass 1.

    What a row can still gain goes with the square of its amount. The largest amount would not do:
    on a nonlinear model, a few rows keep swinging long after the objective has settled.
    """
    amounts = np.maximum(np.linalg.norm(duals, axis=1) - 1, 0)
    return float(np.sqrt(np.average(amounts**2, weights=term.weights)))


def _newton_duals(term: Term, duals: Array, change: Array) -> Array:
    """Return the duals after a full Newton step on g = y s, in which g changes by `change`."""
    s = term.penalty(term.lengths)[:, None]
    along = np.einsum("ga,ga->g", term.rows, change)[:, None] / s
    return np.where(term.weights[:, None] > 0, (term.rows + change - duals * along) / s, duals)


def _stepped(duals: Array, aim: Array, rule: str) -> Array:
    """Return feasible duals on the way to those of a full step."""
    if rule == "scale":
        return aim / max(1, np.linalg.norm(aim, axis=1).max())
    step = aim - duals
    # The positive root t of |y + t δy|² = 1.
    a, b, c = (np.einsum("ga,ga->g", *pair) for pair in [(step, step), (duals, step), (duals,) * 2])
    room = (np.sqrt(b**2 + a * np.maximum(1 - c, 0)) - b) / np.maximum(a, 1e-300)
    lengths = np.where(a > 1e-28, np.minimum(1, _MARGIN * room), 1)
    return duals + lengths.min() * step
