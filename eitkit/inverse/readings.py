"""Checks that readings are numbers of the right shape."""

import numpy as np
from numpy.typing import ArrayLike

from eitkit.common.arrays import Array


def checked_readings(values: ArrayLike, count: int, name: str = "readings") -> Array:
    """Return a copy of one frame of `count` real readings, as floats with NaN for missing ones."""
    if np.iscomplexobj(values):
        raise ValueError(
            f"{name} are complex. Pass their real part, or both parts by inverse.Components."
        )
    return checked_frame(values, count, name)


def checked_frame(values: ArrayLike, count: int, name: str = "readings") -> Array:
    """Return a copy of one frame of `count` real or complex readings, in double precision."""
    array = np.asarray(values)
    if array.dtype.kind not in "iufc" or array.shape != (count,):
        remedy = "Check that the protocol is the one that was measured."
        if array.ndim == 2 and array.shape[1] == count:
            remedy = "Pass one frame, or the mean of the frames."
        raise ValueError(
            f"The model has {count} readings, so {name} must be a vector of that many numbers, "
            f"not {array.dtype.name} of shape {array.shape}. {remedy}"
        )
    if np.isnan(array).all():
        raise ValueError(f"All {name} are missing (NaN), so there is nothing to reconstruct from.")
    return checked_frames(array, count, name)


def checked_frames(values: ArrayLike, count: int, name: str = "readings") -> Array:
    """Return a copy of (..., count) real or complex readings, in double precision.

    Differences of unsigned integers would wrap around, and squares of small floats underflow.
    """
    array = np.asarray(values)
    if array.dtype.kind not in "iufc" or array.shape[-1:] != (count,):
        raise ValueError(
            f"Each frame needs the model's {count} readings, but the {name} are "
            f"{array.dtype.name} of shape {array.shape}. Put one frame in each row."
        )
    if (infinite := np.isinf(array)).any():
        raise ValueError(
            f"Number {infinite.argmax() % count} of the {name} is infinite. Mark a missing one "
            "with NaN."
        )
    return array.astype(complex if array.dtype.kind == "c" else float)
