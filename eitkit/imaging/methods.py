"""Stage 5: run the method on the posed problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.progress import progress_bar, showing_progress
from eitkit.imaging.difference import DifferenceProblem, ratio_of
from eitkit.imaging.filtering import all_linear_images
from eitkit.imaging.options import Options, matching_options
from eitkit.imaging.posing import Posed
from eitkit.imaging.solvers import SOLVERS, Solver
from eitkit.inverse import Point, Result
from eitkit.inverse.solvers.pdipm import Duals
from eitkit.inverse.solvers.ripgn import restarted

_NEED_GRADIENTS = ("gauss-newton", "mlsqr")  # these get the problem with its L1 norms smoothed
# Without an estimate, an image is taken to have this share of the independent readings as its
# degrees of freedom. With half as much real tanks get ripples; with more, edges stay blurred.
_FITTED_SHARE = 0.6


def solve(posed: Posed | DifferenceProblem, options: Options | None = None) -> Result:
    """Solve the problem by the option `method`, and return the `inverse.Result`."""
    options = matching_options(options, isinstance(posed, DifferenceProblem))
    if isinstance(posed, DifferenceProblem):
        return linear_step(posed, posed.errors.readings, options)
    return iterate(posed, options)


def iterate(posed: Posed, options: Options, last: Result | None = None) -> Result:
    """Run an iterative method, from the posed start or from the result of a similar problem."""
    posed = posed if last is None else replace(posed, start=last.unknowns)
    if callable(options.method):
        return _run_own(options.method, posed, options)

    name = options.method_name
    solver, defaults = SOLVERS[name]
    problem = posed.problem.smoothed() if name in _NEED_GRADIENTS else posed.problem
    keywords: dict[str, Any] = defaults | dict(options.solver_options)
    if name == "mlsqr" and posed.errors is not None and posed.errors.degrees_of_freedom:
        # A fit with k degrees of freedom leaves a whitened residual of about √(readings − k).
        keywords.setdefault(
            "discrepancy", np.sqrt(problem.n_valid - posed.errors.degrees_of_freedom)
        )
    elif name == "mlsqr" and problem.model.redundancy and "discrepancy" not in keywords:
        keywords.setdefault("balance", _FITTED_SHARE * len(problem.model.redundancy[0]))
    if name == "pdipm" and last is not None and isinstance(last.state, Duals):
        keywords["state"] = last.state.for_restart(problem, last.unknowns)
    if name == "ripgn" and last is not None:
        keywords["state"] = restarted(last.state, problem, last.unknowns)
    watch: Callable[[Point], object] | None = keywords.pop("callback", None)
    with showing_progress(options.progress), progress_bar(desc=name, unit=" steps") as bar:

        def advance(point: Point) -> None:
            bar.update()
            if watch is not None:
                watch(point)

        return solver(problem, posed.start, callback=advance, **keywords)


def linear_step(problem: DifferenceProblem, frames: Array, options: Options) -> Result:
    """Return the linear method's result for screened frames. Its unknowns are δσ/σ."""
    change = all_linear_images(problem, frames, options)
    reason, history = "one linear step is the whole method", {"objective": np.full(2, np.nan)}
    return Result(
        change, problem.errors.background * ratio_of(change), problem.alpha, True, reason, history
    )


def _run_own(solver: Solver, posed: Posed, options: Options) -> Result:
    """Run a user's solver, and refuse what no image could be made of."""
    result = solver(posed.problem, posed.start.copy(), **options.solver_options)
    name = f"The method {options.method_name}"
    if not isinstance(result, Result):
        raise TypeError(f"{name} must return an inverse.Result, not {type(result).__name__}.")
    if np.shape(result.unknowns) != posed.start.shape or not np.isfinite(result.unknowns).all():
        raise ValueError(f"{name} must return {len(posed.start)} finite unknowns.")
    mapped = posed.problem.map(result.unknowns)
    if np.shape(result.parameters) != mapped.shape or not np.allclose(
        result.parameters, mapped, atol=0
    ):
        raise ValueError(f"{name} must return problem.map(unknowns) as the result's parameters.")
    return result
