"""The command `eitkit lungs`."""

from pathlib import Path

import numpy as np

import eitkit as ek
from eitkit.common.findings import FindingWarning
from eitkit.common.reporting import collected_warnings
from eitkit.io import Measurement, Setup, files
from eitkit.synthetic import BreathingChest

_DEMO_SECONDS, _DEMO_RATE, _DEMO_NOISE = 40, 20.0, 0.002


def run(
    file: str | None,
    setup: Setup,
    frame_rate: float | None,
    mirrored: bool,
    screen: bool | None,
    out: str,
) -> int:
    """Write the report of a recording, or without one that of a simulated chest."""
    if Path(out).exists() and not Path(out).is_dir():
        raise NotADirectoryError(f"{out} is a file. Name a folder for the output.")
    read_with = setup.mirrored() if mirrored else setup
    with collected_warnings() as issued:
        if file is None:
            measurement, name, stem = _simulated(setup), "a simulated chest", "demo"
        else:
            path = Path(file).resolve() if Path(file).is_dir() else Path(file)
            measurement, name = read_with.read(file, screen), path.name
            stem = name if path.is_dir() else path.stem
        with files.about(file or name):
            analysis = ek.lungs.analyse_measurement(
                measurement, read_with, frame_rate, screen=screen
            )
    notes = [
        *measurement.notes,
        *dict.fromkeys(
            str(warning) for warning in issued if not isinstance(warning, FindingWarning)
        ),
        f"the set-up is {setup.path.stem}{', mirrored' * mirrored}",
    ]
    if frame_rate is not None and measurement.frame_rate not in (None, frame_rate):
        notes.append(
            f"the given {frame_rate:g} frames per second overrule {measurement.frame_rate:g}"
        )
    target = Path(out) / stem
    if file is not None and Path(file).suffix.lower() in (".html", ".json"):
        target = Path(out) / f"{stem}-result"  # so that the input is never overwritten
    written = ek.lungs.write_report(
        analysis,
        target,
        title=name,
        mesh=read_with.model(measurement).mesh,
        events=measurement.events,
        notes=notes,
    )
    print(file or name, "→", ", ".join(map(str, written)))
    doubts = (f"warning ({finding.kind}): {finding.message}" for finding in analysis.findings)
    print("\n".join(f"  {line}" for line in (*notes, repr(analysis), *doubts)))
    return 0


def _simulated(setup: Setup) -> Measurement:
    """Return a recording of the set-up's chest, made on a finer mesh and with other tissues."""
    model, table = setup.model(), dict(setup.tables["mesh"])
    if table.pop("shape", None) != "chest":
        raise ValueError("The demo needs a chest. Use chest-adult, chest-neonate or chest-pig.")
    finer = ek.meshes.chest(**table | {"size": 0.6 * np.sqrt(model.mesh.volumes.max())})
    chest = BreathingChest(model.replace(mesh=finer), left_share=0.4, delay=0.2)
    times = np.arange(_DEMO_SECONDS * _DEMO_RATE) / _DEMO_RATE + 1
    truth = (
        f"it is simulated with {chest.breaths_per_minute:g} breaths per minute, a pulse of "
        f"{chest.pulse_per_minute:g}, a left share of {chest.left_share:g}, a front share of "
        f"{chest.front_share:g}, and a back that lags by {chest.delay:g} s"
    )
    readings = chest.readings(times, _DEMO_NOISE)
    return Measurement(
        readings, model.protocol, notes=(truth,), first_electrode=1, frame_rate=_DEMO_RATE
    )
