"""What each command does. The arguments are its flags."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import eitkit as ek
from eitkit.cli import inspection, simulation
from eitkit.cli import lungs as lung_report
from eitkit.cli import watch as watching
from eitkit.io import files
from eitkit.plot.canvas import panels
from eitkit.synthetic import Disk, Ellipse, Phantom, Polygon


def demo(out: str) -> int:
    """Simulate on a finer mesh, reconstruct without a reference, and draw both."""
    # An edge snaps to a row of nodes that runs along it, so the rows are turned off the x axis.
    disk, turn = ek.meshes.disk(radius=0.14, n_electrodes=32, size=0.004), np.radians(22.5)
    rotation = [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    electrodes = [*disk.electrodes[2:], *disk.electrodes[:2]]  # the first is at the top again
    mesh = ek.meshes.Mesh(disk.points @ rotation, disk.cells, electrodes)
    model = ek.CEM(mesh, ek.protocols.adjacent(32, current=1e-3), basis="node")
    triangle = Polygon([(0.015, 0.02), (0.095, 0.015), (0.04, 0.095)])
    objects = [(triangle, 0.25), (Disk((-0.06, 0.035), 0.03), 4.0)]
    phantom = Phantom(1.0, [*objects, (Ellipse((0, -0.07), (0.05, 0.022)), 0.25)])
    image = ek.reconstruct(model, ek.simulate(model, phantom, noise=0.001))

    figure, axes = panels(1, 2, (4.8, 4.0))
    fine = ek.meshes.refine(ek.meshes.refine(mesh))
    style: dict[str, Any] = {"background": 1.0, "limits": (0.2, 5)}
    ek.plot.image(fine, phantom.on(fine), title="truth", ax=axes[0], **style)
    image.plot(title="reconstruction", ax=axes[1], **style)
    with files.atomic(picture := Path(out) / "demo.png") as temporary:
        figure.savefig(temporary, dpi=110)
    image.save(picture.with_suffix(".npz"))
    error = ek.metrics.relative_error(mesh, image.conductivity, phantom)
    print(
        f"{image}\nRelative error {error:.0%}. Wrote {picture} and {picture.with_suffix('.npz')}."
    )
    return 0 if image.converged else 1


def reconstruct(data: list[str], setup: str, variable: str | None, out: str, **flags: Any) -> int:
    """Report each file as it is finished."""
    given = {name: value for name, value in flags.items() if value is not None}
    if "background" in given:
        given["background"] = _background(given["background"])
    failed = 0
    for outcome in ek.batch.reconstruct_files(data, _setup(setup, variable), out, **given):
        if outcome.written:
            print(outcome.source, "→", ", ".join(str(Path(out) / p.name) for p in outcome.written))
            print("\n".join(f"  {line}" for note in outcome.notes for line in note.split("\n")))
        if outcome.error:
            print(f"eitkit: {outcome.source}: {outcome.error}", file=sys.stderr)
            failed += 1
    if failed and len(data) > 1:
        print(f"eitkit: {failed} of {len(data)} files failed.", file=sys.stderr)
    return int(failed > 0)


def watch(source: str, setup: str, variable: str | None, **flags: Any) -> int:
    """Image frames as they arrive."""
    given = {name: value for name, value in flags.items() if value is not None}
    return watching.run(source, _setup(setup, variable), **given)


def inspect(file: str, setup: str, variable: str | None) -> int:
    """Describe a file, and give its findings."""
    for line in inspection.report(file, _setup(setup, variable)):
        print(line)
    return 0


def lungs(setup: str | None, variable: str | None, demo: bool, **flags: Any) -> int:
    """Write the lung reports of recordings; `demo` stands for one of a simulated adult."""
    return lung_report.run(setup=_setup(setup or "chest-adult", variable), **flags)


def simulate(setup: str, **flags: Any) -> int:
    """Write or resume a data set, with the options under [simulation]."""
    return simulation.run(ek.io.read_setup(setup), **flags)


def _background(flags: list[str]) -> float | dict[str, float]:
    """Return the option for the values of --background."""
    parts = [flag.rpartition("=") for flag in flags]
    try:
        values = {name.strip(): float(value) for name, _, value in parts}
    except ValueError:
        values = {}
    if len(values) < len(flags) or ("" in values and len(flags) > 1):
        raise ValueError(
            f"--background takes one number, or REGION=VALUE once for each region, such as "
            f"--background skull=0.02; not {flags}."
        )
    return values.get("", values)


def _setup(name: str, variable: str | None) -> "ek.io.Setup":
    setup = ek.io.read_setup(name)
    return setup if variable is None else setup.reading(variable)
