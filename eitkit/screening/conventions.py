"""Whether readings are in the protocol's order and sign, judged against a homogeneous body."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eit_protocols import Protocol
from eitkit.common.arrays import Array
from eitkit.common.reporting import warn
from eitkit.forward import CEM
from eitkit.instrument.homogeneous import first_guess, typical_ratio, without_driven
from eitkit.screening.body import NO_BODY
from eitkit.screening.expectation import Expectation
from eitkit.screening.families import GOOD_FIT, Match, identify, resembles

OVERRULE = "If you know better, screen=False or --no-screen takes them as they are."

_SIGNS = {
    "as stated": "",
    "opposite": "negate them (`sign = -1` under [data])",
    "magnitudes": "take their magnitudes (`magnitudes = true` under [data])",
}

# Limits on `Convention.misfit`. Tanks with objects stay under 0.2, and random numbers exceed 0.7.
_GOOD_FIT = 0.1  # the stated convention is accepted, whatever the others give
_PLAUSIBLE_FIT = 0.4  # another convention may be named as the right one
NO_FIT = 0.55  # the readings are refused, unless some other body gives them
_LEAST_CORRELATION = 0.35  # and so are those whose sizes follow the predicted ones less than this
_RARITY = 1.2  # each rarer order must fit better by this factor


class NoBodyError(ValueError):
    """No body gives the readings, in any common order or sign."""


@dataclass(frozen=True, eq=False)
class Convention:
    """One order and sign in which a vector of readings may be meant, and how well it fits.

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
    """Return a `Convention` for each common order and sign, the best fit first.

    Among equal fits, the stated one comes first.
    """
    predicted, found = model.evaluate(first_guess(model)).prediction.real, []
    for order, remedy, places in _orders(model.protocol):
        ordered = readings[places]
        signed = (ordered, -ordered, np.abs(ordered) * np.sign(predicted))
        for (sign, change), values in zip(_SIGNS.items(), signed, strict=True):
            if sign != "magnitudes" or not np.any(readings.real < 0):
                fix = " and ".join(filter(None, [remedy, change]))
                misfit = misfit_of(without_driven(model, values.real), predicted)
                found.append(Convention(order, sign, fix, values, misfit))
    # A homogeneous body fits some orders equally well, so a rarer one must fit clearly better.
    rarity = {order: _RARITY**k for k, order in enumerate(dict.fromkeys(c.order for c in found))}
    return sorted(found, key=lambda c: round(c.misfit * rarity[c.order], 6))


def restored_signs(model: CEM, readings: Array, name: str = "readings") -> Array:
    """Check readings against the protocol, and return the sign that each of them needs.

    The signs are all 1, unless the readings are magnitudes. They then come from the model, with a
    warning.

    Raises:
        ValueError: Another order or sign fits far better, or nothing fits.
    """
    found = conventions(model, readings)
    best, own = found[0], {c.sign: c for c in found if c.order == "as stated"}
    stated = own["as stated"]
    if "magnitudes" in own and own["magnitudes"].misfit < stated.misfit / 2:
        stated = own["magnitudes"]
    if stated.misfit > _GOOD_FIT and best.misfit < min(stated.misfit / 2, _PLAUSIBLE_FIT):
        raise ValueError(
            f"The {name} do not fit the protocol (misfit {stated.misfit:.0%}). They fit to "
            f"{best.misfit:.0%} with the order {best.order} and the sign {best.sign}: {best.fix}. "
            f"{OVERRULE}"
        )
    if stated.misfit > _GOOD_FIT and (usual := _better_protocol(model, readings, stated)):
        raise ValueError(
            f"The {name} do not fit the protocol (misfit {stated.misfit:.0%}). They fit {usual}: "
            f"use that protocol. {OVERRULE}"
        )
    predicted = model.evaluate(first_guess(model)).prediction.real
    unlike = stated.misfit > 2 * _GOOD_FIT and not resembles(
        readings, predicted, _LEAST_CORRELATION
    )
    left = body_misfit(model, stated.readings) if stated.misfit > NO_FIT or unlike else 0.0
    if left > NO_BODY:
        raise NoBodyError(
            f"The {name} do not fit the protocol in any common order or sign (misfit "
            f"{left:.0%} against the best body). Check the drive and sense pairs and "
            "the electrodes' numbering, and pass whole readings, not differences from a reference. "
            f"{OVERRULE}"
        )
    signs = np.ones(len(readings))
    if stated.sign == "magnitudes":
        signs[predicted < 0] = -1
    if np.any(signs * readings.real < readings.real):
        warn(UserWarning(f"The {name} are all positive, so they got the model's signs."))
    return signs


def body_misfit(model: CEM, readings: Array) -> float:
    """Return the share of the readings that the best body misses, or any under `NO_BODY`."""
    readings = without_driven(model, readings.real)
    if not np.nan_to_num(readings).any():
        return 1.0
    expectation = Expectation.of(model, matrix_free=True)
    return expectation.body_of(readings, NO_BODY, amplifiers=True).misfit


def misfit_of(readings: Array, predicted: Array) -> float:
    """Return `Convention.misfit` against the best multiple of a prediction."""
    if np.isnan(readings).all() or not (ratio := typical_ratio(readings, predicted)) > 0:
        return 1.0
    sizes = np.abs(readings) + np.abs(ratio * predicted)
    return float(np.nansum(np.abs(readings - ratio * predicted)) / np.nansum(sizes))


def _better_protocol(model: CEM, readings: Array, stated: Convention) -> Match | None:
    """Return a usual protocol that fits the readings far better than the model's, if one does."""
    if model.protocol.drive != "current":
        return None
    fields = model.evaluate(first_guess(model))
    for match in identify(readings, fields.transfer.real)[:1]:
        predicted = match.predicted(fields.transfer.real)
        if (
            match.misfit < GOOD_FIT
            and misfit_of(readings + 0 * predicted, predicted) < stated.misfit / 2
        ):
            return match
    return None


def _orders(protocol: Protocol) -> Iterator[tuple[str, str, Array]]:
    """Yield each order's name and remedy, and where in such a file each reading stands."""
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
