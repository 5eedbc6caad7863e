"""Checks of one option's value, whatever the other options are."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.imaging.timing import ORDERS


def among(value: Any, choices: Any) -> bool:
    """Return whether a value is one of the choices; an array never is."""
    return (value is None or np.isscalar(value)) and value in choices


def require_positive(name: str, value: Any, or_zero: bool = False) -> None:
    """Refuse what is not one positive and finite number."""
    number = value[()] if isinstance(value, np.ndarray) else value
    if not (isinstance(number, Real) and (0 < float(number) < np.inf or (or_zero and number == 0))):
        raise ValueError(f"{name} must be {'zero or ' * or_zero}a positive number, not {value!r}.")


def checked_names(name: str, given: Any) -> tuple[str, ...]:
    """Return the names of regions; one may stand alone."""
    names = [given] if isinstance(given, str) else () if given is None else given
    if not isinstance(names, Collection) or not all(isinstance(item, str) for item in names):
        raise ValueError(f"{name} must be a list of the names of regions, not {given!r}.")
    return tuple(names)


def real_numbers(name: str, values: Any, by_region: bool = False) -> Array:
    """Return one number or a vector as floats; with `by_region`, also the values of a mapping."""
    if by_region and isinstance(values, Mapping):
        values = list(values.values())
    try:
        array = np.asarray(values)
    except ValueError:  # rows of unequal length
        array = np.array(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        raise ValueError(
            f"{name} must be one real number or a vector of them, not {array.dtype.name} of shape "
            f"{array.shape}."
        )
    return array.astype(float)


def checked_bounds(bounds: Any) -> tuple[Any, Any]:
    """Return a pair of arrays or of values by region; None stands for no bound."""
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair: the least and the greatest conductivity."
        ) from None
    if isinstance(lower, Mapping) or isinstance(upper, Mapping):  # they are compared on the mesh
        return (
            lower if isinstance(lower, Mapping) else checked_bounds((lower, None))[0],
            upper if isinstance(upper, Mapping) else checked_bounds((None, upper))[1],
        )
    lower = real_numbers("Each of the bounds", 0 if lower is None else lower)
    upper = real_numbers("Each of the bounds", np.inf if upper is None else upper)
    if lower.ndim and upper.ndim and len(lower) != len(upper):
        raise ValueError(f"The two bounds have {len(lower)} and {len(upper)} values. Match them.")
    if not np.all((lower >= 0) & (lower < upper)):
        raise ValueError(
            f"bounds must be conductivities in S/m with 0 ≤ least < greatest, not {lower} and "
            f"{upper}."
        )
    return lower, upper


def require_timing(timing: Any) -> None:
    """Refuse what is neither a named order nor times within one frame."""
    if timing is None or among(timing, ORDERS):
        return
    times = np.array(np.nan) if isinstance(timing, str) else real_numbers("timing", timing)
    if not (times.ndim == 1 and times.size and np.ptp(times) <= 1):
        raise ValueError(
            f"timing must be one of {list(ORDERS)}, or times from 0 to 1, as shares of the frames' "
            "period. Multiply times in seconds by the frame rate."
        )
