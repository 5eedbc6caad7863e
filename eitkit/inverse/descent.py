"""Directions for smooth problems, and the methods that they make."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eitkit.arrays import Array
from eitkit.inverse import steps
from eitkit.inverse.loop import Direction, Limits, Proposal, StepRule, minimise
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.term import Term
from eitkit.linalg import NormalSolver
from eitkit.linalg.lowrank import Operator, conjugate_gradients

Schedule = Callable[[Point], float]
"""Gives alpha for the next iteration."""


def gauss_newton(
    problem: Problem,
    start: ArrayLike,
    *,
    schedule: Schedule | None = None,
    step_rule: StepRule = steps.backtracking,
    tolerance: float = 1e-6,
    **limits: Unpack[Limits],
) -> Result:
    """Gauss–Newton. With penalties that are not quadratic, this is lagged diffusivity.

    Args:
        schedule: Changes alpha before each iteration; see `eitkit.inverse.alpha`.
        step_rule: From `eitkit.inverse.steps`.
        tolerance: Converged once a step promises less than this share of the objective.
    """
    direction = _second_order(Term.lagged_blocks, tolerance, schedule)
    return minimise(problem, start, direction, step_rule, **limits)


def newton(
    problem: Problem,
    start: ArrayLike,
    *,
    model_curvature: bool = True,
    step_rule: StepRule = steps.backtracking,
    tolerance: float = 1e-6,
    **limits: Unpack[Limits],
) -> Result:
    """Newton's method, with the penalties' own second derivatives.

    Args:
        model_curvature: Also use those of the model and the map, from differences of Jᵀ w. Each
            product with them costs a forward solve.
    """
    direction = _second_order(Term.newton_blocks, tolerance, None, model_curvature)
    return minimise(problem, start, direction, step_rule, **limits)


def levenberg_marquardt(
    problem: Problem, start: ArrayLike, *, tolerance: float = 1e-6, **limits: Unpack[Limits]
) -> Result:
    """Gauss–Newton with ν I added: ν falls after a full step and rises after a shortened one."""
    solver = NormalSolver()

    def direction(point: Point, damping: float | None) -> Proposal:
        if damping is None:
            damping = 1e-2 * ((point.problem.compression() @ point.core) ** 2).sum(axis=0).max()
        step = _bounded_step(point, [t.lagged_blocks() for t in point.terms], solver, damping)
        return _proposal(point, step, tolerance, lambda t: damping / 5 if t == 1 else damping / t)

    return minimise(problem, start, direction, steps.backtracking, **limits)


def steepest_descent(
    problem: Problem, start: ArrayLike, *, tolerance: float = 1e-9, **limits: Unpack[Limits]
) -> Result:
    """Steps along −∇Φ, each to the minimum of the Gauss–Newton model. It never forms J."""

    def direction(point: Point, state: None) -> Proposal:
        step = np.where(_held(point, -point.gradient), 0, -point.gradient)
        pairs = zip(point.terms, point.push_forward(step), strict=True)
        curvature = sum(term.diffusivity @ (change**2).sum(axis=1) for term, change in pairs)
        return _proposal(point, step * (step @ step) / (curvature or 1), tolerance)

    return minimise(problem, start, direction, steps.backtracking, **limits)


def landweber(
    problem: Problem, start: ArrayLike, *, rate: float | None = None, **limits: Unpack[Limits]
) -> Result:
    """x ← x − rate · ∇Φ, by default with rate 1/‖W J‖². Use alpha = 0 and stop it early."""

    def direction(point: Point, known: float | None) -> Proposal:
        used = known or rate or operator_norm(point.jacobian) ** -2
        return _proposal(point, -used * point.gradient, 0, lambda length: used)

    return minimise(problem, start, direction, steps.fixed(), **limits)


def operator_norm(operator: Any) -> float:
    """The largest singular value, by the power method, rounded up by 1 %."""
    vector, norm = np.random.default_rng(0).normal(size=operator.shape[1]), 0.0
    for _ in range(200):
        vector = operator.T @ (operator @ (vector / np.linalg.norm(vector)))
        previous, norm = norm, float(np.sqrt(np.linalg.norm(vector)))
        if norm - previous <= 1e-5 * norm:
            break
    return 1.01 * norm


def hessian_inverse(
    point: Point, blocks: Sequence[Array], solver: NormalSolver, diagonal: Array | float = 0.0
) -> Operator:
    """The inverse of Σ Kᵀ blocks K + diag(diagonal), where K takes a step to a term's rows."""
    problem = point.problem
    matrix = sparse.diags_array(np.full(len(point.unknowns), diagonal), format="csr")
    for prior, block in zip(problem.priors, blocks[1:], strict=True):
        matrix = prior.pull_back(block) + matrix
    curvatures = np.where(np.isnan(problem.readings), 1, blocks[0].ravel())
    return solver.inverse(matrix, problem.compression(curvatures), point.core)


def _second_order(
    blocks_of: Callable[[Term], Array],
    tolerance: float,
    schedule: Schedule | None,
    model_curvature: bool = False,
) -> Direction:
    solver = NormalSolver()

    def direction(point: Point, started: bool | None) -> Proposal:
        before = point.problem.alpha
        if schedule is not None and started:
            point = point.under(point.problem.replace(alpha=schedule(point)))
        settled = schedule is None or (started and np.isclose(point.problem.alpha, before, 1e-2, 0))
        blocks = [blocks_of(term) for term in point.terms]
        step = _bounded_step(point, blocks, solver, 0.0, model_curvature)
        return _proposal(point, step, tolerance if settled else -1, lambda length: True)

    return direction


def _proposal(
    point: Point, step: Array, tolerance: float, state: Callable[[float], Any] = lambda t: None
) -> Proposal:
    slope = float(point.gradient @ step)
    small = -slope <= tolerance * point.objective or (tolerance >= 0 and is_negligible(point, step))
    done = "a further step would gain less than the tolerance" if small else ""
    stationarity = -slope / point.objective if point.objective else 0.0
    return Proposal(point, step, slope, done, state, {"stationarity": stationarity})


def is_negligible(point: Point, step: Array) -> bool:
    """Whether a step is lost in the round-off of the unknowns."""
    return bool(np.abs(step).max() <= 1e-11 * np.abs(point.unknowns).max())


def _held(point: Point, step: Array) -> Array:
    """The unknowns that sit on a bound which the step would cross."""
    lower, upper = point.problem.bounds
    return ((point.unknowns <= lower) & (step < 0)) | ((point.unknowns >= upper) & (step > 0))


def _bounded_step(
    point: Point,
    blocks: Sequence[Array],
    solver: NormalSolver,
    damping: float,
    model_curvature: bool = False,
) -> Array:
    """The Newton step in the unknowns that are not in the active set of the bounds."""
    point.core  # noqa: B018  (so that the gradient comes from it)
    held = _held(point, -point.gradient)
    while True:
        stiff = 1e8 * np.abs(point.gradient).max() / (np.abs(point.unknowns).max() or 1)
        inverse = hessian_inverse(point, blocks, solver, damping + stiff * held)
        rhs = np.where(held, 0, -point.gradient)
        step = _with_curvature(point, blocks, inverse, rhs) if model_curvature else inverse(rhs)
        step[held] = 0
        if not (blocked := _held(point, step)).any():
            return step
        held = held | blocked


def _with_curvature(point: Point, blocks: Sequence[Array], inverse: Operator, rhs: Array) -> Array:
    """Truncated Newton, preconditioned by the Gauss–Newton matrix."""
    slopes = point.terms[0].gradient
    here = point.jacobian.rmatvec(slopes)

    def hessian(v: Array) -> Array:
        changes = zip(blocks, point.push_forward(v), strict=True)
        tiny = 1e-6 * (np.abs(point.unknowns).max() or 1) / (np.abs(v).max() or 1)
        there = Point(point.problem, point.unknowns + tiny * v).jacobian.rmatvec(slopes)
        first = point.pull_back([np.einsum("gab,gb->ga", b, c).ravel() for b, c in changes])
        return first + (there - here) / tiny

    return conjugate_gradients(hessian, rhs, inverse, 1e-3, 10)
