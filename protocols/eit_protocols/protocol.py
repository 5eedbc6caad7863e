"""The protocol: drive patterns and readings as matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eit_protocols.reciprocity import independent_readings

Array = NDArray[Any]

_LARGEST_GRAM = 6000


def _kept(compute: Callable[[Any], Any]) -> Any:
    """Return a property that is computed once.

    `functools.cached_property` has a lock before Python 3.12, which a forked process may inherit.
    """

    def value(self: Any) -> Any:
        if (name := f"_{compute.__name__}") not in self.__dict__:
            self.__dict__[name] = compute(self)
        return self.__dict__[name]

    return property(wraps(compute)(value))


class Reading(NamedTuple):
    """The electrodes of one reading, by the sign of their drive and of their weight in it."""

    pattern: int
    source: tuple[int, ...]
    sink: tuple[int, ...]
    plus: tuple[int, ...]
    minus: tuple[int, ...]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Protocol:
    """The drive patterns of an instrument, and the readings that it takes under each.

    Reading r is `senses[r] @ response`, where the body responds to `drives[patterns[r]]`.

    With current drive the response is the electrodes' potentials, measured from their mean.
    With voltage drive it is the currents into the body.

    Args:
        drives: (n_patterns, n_electrodes) currents into the body in A, or potentials in V.
        senses: (n_readings, n_electrodes) weights.
        patterns: (n_readings,) the row of `drives` that is applied during each reading.
        drive: "current" or "voltage".
    """

    drives: Array
    senses: Array
    patterns: Array
    drive: str

    def __init__(
        self, drives: ArrayLike, senses: ArrayLike, patterns: ArrayLike, drive: str = "current"
    ) -> None:
        if drive not in ("current", "voltage"):
            raise ValueError(f'drive must be "current" or "voltage", not {drive!r}.')
        drives, senses = checked_matrix("drives", drives), checked_matrix("senses", senses)
        patterns = np.array(patterns)
        if drives.shape[1] != senses.shape[1]:
            raise ValueError(
                f"drives has {drives.shape[1]} columns and senses has {senses.shape[1]}. "
                "Both need one column per electrode; transpose the one that has them as rows."
            )
        if patterns.shape != (len(senses),) or not np.isin(patterns, range(len(drives))).all():
            raise ValueError(
                f"patterns must give each of the {len(senses)} readings a drive pattern from 0 "
                f"to {len(drives) - 1}."
            )
        for name, rows in (("Drive pattern", drives), ("Reading", senses)):
            if (idle := np.flatnonzero(np.ptp(rows, axis=1) == 0)).size:
                raise ValueError(
                    f"{name} {idle[0]} treats all electrodes alike, so it gives nothing. Remove it."
                )
        net = drives.sum(axis=1)
        # Patterns read from files are rounded; the model takes a small remainder as spread evenly.
        leaky = np.flatnonzero(np.abs(net) > 1e-3 * np.abs(drives).sum(axis=1))
        if drive == "current" and leaky.size:
            raise ValueError(
                f"The currents of drive pattern {leaky[0]} sum to {net[leaky[0]]:.3g} A. "
                "What enters must leave: make each row of drives sum to zero."
            )
        patterns = patterns.astype(np.int64)
        for array in (drives, senses, patterns):
            array.flags.writeable = False
        checked = {"drives": drives, "senses": senses, "patterns": patterns, "drive": drive}
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return (
            f"Protocol({self.drive} drive, {self.n_electrodes} electrodes, "
            f"{self.n_patterns} patterns, {self.n_readings} readings)"
        )

    @property
    def n_electrodes(self) -> int:
        """The number of electrodes."""
        return self.drives.shape[1]

    @property
    def n_patterns(self) -> int:
        """The number of drive patterns."""
        return len(self.drives)

    @property
    def n_readings(self) -> int:
        """The number of readings."""
        return len(self.senses)

    def reading(self, index: int) -> Reading:
        """Return the electrodes that drive and sense in one reading, as a `Reading`."""
        pattern = int(self.patterns[index])
        drive, sense = self.drives[pattern], self.senses[index]
        signs = (drive > 0, drive < 0, sense > 0, sense < 0)
        return Reading(pattern, *(tuple(np.flatnonzero(s).tolist()) for s in signs))

    @property
    def abmn(self) -> Array:
        """(n_readings, 4) electrodes. The current goes from A to B, and U_M − U_N is read."""
        drives, senses = self.drives[self.patterns], self.senses
        signs = np.stack([drives > 0, drives < 0, senses > 0, senses < 0], axis=1)
        if (other := np.flatnonzero((signs.sum(axis=2) != 1).any(axis=1))).size:
            raise ValueError(
                f"Reading {other[0]} is not between two pairs of electrodes. "
                "Use `protocol.reading(index)` to see its electrodes."
            )
        return signs.argmax(axis=2)

    @property
    def on_driven(self) -> Array:
        """(n_readings,) whether a reading senses an electrode that its pattern drives."""
        return ((self.drives[self.patterns] != 0) & (self.senses != 0)).any(axis=1)

    def involves(self, electrodes: ArrayLike) -> Array:
        """Return (n_readings,) flags for the readings that drive or sense these electrodes."""
        chosen = np.ravel(electrodes)
        if not np.isin(chosen, range(self.n_electrodes)).all():
            raise ValueError(f"Electrodes count from 0 to {self.n_electrodes - 1}, not {chosen}.")
        touched = (self.drives[self.patterns] != 0) | (self.senses != 0)
        return np.asarray(touched[:, chosen.astype(int)].any(axis=1))

    def select(self, readings: ArrayLike) -> "Protocol":
        """Return the protocol with only these readings, given as a mask or as indices."""
        chosen = np.asarray(readings)
        return Protocol(self.drives, self.senses[chosen], self.patterns[chosen], self.drive)

    @_kept
    def channels(self) -> tuple[Array, Array]:
        """The distinct rows of `senses`, and (n_readings,) which of them each reading has."""
        # Rows compare far faster as bytes than as numbers. Adding 0 turns −0 into 0.
        rows = np.ascontiguousarray(self.senses + 0.0)
        _, first, which = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), True, True)
        distinct, order = np.unique(rows[first], axis=0, return_inverse=True)
        return distinct, order.ravel()[which]

    @_kept
    def redundancy(self) -> tuple[Array, Array] | None:
        """Independent readings, and the matrix that gives all readings from them.

        Reciprocity makes every reading a linear function of one symmetric matrix, so for any body
        `readings == matrix @ readings[rows]`. None if there are too many readings to find out.
        """
        if self.n_readings > _LARGEST_GRAM:
            return None
        return independent_readings(self.drives, self.senses, self.patterns)


def checked_matrix(name: str, values: ArrayLike) -> Array:
    """Return a finite, non-empty matrix with a column for each electrode."""
    matrix = np.array(values, dtype=float)
    if matrix.ndim != 2 or not len(matrix) or matrix.shape[1] < 2:
        raise ValueError(
            f"{name} must have at least one row, and one column for each of at least two "
            f"electrodes, but its shape is {matrix.shape}."
        )
    if (bad := np.flatnonzero(~np.isfinite(matrix).all(axis=1))).size:
        raise ValueError(f"Row {bad[0]} of {name} is not finite. Give a number for each electrode.")
    return matrix
