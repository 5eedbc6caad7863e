"""Sound readings of bodies that are not a few small objects in a round tank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import eit_meshes as meshes
import eit_protocols as protocols
from eit_meshes import Mesh
from eit_protocols import Protocol
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.imaging import Image, reconstruct
from eitkit.synthetic import Noise, Phantom, simulate

FLAT_BODIES = ("disk", "square", "L", "strip", "hole", "half ring", "one side")
SOLID_BODIES = ("cylinder", "column", "box from above")
KINDS = ("small", "large", "layer", "gradient", "at the wall", "shell")
PROTOCOLS: dict[str, Callable[[int], Protocol]] = {
    "adjacent": protocols.adjacent,
    "opposite": protocols.opposite,
    "skip 2": lambda n: protocols.skip(n, 2),
    "trigonometric": protocols.trigonometric,
    "voltage": protocols.voltage_driven,
}
_CONTRASTS = (1.02, 1.2, 3, 10, 100, 1000)
_NOISES = (Noise(relative=1e-3), Noise(relative=1e-2), Noise(snr=60), Noise(snr=40))
_ACCUSATIONS = {"electrode", "outliers", "saturation", "protocol", "outline", "depth", "gains"}
# An image is good below the first error, over a flat image's, and invents things above the second.
# Readings under so many times their noise from a homogeneous body's need show nothing.
_GOOD, _INVENTED, _VISIBLE = 0.9, 1.2, 2.0


class _Body(NamedTuple):
    """A mesh, a place well inside it, and the room round that."""

    mesh: Mesh
    centre: tuple[float, ...]
    room: float


@dataclass(frozen=True)
class Case:
    """One body with one kind of contrast in it, and how it is measured."""

    body: str
    n_electrodes: int
    protocol: str
    kind: str
    contrast: float
    noise: Noise
    referenced: bool
    seed: int = 0

    @classmethod
    def random(cls, seed: int, bodies: tuple[str, ...] = FLAT_BODIES) -> "Case":
        """Return a case in which each choice is drawn by itself."""
        rng = np.random.default_rng(seed)

        def one_of(choices: Any) -> Any:
            return list(choices)[rng.integers(len(choices))]

        body, contrast = one_of(bodies), one_of(_CONTRASTS) ** one_of((-1.0, 1.0))
        count = one_of((8, 12, 24) if body in FLAT_BODIES else (16, 24))
        drawn = one_of(PROTOCOLS), one_of(KINDS), contrast, one_of(_NOISES), one_of((False, True))
        return cls(body, count, *drawn, seed)

    @property
    def model(self) -> CEM:
        """The model to image with."""
        mesh = _body(self.body, self.n_electrodes).mesh
        return CEM(mesh, PROTOCOLS[self.protocol](self.n_electrodes), 0.01, basis="node")

    @property
    def phantom(self) -> Phantom:
        """The truth, on a background of 1. Layers and gradients run up the last axis."""
        mesh, centre, room = _body(self.body, self.n_electrodes)
        low, high = mesh.points[:, -1].min(), mesh.points[:, -1].max()

        def exponent(points: Array) -> Array:
            height = (points[..., -1] - low) / (high - low)
            radius = np.linalg.norm(points - centre, axis=-1) / room
            return {
                "small": radius < 0.45,
                "large": radius < 1.1,
                "layer": height > 0.6,
                "gradient": height - 0.5,
                "at the wall": np.linalg.norm(points - mesh.electrode_centers[1], axis=-1)
                < 0.7 * room,
                "shell": abs(radius - 0.65) < 0.2,
            }[self.kind]

        return Phantom(lambda points: self.contrast ** (1.0 * exponent(points)))

    def measured(self) -> tuple[Array, Array | None, float]:
        """Return the readings, any reference, and the signal over the noise in root mean square."""
        clean, empty = (np.array(simulate(self.model, body)) for body in (self.phantom, 1.0))
        deviations = np.maximum(self.noise.deviation(clean), 1e-9 * np.abs(clean).max())
        seen, flat = clean / deviations, empty / deviations
        signal = np.sqrt(np.mean((seen - flat * (flat @ seen) / (flat @ flat)) ** 2))
        reference = self.noise.apply(empty, [self.seed, 1]) if self.referenced else None
        return self.noise.apply(clean, [self.seed, 0]), reference, float(signal)

    def error(self, image: Image) -> float:
        """Return the error of log conductivity, clipped to a factor of 10, over a flat image's."""
        mesh = image.mesh
        values = image.conductivity[mesh.cells].mean(axis=1), self.phantom.on(mesh)
        found, true = np.log(np.clip(values, 0.1, 10))
        flat = np.average(true, weights=mesh.volumes)
        return float(
            np.sqrt(mesh.volumes @ (found - true) ** 2 / (mesh.volumes @ (true - flat) ** 2))
        )

    def verdict(self) -> str:
        """Return how the defaults fare: one of `VERDICTS`."""
        readings, reference, signal = self.measured()
        try:
            image = reconstruct(self.model, readings, reference=reference)
        except ValueError:
            return "refused"
        error, kinds = self.error(image), {finding.kind for finding in image.findings}
        if kinds & _ACCUSATIONS:
            return "false alarm"
        if error < _GOOD:
            return "good"
        if kinds:
            return "bad, with a finding"
        return "too faint" if signal < _VISIBLE and error < _INVENTED else "bad and silent"


VERDICTS = ("good", "too faint", "bad, with a finding", "bad and silent", "false alarm", "refused")


@cache
def _body(name: str, n: int) -> _Body:
    middles = (np.arange(n) + 0.5) / n
    match name:
        case "disk":
            return _Body(meshes.disk(1, n, size=0.14), (0.3, 0.2), 0.55)
        case "square":
            return _Body(meshes.rectangle((2, 2), n, size=0.16), (0.35, 0.3), 0.55)
        case "L":
            corners = [(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)]
            mesh = meshes.polygon(
                corners, n, electrode_width=2.4 / n, size=0.14, positions=8 * middles
            )
            return _Body(mesh, (0.3, -0.5), 0.45)
        case "strip":
            return _Body(meshes.rectangle((3, 0.6), n, size=0.1), (0.5, 0.0), 0.3)
        case "hole":
            whole = meshes.disk(1, n, size=0.12)
            kept = whole.cells[np.linalg.norm(whole.centroids, axis=1) > 0.35]
            return _Body(Mesh(whole.points, kept, whole.electrodes), (0.5, 0.45), 0.35)
        case "half ring":
            whole = meshes.disk(1, 2 * n, size=0.16)
            return _Body(Mesh(whole.points, whole.cells, whole.electrodes[:n]), (0.5, 0.2), 0.45)
        case "one side":
            places = [(1.8 * x - 0.9, 0.5) for x in middles]
            mesh = meshes.rectangle((2.4, 1), positions=places, electrode_width=0.8 / n, size=0.14)
            return _Body(mesh, (0.2, 0.18), 0.3)
        case "cylinder":
            section = meshes.disk(1, n // 2, size=0.3)
            mesh = meshes.extrude(section, 1.5, 7, rings=[(0.4, 0.6), (0.9, 1.1)])
            return _Body(mesh, (0.35, 0.2, 0.75), 0.55)
        case "column":
            rings = [(z - 0.15, z + 0.15) for z in (0.8, 1.6, 2.4, 3.2)]
            mesh = meshes.extrude(meshes.disk(0.6, n // 4, size=0.25), 4, 14, rings=rings)
            return _Body(mesh, (0.1, 0.1, 1.9), 0.5)
        case "box from above":
            block = meshes.extrude(meshes.rectangle((2, 2), 4, size=0.17), 1, 6)
            rows = [
                (x, y, 1) for x in np.linspace(-0.75, 0.75, n // 4) for y in (-0.6, -0.2, 0.2, 0.6)
            ]
            return _Body(meshes.with_electrodes(block, rows, 0.12), (0.2, 0.1, 0.65), 0.4)
    raise ValueError(f"body must be one of {[*FLAT_BODIES, *SOLID_BODIES]}, not {name!r}.")
