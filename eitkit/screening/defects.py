"""All that is wrong with a frame."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from eitkit.common.arrays import Array
from eitkit.screening import readings, wiring
from eitkit.screening.body import NO_BODY, Body, share_shown
from eitkit.screening.contacts import loose_by_voltages, loose_contacts, scaled_electrode
from eitkit.screening.expectation import Expectation
from eitkit.screening.residuals import inconsistent_electrodes

_FEWEST_ELECTRODES = 6  # with fewer, the others cannot vouch for a body
# Some body can mimic even readings that are all zero, but would hardly hide from all the others. It
# is believed if those show this share of its contrast. Dead electrodes give under 0.08. A loose one
# gives up to 0.2, since it no longer conducts along the wall. Noise is mimicked by no body at all,
# so there it is enough that one fits.
_FOR_NOISE, _FOR_STUCK, _FOR_LOOSE, _NEVER = 0.0, 0.1, 0.3, np.inf


@dataclass(frozen=True, eq=False)
class Defects:
    """The readings of a frame that must be left out, and why.

    Attributes:
        left_out: (n_readings,) flags for all of the following.
        electrodes: The evidence against each bad one, as words that follow its name.
        swapped: Pairs of electrodes whose leads are in each other's place.
        saturated: The readings that an amplifier's range has cut off.
        outliers: The readings that the others contradict, one for each gross error.
        blank: Whether the whole frame is zeros or noise, or has the opposite sign. Nothing is then
            left out, since nothing would be left.
    """

    left_out: Array
    electrodes: dict[int, str] = field(default_factory=dict)
    swapped: tuple[tuple[int, int], ...] = ()
    saturated: tuple[int, ...] = ()
    outliers: tuple[int, ...] = ()
    blank: bool = False

    @property
    def bad_electrodes(self) -> list[int]:
        """Those with evidence against them, and those whose leads are swapped."""
        return [*self.electrodes, *(k for pair in self.swapped for k in pair)]

    def shared_with(self, others: Sequence["Defects"]) -> "Defects":
        """Return the defects that the others have too."""
        return Defects(
            np.all([self.left_out, *(other.left_out for other in others)], axis=0),
            {k: v for k, v in self.electrodes.items() if all(k in o.electrodes for o in others)},
            tuple(pair for pair in self.swapped if all(pair in o.swapped for o in others)),
            tuple(k for k in self.saturated if all(o.left_out[k] for o in others)),
            tuple(k for k in self.outliers if all(o.left_out[k] for o in others)),
        )


# Defects, and by electrode the share of a body that must show to clear it.
_Suspicion = tuple[Defects, dict[int, float]]


def find_defects(
    expectation: Expectation,
    frame: Array,
    unsigned: bool = False,
    drive_voltages: Array | None = None,
    *,
    quick: bool = False,
) -> Defects:
    """Return what is wrong with a real frame, both beside the background and beside its own body.

    Args:
        unsigned: Whether the frame's signs came from the model.
        drive_voltages: (n_patterns,) if they are known.
        quick: Fit no body if the readings that are not suspect stay near their expectation.
    """
    tests = partial(
        _tested, frame=frame, unsigned=unsigned, drive_voltages=drive_voltages, outliers=True
    )
    return _judged(expectation, frame, tests(expectation), tests, quick)


def defects_of_references(
    expectation: Expectation, frames: Array, unsigned: bool, drive_voltages: Array | None
) -> list[Defects]:
    """Return what is wrong with each of some real frames, which show about the same body.

    A body takes seconds to fit in 3D, so the verdict on a frame also holds for later ones with the
    same suspects. Outliers are not looked for: against a homogeneous body, an error that a
    reference shares with all frames looks like one, and it would cancel.

    Args:
        unsigned, drive_voltages: As for `find_defects`, the latter with a row for each frame.
    """
    verdicts: dict[Hashable, tuple[Defects, bool]] = {}
    found = []
    rows = [None] * len(frames) if drive_voltages is None else np.atleast_2d(drive_voltages)
    for frame, voltages in zip(frames, rows, strict=True):
        tests = partial(
            _tested, frame=frame, unsigned=unsigned, drive_voltages=voltages, outliers=False
        )
        suspected, shares = suspicion = tests(expectation)
        suspects = (frozenset(shares.items()), bool(suspected.saturated))
        if suspects not in verdicts:
            verdict = _judged(expectation, frame, suspicion, tests)
            verdicts[suspects] = verdict, np.array_equal(verdict.left_out, suspected.left_out)
        verdict, upheld = verdicts[suspects]
        found.append(suspected if upheld else suspected.shared_with([verdict]))
    return found


def _judged(
    expectation: Expectation,
    frame: Array,
    suspicion: _Suspicion,
    tests: Callable[[Expectation], _Suspicion],
    quick: bool = False,
) -> Defects:
    """Return what is left of a suspicion once the tests are repeated about a fitted body."""
    suspected, shares = suspicion
    needed = max(shares.values(), default=_FOR_NOISE)
    if not suspected.left_out.any() or needed == _NEVER:
        return suspected
    rest = np.where(suspected.left_out, np.nan, frame)
    usable = expectation.contact_free & ~np.isnan(rest - expectation.readings)
    if not rest[usable].any():  # nothing is left to fit a body to
        return suspected
    missed = np.abs(rest - expectation.level(rest) * expectation.readings)
    if quick and missed[usable].sum() < NO_BODY * np.abs(rest[usable]).sum():
        return suspected
    whole, without = expectation.body_of(frame), cache(lambda: expectation.body_of(rest))

    def about(body: Body) -> Defects:
        return tests(expectation.about(body, frame))[0]

    if whole.misfit < NO_BODY or without().misfit > NO_BODY:
        again = about(whole)
        if needed == _FOR_NOISE and whole.misfit < NO_BODY and not again.left_out.any():
            return again
        if not shares and again.left_out[suspected.left_out].all():  # no body changes that
            return suspected
        if share_shown(expectation.model, whole, by=without()) > max(needed, _FOR_STUCK):
            return suspected.shared_with([again])
    # There is a fault. But the body of the other readings may still clear the lesser suspects.
    worst = [k for k, share in shares.items() if share == needed]
    lesser = np.where(expectation.lost_with(worst), np.nan, frame)
    body = expectation.body_of(lesser) if len(worst) < len(shares) else without()
    narrowed = suspected.shared_with([about(body)])
    return narrowed if narrowed.bad_electrodes else suspected


def _tested(
    expectation: Expectation,
    frame: Array,
    unsigned: bool,
    drive_voltages: Array | None,
    outliers: bool,
) -> _Suspicion:
    """Return what the tests find. What one of them leaves out is hidden from the next."""
    through = expectation.through
    usable = expectation.contact_free & ~np.isnan(frame - expectation.readings)
    if np.count_nonzero((through & usable).any(axis=1)) < _FEWEST_ELECTRODES:
        return Defects(np.zeros(len(frame), bool)), {}
    cut_off = readings.saturated(expectation, frame)
    if _are_of_few_electrodes(cut_off, through & ~np.isnan(frame)):
        cut_off[:] = False  # the electrode is at fault, and not the amplifier's range
    rest = np.where(cut_off, np.nan, frame)

    electrodes: dict[int, str] = {}
    shares: dict[int, float] = {}

    def leave_out(found: dict[int, str], needed: float = _FOR_NOISE) -> bool:
        shares.update(dict.fromkeys(found, needed) | shares)
        electrodes.update(found | electrodes)
        rest[expectation.lost_with(found)] = np.nan
        return bool(found)

    leave_out(wiring.stuck_electrodes(expectation, rest), _FOR_STUCK)
    swapped = wiring.swapped_leads(expectation, rest, unsigned)
    rest[expectation.lost_with(k for pair in swapped for k in pair)] = np.nan
    leave_out(loose_by_voltages(expectation, drive_voltages), _NEVER)
    leave_out(loose_contacts(expectation, rest), _FOR_LOOSE)
    if leave_out(inconsistent_electrodes(expectation, rest)):
        leave_out(wiring.stuck_electrodes(expectation, rest))
    else:
        leave_out(wiring.erratic_electrodes(expectation, rest))
    while leave_out(scaled_electrode(expectation, rest), _NEVER):
        pass
    if gross := readings.outliers(expectation, rest) if outliers else []:
        rest[np.concatenate(gross)] = np.nan
        leave_out(wiring.stuck_electrodes(expectation, rest))

    left_out = np.isnan(rest) & ~np.isnan(frame)
    named = [*electrodes, *(k for pair in swapped for k in pair)]
    for k in expectation.enclosed(named, usable):
        electrodes[k] = "may be bad too: all its readings also go through bad ones"
    defects = Defects(
        left_out,
        dict(sorted(electrodes.items())),
        tuple(swapped),
        tuple(np.flatnonzero(cut_off).tolist()),
        tuple(sorted(int(rows[0]) for rows in gross)),
    )
    return defects, shares | {k: _NEVER for pair in swapped for k in pair}


def _are_of_few_electrodes(flags: Array, through: Array) -> bool:
    """Return whether the flagged readings are mostly those of electrodes that have many of them."""
    shares = through @ (1.0 * flags) / np.maximum(through.sum(axis=1), 1)
    spared = np.quantile(shares, 0.2)
    return bool(shares.max() > 0.4 and shares.max() > 1.5 * spared + 0.2)


def blank_among(defects: Sequence[Defects | None]) -> Array:
    """Return flags for the frames that are blank, given the defects of each."""
    return np.array([found is not None and found.blank for found in defects], bool)
