"""Whether readings are in the protocol's order and sign, judged against a homogeneous body."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eit_protocols import Protocol
from eitkit.arrays import Array
from eitkit.calibration.background import first_guess, telling, typical_ratio
from eitkit.forward import CEM

_SIGNS = {
    "as stated": "",
    "opposite": "negate them (`sign = -1` under [data])",
    "magnitudes": "take their magnitudes (`magnitudes = true` under [data])",
}


@dataclass(frozen=True, eq=False)
class Convention:
    """One way to read a vector of readings.

    Attributes:
        order, sign: In words.
        fix: What a user should change; empty if nothing.
        readings: The vector in the protocol's own order and sign.
        misfit: Σ|d − h| / Σ(|d| + |h|) against the best homogeneous body: 0 is perfect, 1 worst.
    """

    order: str
    sign: str
    fix: str
    readings: Array
    misfit: float


def conventions(model: CEM, readings: Array) -> list[Convention]:
    """The common orders and signs, the best fit first; among equals, the stated one."""
    predicted, found = model.evaluate(first_guess(model)).prediction.real, []
    for order, remedy, places in _orders(model.protocol):
        ordered = readings[places]
        signed = (ordered, -ordered, np.abs(ordered) * np.sign(predicted))
        for (sign, change), values in zip(_SIGNS.items(), signed, strict=True):
            if sign != "magnitudes" or not np.any(readings.real < 0):
                fix = " and ".join(filter(None, [remedy, change]))
                misfit = misfit_of(telling(model, values.real), predicted)
                found.append(Convention(order, sign, fix, values, misfit))
    # A homogeneous body fits some orders equally well, so a rarer one must fit clearly better.
    rarity = {order: 1.2**k for k, order in enumerate(dict.fromkeys(c.order for c in found))}
    return sorted(found, key=lambda c: round(c.misfit * rarity[c.order], 6))


def conforming(model: CEM, readings: Array, name: str = "readings") -> Array:
    """The readings if they fit the protocol, with signs from the model if they have none.

    Raises:
        ValueError: Another order or sign fits far better, or nothing fits.
    """
    found = conventions(model, readings)
    best, own = found[0], {c.sign: c for c in found if c.order == "as stated"}
    stated = own["as stated"]
    if "magnitudes" in own and own["magnitudes"].misfit < stated.misfit / 2:
        stated = own["magnitudes"]
    if stated.misfit > 0.1 and best.misfit < min(stated.misfit / 2, 0.4):
        raise ValueError(
            f"The {name} do not fit the protocol (misfit {stated.misfit:.0%}). They fit to "
            f"{best.misfit:.0%} with the order {best.order} and the sign {best.sign}: {best.fix}."
        )
    if stated.misfit > 0.55:
        raise ValueError(
            f"The {name} do not fit the protocol in any common order or sign (misfit "
            f"{stated.misfit:.0%} against a homogeneous body). Check the drive and sense pairs and "
            "the electrodes' numbering, and pass whole readings, not differences from a reference."
        )
    if stated.sign == "magnitudes" and np.any(stated.readings.real * readings.real < 0):
        warnings.warn(f"The {name} are all positive, so they got the model's signs.", stacklevel=4)
        return readings * np.sign(stated.readings.real)
    return readings


def misfit_of(readings: Array, predicted: Array) -> float:
    """`Convention.misfit`, against the best multiple of a prediction."""
    if np.isnan(readings).all() or not (ratio := typical_ratio(readings, predicted)) > 0:
        return 1.0
    sizes = np.abs(readings) + np.abs(ratio * predicted)
    return float(np.nansum(np.abs(readings - ratio * predicted)) / np.nansum(sizes))


def _orders(protocol: Protocol) -> Iterator[tuple[str, str, Array]]:
    """Each order's name and remedy, and where in such a file each of the readings stands."""
    own, patterns = np.arange(protocol.n_readings), protocol.patterns
    first, source = protocol.senses.argmax(axis=1), protocol.drives.argmax(axis=1)[patterns]
    n = protocol.n_electrodes
    yield "as stated", "", own
    for name, remedy, keys in [
        ("rotating with the drive", "use `rotating = true`", ((first - source) % n, patterns)),
        ("fixed, from electrode 0", "use `rotating = false`", (first, patterns)),
        (
            "rotating against the numbering",
            "reverse each pattern",
            ((source - first) % n, patterns),
        ),
        ("sense by sense", "transpose the table of readings", (patterns, first)),
        ("offset by offset", "transpose the table of readings", (patterns, (first - source) % n)),
    ]:
        places = np.argsort(np.lexsort(keys))
        if not np.array_equal(places, own):
            yield name, remedy, places
