"""The report of `eitkit inspect`."""

from collections.abc import Iterator

import numpy as np

from eitkit.calibration import consistency, conventions
from eitkit.common.arrays import Array
from eitkit.common.reporting import collected_warnings
from eitkit.forward import CEM
from eitkit.imaging import Options, screen
from eitkit.imaging.converted import Converted
from eitkit.imaging.screening import mean_frame
from eitkit.instrument.background import Background
from eitkit.instrument.homogeneous import common_phase
from eitkit.io import Measurement, Setup
from eitkit.screening.body import NO_BODY
from eitkit.screening.conventions import NO_FIT, body_misfit

_JUDGED_FRAMES = 20  # the mean of so many first frames is compared with a homogeneous body


def report(file: str, setup: Setup) -> Iterator[str]:
    """Yield the lines: what the file holds, how it fits a homogeneous body, and its findings."""
    measurement = setup.read(file)
    yield f"{file}: {measurement}"
    yield from _contents(measurement)
    model = setup.model(measurement)
    if measurement.protocol is None:
        yield f"  judged as: {model.protocol}"
    frames = Converted.of(setup, measurement, model)
    model = Background.of(model, setup.tables["reconstruction"].get("background")).relative_model
    findings, refusal = measurement.findings, ""
    typical = given = mean_frame(frames[:_JUDGED_FRAMES])
    if np.isnan(given).all():
        raise ValueError(f"{file}: All readings of the first frames are missing.")
    with collected_warnings():
        try:
            if len(frames) > 1:
                recording = frames.screened(model)
                typical, found = mean_frame(recording[:_JUDGED_FRAMES]), recording.findings
                screen(model, typical, None, Options(method="linear"))
            else:
                options = Options(method="linear", drive_voltages=_first(frames.drive_voltages))
                screened = screen(model, given, None, options)
                typical, found = screened.readings, screened.findings
            findings += found
        except ValueError as error:
            typical, refusal = given, str(error)
    yield from _fit(model, (typical / common_phase(typical)).real)
    bad = sorted({electrode for finding in findings for electrode in finding.electrodes})
    yield f"  bad electrodes: {', '.join(model.mesh.names[k] for k in bad) or 'none'}"
    yield from (f"  warning ({finding.kind}): {finding.message}" for finding in findings)
    if refusal:
        yield f"  reconstruct would refuse it: {refusal}"


def _first(rows: Array | None) -> Array | None:
    return None if rows is None else rows[0]


def _contents(measurement: Measurement) -> Iterator[str]:
    yield from (f"  note: {note}" for note in measurement.notes)
    first = measurement.frames[0].real
    if not np.isnan(first).all():
        least, most, missing = np.nanmin(first), np.nanmax(first), np.isnan(first).sum()
        yield f"  first frame: {least:.6g} to {most:.6g}, {missing} missing"
    if measurement.current:
        yield f"  current: {measurement.current:.6g} A"
    if measurement.frame_rate and measurement.n_frames > 1:
        yield f"  frame rate: {measurement.frame_rate:.4g} per second"


def _fit(model: CEM, readings: Array) -> Iterator[str]:
    yield "  against the background (misfit 0 % is perfect; tanks are under 20 %):"
    best, *others = conventions(model, readings)
    for found in (best, *others[:2]):
        yield f"    {found.misfit:4.0%}  order {found.order}, sign {found.sign}"
    if best.misfit > NO_FIT and body_misfit(model, readings) > NO_BODY:
        yield "  no common order or sign fits: check the protocol and the numbering"
    else:
        yield f"  best fit: {best.fix or 'as stated'}"
    if (checked := consistency(model.protocol, best.readings)) is None:
        yield "  reciprocity error: unknown, since too few readings are redundant"
    else:
        yield f"  reciprocity error: {checked.error:.2%}"
