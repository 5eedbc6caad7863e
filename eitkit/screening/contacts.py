"""Find loose contacts from the voltage that it takes to drive a current through them."""

import numpy as np

from eitkit.common.arrays import Array
from eitkit.screening.expectation import Expectation

# Each drive through a loose electrode needs this many times the usual voltage. On the chests of
# people and pigs, sound ones stay under 1.2.
_HIGH_DRIVE_VOLTAGE = 1.45
_HIGH_RESISTANCE = 4.0  # likewise for the electrode's own resistance, where the readings show it

# One factor on an electrode's readings counts if it is below this. With voltage drive an insulator
# before the electrode does just the same, so it takes more.
_LOW_GAINS = {"current": 0.78, "voltage": 0.3}
# The readings around it must follow its logarithm to within this share of that, or of 1.
_SCATTER = 0.3
_FEWEST_AROUND = 6  # of its readings; only protocols between neighbours have so many


def loose_contacts(expectation: Expectation, frame: Array) -> dict[int, str]:
    """Return the electrodes whose own readings show a high resistance, with the evidence."""
    protocol, rows = expectation.protocol, expectation.protocol.on_driven & ~np.isnan(frame)
    if protocol.drive != "current" or not rows.any():
        return {}
    homogeneous = expectation.without_reference()
    level = homogeneous.level(frame)
    senses = protocol.senses - protocol.senses.mean(axis=1, keepdims=True)
    series = protocol.drives[protocol.patterns] * senses  # what one ohm before each electrode adds
    if expectation.contact_free[rows].all():
        # No reading is free of the contacts, so the body's share is fitted together with them.
        both = np.column_stack([homogeneous.readings, series * expectation.transfer[0, 0]])
        level = abs(np.linalg.lstsq(both[rows], frame[rows])[0][0]) or level
    residual = frame / level - homogeneous.readings
    added = np.linalg.lstsq(series[rows], residual[rows], 1e-3)[0]
    times = 1 + added / expectation.transfer.diagonal()
    times /= max(np.median(times), 1)
    return {
        k: f"has poor contact: its resistance is {times[k]:.3g} times the others'"
        for k in np.flatnonzero(times > _HIGH_RESISTANCE).tolist()
    }


def loose_by_voltages(expectation: Expectation, drive_voltages: Array | None) -> dict[int, str]:
    """Return the electrodes whose drives all need a high voltage, with the evidence."""
    if drive_voltages is None:
        return {}
    times = high_drive_voltages(expectation, drive_voltages)
    return {
        k: f"has poor contact: drives through it need {times[k]:.2g} times the usual voltage"
        for k in np.flatnonzero(times).tolist()
    }


def high_drive_voltages(expectation: Expectation, voltages: Array) -> Array:
    """Return for each loose electrode the least multiple of the usual voltage that it needs.

    Args:
        voltages: (..., n_patterns) at equal currents, in any one unit; 0 or NaN if not known.

    Returns:
        (..., n_electrodes) with 0 for a sound electrode.
    """
    drives = expectation.protocol.drives
    uses = (drives != 0) & (np.count_nonzero(drives, axis=1) == 2)[:, None]
    directions = drives / np.abs(drives).max(axis=1, keepdims=True)
    usual = np.einsum("pe,ef,pf->p", directions, expectation.transfer, directions)
    known = np.abs(voltages) > 0
    times = np.ma.masked_array(np.abs(voltages) / usual, ~known)
    times = (times / np.ma.median(times, axis=-1, keepdims=True)).filled(np.inf)
    least = np.stack([times[..., used].min(axis=-1, initial=np.inf) for used in uses.T], axis=-1)
    # One drive cannot tell which of its two electrodes is loose.
    enough = 1.0 * known @ uses >= np.clip(uses.sum(axis=0), 1, 2)
    return np.where(enough & (least > _HIGH_DRIVE_VOLTAGE), least, 0)


def scaled_electrode(expectation: Expectation, frame: Array) -> dict[int, str]:
    """Return an electrode whose readings are all too small by one factor, if there is one.

    That obeys reciprocity, and an object at the electrode does much the same to distant readings.
    But an object changes the readings around it each in its own way.
    """
    ratios = expectation.compare(frame, np.isnan(frame)).ratios
    usable = expectation.contact_free & (ratios > 0)
    logs = np.log(np.where(usable, ratios, 1))
    for electrode, (own, around) in enumerate(
        zip(expectation.through & usable, expectation.around & usable, strict=True)
    ):
        inside, outside = logs[around & own], logs[around & ~own]
        if len(inside) < _FEWEST_AROUND or len(outside) < 2:
            continue
        level = np.median(outside)
        step = np.median(inside) - level
        scatter = np.abs(np.concatenate([inside - step, outside]) - level).max()
        elsewhere = np.quantile(np.abs(logs[own] - level - step), 0.75) / 2
        factor, even = np.exp(step), max(scatter, elsewhere) < _SCATTER * min(-step, 1)
        if even and factor < _LOW_GAINS[expectation.protocol.drive]:
            return {electrode: f"has poor contact: all its readings have the factor {factor:.2g}"}
    return {}
