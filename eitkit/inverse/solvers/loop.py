"""The iteration that all solvers share. A method is a search direction and a step rule."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from eitkit.common.arrays import Array
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.linalg.threads import serial_blas

_EXACT = 1e-9  # of the largest reading; the forward solution is no more accurate
_SLOWEST_FALL = 1e-4  # gains are taken to fall by at least this share per step, or round-off rules


@dataclass(frozen=True, eq=False)
class Proposal:
    """The step that a search direction proposes, for a step rule to shorten.

    Attributes:
        point: The current unknowns, in the problem that the step belongs to. A direction may
            have changed its alpha or smoothed it.
        step: The change of the unknowns.
        slope: The change of the objective along the whole step, to first order.
        done: Why no step is needed, once the direction's own test of convergence is met.
        state: Given the length that was taken, what the direction gets at its next call.
        notes: Numbers for the history.
        problem: The problem that is being solved, if `point` is in a stand-in for it.
        correction: From a change of the residual to the step that best undoes it.
        retry: Whether the direction has something else to try if this step fails; its state is
            then that of the length 0.
        failed: Whether `done` is a reason to give up, and not one of convergence.
        allowed: If `done` rests on a small slope, how small that had to be. Where steps are short,
            many small gains add up, so their extrapolated sum must then be as small.
    """

    point: Point
    step: Array
    slope: float
    done: str = ""
    state: Callable[[float], Any] = lambda length: None
    notes: dict[str, float] = field(default_factory=dict)
    problem: Problem | None = None
    correction: Callable[[Array], Array] | None = None
    failed: bool = False
    allowed: float | None = None
    retry: bool = False


Direction = Callable[[Point, Any], Proposal]
"""From the point and the state, which is None at first, to a proposal."""

StepRule = Callable[[Proposal], tuple[float, Point]]
"""From a proposal to a length and the point that it leads to. Length 0: there is no good step."""

Stop = Callable[[dict[str, Array]], str]
"""From the history so far to the reason for stopping, or to an empty string."""


class Limits(TypedDict, total=False):
    """What every solver takes besides its own options.

    Keys:
        max_iterations: Stop there, and report that the solver did not converge. Default 100.
        max_seconds: The same, by the clock.
        stop: A further test of convergence.
        callback: Gets the `Point` at the start and after each iteration.
        state: `Result.state` of an earlier run, as a warm start.
    """

    max_iterations: int
    max_seconds: float
    stop: Stop | None
    callback: Callable[[Point], object] | None
    state: Any


def minimise(
    problem: Problem,
    start: ArrayLike | Point,
    direction: Direction,
    step_rule: StepRule,
    *,
    max_iterations: int = 100,
    max_seconds: float = np.inf,
    stop: Stop | None = None,
    callback: Callable[[Point], object] | None = None,
    state: Any = None,
) -> Result:
    """Run the loop that all solvers share, and return the `Result`.

    Args:
        start: The unknowns; one value, or one each.
        direction: A function (point, state) → `Proposal`. It may report convergence.
        step_rule: A function from that proposal to the step's length and the new `Point`; see
            `eitkit.inverse.steps`.
        max_iterations, max_seconds: The run stops there, unconverged.
        stop: A further test of convergence, such as `stagnation()`. It gets the history so far, and
            returns the reason to stop or an empty string.
        callback: It gets each `Point`.
        state: What the direction gets at its first call.
    """
    began, rows = time.perf_counter(), []
    point = start.under(problem) if isinstance(start, Point) else problem.at(start)
    length, converged, last_slope = np.nan, False, np.nan
    with serial_blas():
        point.evaluation  # noqa: B018  (a start that the model refuses gets the model's own error)
        while True:
            if callback is not None:
                callback(point)
            seconds = time.perf_counter() - began
            rows.append(_row(point) | {"length": length, "seconds": seconds})
            if stop is not None and (reason := stop(_columns(rows))):
                converged = True
                break
            if len(rows) > max_iterations or seconds > max_seconds:
                limit = "max_seconds" if seconds > max_seconds else "max_iterations"
                reason = f"it reached {limit}"
                break
            proposal = direction(point, state)
            rows[-1] |= proposal.notes
            problem = proposal.problem or proposal.point.problem
            trusted = proposal.done and _is_trusted(proposal, last_slope)
            length, moved = (0.0, point) if trusted else step_rule(proposal)
            if not length and (reason := proposal.done):
                converged, point = not proposal.failed, point.under(problem)
                break
            if not length and (converged := _fits_exactly(point)):
                reason = "the readings are fitted to round-off"
                break
            if not length and not proposal.retry:
                reason = "no step along the last direction lowers the objective"
                break
            state, point, last_slope = proposal.state(length), moved.under(problem), proposal.slope
            del proposal, moved  # they hold the last Jacobian
    alpha = point.problem.alpha
    return Result(point.unknowns, point.parameters, alpha, converged, reason, _columns(rows), state)


def stagnation(decrease: float = 0.5, patience: int = 3, least: int = 10) -> Stop:
    """Return the rule that stops once the objective no longer falls.

    That is when `patience` iterations in a row each gain less than `decrease`, after at least
    `least`.

    The defaults are those of Jauhiainen et al. The last iterates are kept, not discarded.
    """

    def stop(history: dict[str, Array]) -> str:
        objective = history["objective"]
        gains = -np.diff(objective[-patience - 1 :])
        settled = len(objective) > least and np.all(np.abs(gains) < decrease)
        return "the objective stagnates" if settled else ""

    return stop


def discrepancy_reached(misfit: float, extra: int = 0) -> Stop:
    """Return the rule that stops `extra` iterations after the misfit falls to a value."""

    def stop(history: dict[str, Array]) -> str:
        reached = np.count_nonzero(np.minimum.accumulate(history["misfit"]) <= misfit) > extra
        return "the misfit is down to the noise" if reached else ""

    return stop


def _is_trusted(proposal: Proposal, last_slope: float) -> bool:
    """Return whether the gains to come are within what is allowed, if they fall geometrically."""
    if proposal.allowed is None:
        return True
    fall = 1 - proposal.slope / last_slope if last_slope < 0 else 0.0
    return -proposal.slope <= proposal.allowed * max(fall, _SLOWEST_FALL)


def _fits_exactly(point: Point) -> bool:
    """Return whether the residual is round-off, so that no tolerance relative to it can be met."""
    readings = point.problem.readings
    errors = np.abs(point.evaluation.prediction - readings)
    return bool(np.nanmax(errors) <= _EXACT * np.nanmax(np.abs(readings)))


def _row(point: Point) -> dict[str, float]:
    return {
        "objective": point.objective,
        "misfit": point.terms[0].value,
        "prior": point.problem.prior(point.unknowns),
        "alpha": point.problem.alpha,
    }


def _columns(rows: list[dict[str, float]]) -> dict[str, Array]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
