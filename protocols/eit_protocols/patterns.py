"""The common protocols. Readings are ordered pattern by pattern."""

from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from eit_protocols.protocol import Array, Protocol, checked_matrix

MAX_ELECTRODES = 512


class Sensing(TypedDict, total=False):
    """How the readings of each pattern are taken.

    Keys:
        rotating: Start at the pattern's source electrode rather than at electrode 0. Default False.
        differential: Read U_m − U_n between pairs (the default), or each electrode alone.
        sense_skip: How many electrodes lie between m and n. Default 0, except in `skip`.
        ground: The electrode against which single-ended readings are taken; by default, the mean
            of all electrodes.
        include_driven: Keep readings on electrodes that carry current. Default False where the
            current runs between two electrodes.
    """

    rotating: bool
    differential: bool
    sense_skip: int
    ground: int | None
    include_driven: bool


def adjacent(n_electrodes: int, current: float = 1.0, **sensing: Unpack[Sensing]) -> Protocol:
    """Return the protocol that drives and senses between neighbouring electrodes.

    Pattern k drives the current in at electrode k and out at k + 1. The readings are U_m − U_(m+1),
    for each pair that carries no current.

    Args:
        current: In A.
        **sensing: `rotating=True` starts each pattern's readings at its source, not at electrode 0.
            `include_driven=True` keeps the readings on driven electrodes. `sense_skip` is the
            number of electrodes between the two of a pair. `differential=False` reads each
            electrode against the electrode `ground`, or else against their mean.

    Example:
        >>> import eitkit as ek
        >>> protocol = ek.protocols.adjacent(16, current=1e-3)
        >>> protocol.n_readings
        208
        >>> protocol.abmn[0].tolist()
        [0, 1, 2, 3]
    """
    return skip(n_electrodes, 0, current, **sensing)


def skip(
    n_electrodes: int, skip: int, current: float = 1.0, **sensing: Unpack[Sensing]
) -> Protocol:
    """Return the protocol that drives and senses pairs with `skip` electrodes between them.

    The other arguments are those of `adjacent`.
    """
    return rings(1, n_electrodes, current, skip=skip, **sensing)


def rings(
    n_rings: int,
    n_electrodes: int,
    current: float = 1.0,
    *,
    skip: int = 0,
    across: bool = False,
    **sensing: Unpack[Sensing],
) -> Protocol:
    """Return the `skip` protocol on rings of `n_electrodes` each, which count ring by ring.

    Pairs stay within a ring, and every pattern is read on all rings. `across` adds patterns from
    each electrode to the one in the next ring.
    """
    require_whole("n_rings", n_rings, 1, MAX_ELECTRODES // 2)
    require_whole("n_electrodes", n_electrodes, 2, MAX_ELECTRODES // n_rings)
    drives = _pairs(n_rings, n_electrodes, skip, "skip")
    if across:
        identity = np.eye(n_rings * n_electrodes)
        drives = np.vstack([drives, identity[:-n_electrodes] - identity[n_electrodes:]])
    return _sensed(drives, current, {"sense_skip": skip, **sensing}, n_rings)


def opposite(n_electrodes: int, current: float = 1.0, **sensing: Unpack[Sensing]) -> Protocol:
    """Return the protocol that drives each of the n/2 diameters, and reads between neighbours.

    The arguments are those of `adjacent`.
    """
    require_whole("n_electrodes", n_electrodes, 2, MAX_ELECTRODES)
    if n_electrodes % 2:
        raise ValueError(f"{n_electrodes} electrodes have no opposite pairs. Use `skip` instead.")
    half = n_electrodes // 2
    return _sensed(_pairs(1, n_electrodes, half - 1, "skip")[:half], current, sensing)


def one_against_all(
    n_electrodes: int, current: float = 1.0, *, common: int = 0, **sensing: Unpack[Sensing]
) -> Protocol:
    """Return the protocol whose current enters at each other electrode, and leaves at `common`.

    The other arguments are those of `adjacent`.
    """
    require_whole("n_electrodes", n_electrodes, 2, MAX_ELECTRODES)
    require_whole("common", common, 0, n_electrodes - 1)
    identity = np.eye(n_electrodes)
    return _sensed(np.delete(identity - identity[common], common, axis=0), current, sensing)


def trigonometric(
    n_electrodes: int, current: float = 1.0, *, origin: int = 0, **sensing: Unpack[Sensing]
) -> Protocol:
    """Return the protocol that drives all electrodes with cosines and sines of their angle θ.

    The n − 1 patterns are cos kθ for k = 1…n/2, and then sin kθ. θ is zero at the electrode
    `origin`, and `current` is the amplitude in A. By default every electrode is read single-ended;
    see `adjacent` for the other ways.
    """
    require_whole("n_electrodes", n_electrodes, 2, MAX_ELECTRODES)
    require_whole("origin", origin, 0, n_electrodes - 1)
    angles = 2 * np.pi * (np.arange(n_electrodes) - origin) / n_electrodes
    cosines = np.cos(np.outer(np.arange(1, n_electrodes // 2 + 1), angles))
    sines = np.sin(np.outer(np.arange(1, (n_electrodes + 1) // 2), angles))
    drives = np.vstack([cosines, sines])
    drives[np.abs(drives) < 1e-12] = 0
    return _sensed(drives, current, {"differential": False, "include_driven": True, **sensing})


def voltage_driven(
    n_electrodes: int, voltage: float = 1.0, *, rotating: bool = False, include_driven: bool = True
) -> Protocol:
    """Return the protocol that holds each electrode in turn at `voltage`, and grounds the rest.

    The voltage is in V. The readings are the currents into the body, in A.
    """
    require_whole("n_electrodes", n_electrodes, 2, MAX_ELECTRODES)
    sensing = Sensing(rotating=rotating, differential=False, include_driven=include_driven)
    return _sensed(np.eye(n_electrodes), voltage, sensing, drive="voltage")


def from_abmn(n_electrodes: int, rows: ArrayLike, current: ArrayLike = 1.0) -> Protocol:
    """Return the protocol with one four-electrode reading per row.

    Args:
        rows: (n_readings, 4) electrodes A, B, M, N, counted from 0. The current enters at A and
            leaves at B, and U_M − U_N is read.
        current: In A; one value, or one per row.

    Example:
        >>> import eitkit as ek
        >>> protocol = ek.protocols.from_abmn(8, [[0, 4, 1, 2], [0, 4, 2, 3], [1, 5, 2, 3]], 1e-3)
        >>> protocol.n_patterns, protocol.n_readings
        (2, 3)
    """
    require_whole("n_electrodes", n_electrodes, 2, MAX_ELECTRODES)
    table = np.asarray(rows)
    if table.ndim != 2 or table.shape[1] != 4 or not len(table):
        raise ValueError(f"rows must have the four columns A, B, M, N, not shape {table.shape}.")
    if (bad := np.flatnonzero(~np.isin(table, range(n_electrodes)).all(axis=1))).size:
        raise ValueError(
            f"Row {bad[0]} is {table[bad[0]].tolist()}, but electrodes count from 0 to "
            f"{n_electrodes - 1}. Subtract 1 from numbers that count from 1."
        )
    a, b, m, n = table.astype(int).T
    if (bad := np.flatnonzero((a == b) | (m == n))).size:
        raise ValueError(f"Row {bad[0]} is {table[bad[0]].tolist()}. A ≠ B and M ≠ N must hold.")
    if np.shape(current) not in ((), a.shape):
        raise ValueError(f"Give one current, or one for each of the {len(a)} rows.")
    identity = np.eye(n_electrodes)
    drives = (identity[a] - identity[b]) * _checked_amplitude(current)[..., None]
    _, first, inverse = np.unique(drives, axis=0, return_index=True, return_inverse=True)
    appearance = np.argsort(np.argsort(first))
    return Protocol(drives[np.sort(first)], identity[m] - identity[n], appearance[inverse.ravel()])


def from_matrices(drives: ArrayLike, senses: ArrayLike, *, drive: str = "current") -> Protocol:
    """Return the protocol that reads every row of `senses` under every row of `drives`.

    Use `Protocol` itself where the patterns have different readings.

    Args:
        drives: (n_patterns, n_electrodes) currents in A, or potentials in V with `drive="voltage"`.
        senses: (k, n_electrodes) weights.
    """
    drives, senses = checked_matrix("drives", drives), checked_matrix("senses", senses)
    patterns = np.repeat(np.arange(len(drives)), len(senses))
    return Protocol(drives, np.tile(senses, (len(drives), 1)), patterns, drive)


def require_whole(name: str, value: int, least: int, most: int) -> None:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")


def _checked_amplitude(amplitude: ArrayLike) -> Array:
    values = np.asarray(amplitude)
    if values.dtype.kind not in "iuf" or not np.all(np.isfinite(values) & (values != 0)):
        raise ValueError(f"The drive's amplitude must be a non-zero number, not {amplitude!r}.")
    return values


def _pairs(n_rings: int, per_ring: int, skip: int, name: str) -> Array:
    """Return rows that are +1 at electrode k, and −1 at the one skip + 1 further round its ring."""
    require_whole(name, skip, 0, per_ring - 2)
    identity = np.eye(per_ring)
    return np.kron(np.eye(n_rings), identity - np.roll(identity, skip + 1, axis=1))


def _sensed(
    drives: Array, amplitude: float, sensing: Sensing, n_rings: int = 1, drive: str = "current"
) -> Protocol:
    if unknown := sorted(set(sensing) - set(Sensing.__annotations__)):
        raise TypeError(
            f"Unknown option {unknown[0]!r}; the options are {list(Sensing.__annotations__)}."
        )
    n = drives.shape[1]
    ground = sensing.get("ground")
    if sensing.get("differential", True):
        if ground is not None:
            raise ValueError("ground is for single-ended readings. Add differential=False.")
        senses = _pairs(n_rings, n // n_rings, sensing.get("sense_skip", 0), "sense_skip")
    else:
        senses = np.eye(n)
        if ground is not None:
            require_whole("ground", ground, 0, n - 1)
            senses[:, ground] -= 1

    start = drives.argmax(axis=1) if sensing.get("rotating", False) else np.zeros(len(drives), int)
    order = (start[:, None] + np.arange(n)) % n
    usable = np.broadcast_to(senses.any(axis=1), drives.shape)
    if not sensing.get("include_driven", False):
        usable = usable & (np.abs(drives) @ np.abs(senses).T == 0)
    patterns, place = np.nonzero(np.take_along_axis(usable, order, axis=1))
    if not patterns.size:
        raise ValueError("Every reading is on a driven electrode. Pass include_driven=True.")
    rows = senses[order[patterns, place]]
    return Protocol(drives * _checked_amplitude(amplitude), rows, patterns, drive)
