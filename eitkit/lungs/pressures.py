"""The pressures of a trial: as they are given, or from a ventilator's airway pressure."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from eitkit.common.arrays import Array

_HIGHEST = 100  # cmH₂O; a larger number is in another unit
_LEAST_SWING = 1.0  # cmH₂O; with less, the ventilator gives no breath


def checked(name: str, given: float | Sequence[float] | None) -> list[float] | None:
    """Return pressures as a list, and refuse those that no ventilator gives."""
    if given is None:
        return None
    values = np.atleast_1d(np.asarray(given, float))
    lowest = values >= 0 if name == "peep" else values > 0
    if values.ndim != 1 or not values.size or not np.all(lowest & (values <= _HIGHEST)):
        raise ValueError(f"{name} must be pressures in cmH₂O, up to {_HIGHEST}, not {given}.")
    return values.tolist()


def for_each(name: str, given: list[float] | None, count: int) -> list[float | None]:
    """Return a pressure for each of so many steps. One driving pressure stands for all."""
    if given is not None and len(given) != count and (name == "peep" or len(given) > 1):
        raise ValueError(
            f"There are {count} steps, and {len(given)} values of {name}. Give one each."
        )
    return [None] * count if given is None else [*given] * (count // len(given))


def of_breaths(pressure: Array, valleys: Array) -> Array:
    """Return (n_breaths, 2) the PEEP at each breath's end, and its driving pressure; or NaN.

    The channel may lag behind the images, so each is read off the pressure's own course.
    """
    rows = []
    for start, end in pairwise(valleys):
        own = pressure[start : end + 1]
        if not np.isfinite(own).all() or np.ptp(own) < _LEAST_SWING:
            rows.append((np.nan, np.nan))
            continue
        high = np.flatnonzero(own > (own.min() + own.max()) / 2)
        # The last of the high pressures is already falling, and the ones before it are the plateau.
        plateau = np.median(own[high[-4:-1] if len(high) > 1 else high])
        expiration = own[high[-1] + 1 :]
        peep = np.median(expiration[len(expiration) // 2 :]) if expiration.size else own.min()
        rows.append((peep, plateau - peep))
    return np.reshape(rows, (-1, 2))
