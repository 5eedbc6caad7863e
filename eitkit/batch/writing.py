"""Writing a data set of random phantoms, in chunks that a killed run keeps."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eit_meshes import Mesh, finer
from eit_meshes.checks import require_count
from eit_meshes.grids import grid_shape
from eitkit.batch import dataset
from eitkit.batch.dataset import Dataset
from eitkit.batch.samples import Family, Sampler, simulated
from eitkit.common.reporting import warn
from eitkit.forward import CEM
from eitkit.forward.anisotropy import in_each_cell
from eitkit.io import archive, files
from eitkit.io.writing import write_rows
from eitkit.synthetic import Noise, random_phantom
from eitkit.synthetic.noise import as_noise
from eitkit.synthetic.simulation import Simulator
from eitkit.workers.engine import spread

_COMPARED = 100  # samples whose phantoms a resumed run makes again
_NUMBER = re.compile(rb"-?\d+\.?\d*(?:e[-+]?\d+)?")


def write_dataset(
    model: CEM,
    folder: files.PathLike,
    count: int,
    *,
    seed: int = 0,
    grid: int | Sequence[int] = 64,
    noise: float | Noise = 0.005,
    phantom: dict[str, Any] | Family | None = None,
    reference: bool = False,
    mesh: Mesh | None = None,
    chunk: int = 50,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Dataset:
    """Simulate `count` random phantoms into a folder, and return it as a `Dataset`.

    Samples that are already there are kept, and other settings or phantoms than theirs are refused.
    Sample k has the seed [seed, k], whatever the workers.

    Args:
        grid: The images' shape over the body's bounding box: n for n × n, (ny, nx), or
            (nz, ny, nx) for volumes. Row 0 has the greatest y, and slice 0 the least z. A single
            slice of a 3D body is at its electrodes.
        noise, mesh: As in `simulate`. The potentials are quadratic.
        phantom: Options of `synthetic.random_phantom`. Or a function `(mesh, seed)` → `Phantom`,
            which draws from `numpy.random.default_rng(seed)` alone.
        reference: Give each sample the readings of its body without the objects too, by the same
            instrument. The function may instead return a pair: the phantom and its reference.
        chunk: Samples per file.
        workers: How many local processes; by default one per core.
        cluster: The address of a Dask scheduler to use instead. It needs no shared disk.
    """
    require_count("count", count, 1, 10**8)
    require_count("chunk", chunk, 1, 10**5)
    require_count("seed", seed, 0, 2**62)
    if not (phantom is None or callable(phantom) or isinstance(phantom, dict)):
        raise TypeError("phantom takes options of random_phantom, or a function (mesh, seed).")
    if reference not in (True, False):
        raise ValueError(f"reference must be true or false, not {reference!r}.")
    target, noise, shape = Path(folder), as_noise(noise), _checked_grid(grid, model.mesh)
    earlier = dataset.manifest(target) if (target / dataset.MANIFEST).exists() else None
    simulator = Simulator.of(model, noise, mesh)
    box = {"box": [model.mesh.points.min(axis=0), model.mesh.points.max(axis=0)]}
    if earlier is not None and "box" not in earlier:
        # The first releases stored no box, and did not cut the mesh. Their sets go on in that way.
        fine = model.replace(mesh=mesh or finer(model.mesh), order=2, basis="cell")
        simulator, box = Simulator(fine, noise, follows=False), {}
    family = phantom if callable(phantom) else partial(random_phantom, **phantom or {})
    sampler = Sampler(simulator, model.mesh, family, seed, shape, bool(reference))
    sampler.image(sampler.phantoms(0)[0])  # bad options fail before anything is written
    settings: dict[str, Any] = {
        "format_version": dataset.FORMAT_VERSION,
        "seed": seed,
        "grid": grid,
    }
    settings |= {"chunk": chunk, "noise": _noise_settings(noise), "reference": bool(reference)}
    settings |= {"phantom": "function" if callable(phantom) else phantom or {}}
    settings |= {"model": _fingerprint(simulator.model), "count": count}
    settings = archive.plain(settings | box)
    if earlier is not None:
        _require_same_settings(target, earlier, settings)
        _require_same_phantoms(target, earlier, sampler)
    elif any(target.glob("*-??????.npy")):
        raise ValueError(f"{target} holds chunks but no {dataset.MANIFEST}. Use a new folder.")
    _fill(target, settings, sampler, workers, cluster, progress)
    return Dataset(target)


def _fill(target: Path, settings: dict[str, Any], sampler: Sampler, *spreading: Any) -> None:
    """Simulate the chunks that are lacking, and issue the first warning that any gives."""
    todo, issued = dataset.unfinished(target, settings), list[Warning]()
    if not todo:
        return
    with files.atomic(target / dataset.MANIFEST) as temporary:
        temporary.write_text(json.dumps(settings, indent=1))
    for number, (arrays, own) in spread(simulated, sampler, todo, *spreading):
        issued = issued or own
        for part in dataset.parts_of(settings):
            path = dataset.path_of(target, part, todo[number].start // settings["chunk"])
            write_rows(path, len(arrays[part]), [arrays[part]])
    for leftover in target.glob(".partial-*"):
        leftover.unlink()
    if issued:
        warn(issued[0])


def _checked_grid(grid: Any, mesh: Mesh) -> tuple[int, ...]:
    shape = grid_shape(grid, mesh.dim)
    if len(shape) < mesh.dim:
        warn(
            UserWarning("The images are one slice, which may miss objects. Give grid=(nz, ny, nx).")
        )
    return shape


def _noise_settings(noise: Noise) -> dict[str, Any]:
    settings = {own.name: getattr(noise, own.name) for own in fields(noise)}
    if noise.calibration is not None:
        settings["calibration"] = np.nan_to_num(noise.calibration.readings)
    return settings


def _require_same_settings(target: Path, earlier: dict[str, Any], settings: dict[str, Any]) -> None:
    """Refuse settings other than a data set's, but for a greater count."""
    stored = {"reference": False} | earlier | {"count": max(earlier["count"], settings["count"])}
    stored["noise"] = archive.plain(_noise_settings(Noise())) | earlier.get("noise", {})
    for key, value in settings.items():
        texts = (json.dumps(own, sort_keys=True).encode() for own in (value, stored.get(key)))
        if value != stored.get(key) and not (key in ("noise", "box") and _are_alike(*texts)):
            raise ValueError(f"{target} holds a data set with another {key}. Use a new folder.")


def _require_same_phantoms(target: Path, earlier: dict[str, Any], sampler: Sampler) -> None:
    """Refuse a family that does not give the stored samples again."""
    step, lacking = earlier["chunk"], set(dataset.unfinished(target, earlier))
    starts = set(range(0, earlier["count"], step)) - {samples.start for samples in lacking}
    for start in sorted(starts)[: -(-_COMPARED // step)] if "box" in earlier else ():
        texts, images = (dataset.mapped(target, p, start // step) for p in ("phantoms", "images"))
        for k, (text, image) in enumerate(zip(texts[:_COMPARED], images, strict=False)):
            phantom = sampler.phantoms(start + k)[0]
            # Another processor may put a pixel on the other side of an edge.
            same_pixels = np.isclose(sampler.image(phantom), image, 1e-4, 0, equal_nan=True)
            if not (_are_alike(text, dataset.description(phantom)) and same_pixels.mean() > 0.98):
                raise ValueError(
                    f"{target} holds other phantoms, such as that of sample {start + k}. Use a new "
                    "folder, or the same function, which must draw from its seed alone."
                )


def _are_alike(first: bytes, second: bytes) -> bool:
    """Return whether two texts differ only by round-off in their numbers."""
    if _NUMBER.sub(b"0", first) != _NUMBER.sub(b"0", second):
        return False
    ours, theirs = (np.array(_NUMBER.findall(text), float) for text in (first, second))
    return np.allclose(ours, theirs, 1e-6, 1e-12)


def _fingerprint(model: CEM) -> str:
    """Return a hash of all that decides the readings.

    It is taken in single precision, so that round-off does not count.
    """
    protocol, mesh = model.protocol, model.mesh
    arrays = (mesh.cells, mesh.electrode_sizes, *mesh.electrodes, np.ptp(mesh.points, axis=0))
    arrays += (protocol.drives, protocol.senses, protocol.patterns, model.contact_impedance)
    tensors = in_each_cell(model.anisotropy, mesh)
    arrays += (*mesh.passive, *(a for a in (tensors, model.passive_impedance) if a is not None))
    content = b"".join(np.asarray(a, np.float32).tobytes() for a in (*arrays, model.thickness))
    return hashlib.sha256(content + protocol.drive.encode()).hexdigest()[:16]
