"""Give bare readings the usual protocol that they fit."""

from dataclasses import replace

import numpy as np

from eit_protocols import adjacent
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.io.measurement import Measurement
from eitkit.screening.conventions import OVERRULE
from eitkit.screening.families import Match, identify

_FEW_ELECTRODES = 8  # up to this many, a strong object can hide the protocol
_TRIED_FRAMES = 3


def identified(
    measurement: Measurement, transfer: Array | None, sign: int = 1, screen: bool = True
) -> Measurement:
    """Return the measurement with a protocol, a note that names it, and a finding if in doubt.

    Args:
        transfer: The body's matrix from currents to potentials; None for a disk.
        sign: The factor that the readings will get.
        screen: With False, n (n − 3) readings that fit nothing count as adjacent.

    Raises:
        ValueError: None fits.
    """
    frames, current = np.atleast_2d(measurement.readings), measurement.current or 1.0
    matches: list[Match] = []
    for k in np.unique(np.linspace(0, len(frames) - 1, _TRIED_FRAMES).astype(int)):
        frame = frames[k] * np.array([float(sign)])
        if not matches and np.isfinite(frame).any() and not np.isinf(frame).any():
            matches = identify(np.abs(frame) if measurement.magnitudes else frame, transfer)
    if not matches:
        count = frames.shape[1]
        n, paired = round(1.5 + np.sqrt(count + 2.25)), round(0.5 + np.sqrt(2 * count + 0.25))
        if paired * (paired - 1) == 2 * count and screen and not np.any(frames[0].real < 0):
            other = f", or adjacent readings of {n} electrodes" * (n * (n - 3) == count)
            raise ValueError(
                f"It states no protocol, and its {count} readings fit none of the usual ones. They "
                f"may be the two-terminal impedances of all pairs of {paired} electrodes{other}. "
                "Add the columns A, B, M and N, with M = A and N = B for two terminals."
            )
        if n * (n - 3) == count and (n <= _FEW_ELECTRODES or not screen):
            taken = replace(measurement, protocol=adjacent(n, current))
            return taken.noted(
                f"no protocol is stated, so it is taken as adjacent on {n} electrodes"
            )
        on = "" if transfer is None else f" on {len(transfer)} electrodes"
        raise ValueError(
            f"It states no protocol, and its {count} readings fit none of the usual ones{on}. "
            "Check that they are whole readings, and not differences. Add the columns A, B, M and "
            "N, or write a set-up file with a [protocol]." + f" {OVERRULE}" * (n * (n - 3) == count)
        )

    options = tuple(_under(match, measurement) for match in matches)
    if len(options) == 1:
        return options[0]
    first, second = matches[:2]
    doubt = Finding(
        "protocol",
        f"Two protocols fit the readings alike, and the first was taken: {first} (misfit "
        f"{first.misfit:.0%}); {second} (misfit {second.misfit:.0%}). State yours under "
        "[protocol] in a set-up file, or add the columns A, B, M and N.",
    )
    return replace(options[0], findings=(*measurement.findings, doubt), alternatives=options)


def _under(match: Match, measurement: Measurement) -> Measurement:
    """Return the measurement with this protocol, and with a note that names it."""
    readings = measurement.readings
    if (untaken := _untaken(match, np.atleast_2d(readings)[0])).any():
        readings = np.where(untaken, np.nan, readings)
    return replace(
        measurement,
        readings=readings,
        protocol=match.protocol(measurement.current or 1.0),
        magnitudes=measurement.magnitudes or match.sign == "magnitudes",
    ).noted(f"no protocol is stated, and the readings fit {match}")


def _untaken(match: Match, frame: Array) -> Array:
    """Return where zeros stand for the driven electrodes' readings, or for the reciprocal half."""
    a, b, m, n = match.usual.rows.T
    driven = (a == m) | (a == n) | (b == m) | (b == n)
    untaken = np.zeros(len(frame), bool)
    for part in (driven, ~driven & (m < a), ~driven & (m > a)):
        untaken |= part & (not frame[part].any())
    return untaken
