"""The linear method on a recording, piece by piece, with or without a prior in time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.imaging.difference import DifferenceProblem
from eitkit.imaging.grids import Grid
from eitkit.imaging.options import Options
from eitkit.imaging.windows import windows
from eitkit.linalg.threads import serial_blas

_WINDOW, _MARGIN = 4096, 256  # frames that the smoother holds at once; and shares with the next


def follower(
    problem: DifferenceProblem, options: Options, grid: Grid | None = None
) -> Callable[[Array], Array]:
    """Return the function from each further (n_frames, n_readings) screened frames to δσ/σ."""
    if options.temporal is None:
        return partial(problem.solve, grid=grid)
    kalman = problem.kalman_filter(options.alpha)

    def images(frames: Array) -> Array:
        with serial_blas():
            return problem.images_of(kalman.filtered(problem.whitened(frames)), grid)

    return images


def linear_images(
    problem: DifferenceProblem,
    frames: Any,
    options: Options,
    length: int,
    grid: Grid | None = None,
) -> Iterator[Array]:
    """Yield δσ/σ for any sliceable sequence of screened frames, at most `length` at a time."""
    if options.temporal != "smoother":
        images = follower(problem, options, grid)
        yield from (images(frames[k : k + length]) for k in range(0, len(frames), length))
        return
    for window in windows(len(frames), _WINDOW, _MARGIN):
        with serial_blas():
            whitened = problem.whitened(frames[window.outer])
            smoothed = problem.kalman_filter(options.alpha).smoothed(whitened)
        coefficients = smoothed[window.inner]
        for start in range(0, len(coefficients), length):
            yield problem.images_of(coefficients[start : start + length], grid)


def all_linear_images(
    problem: DifferenceProblem, frames: Array, options: Options, grid: Grid | None = None
) -> Array:
    """Return δσ/σ for (..., n_readings) screened frames."""
    if options.temporal is None:
        return problem.solve(frames, grid)
    return np.concatenate(list(linear_images(problem, frames, options, len(frames), grid)))
