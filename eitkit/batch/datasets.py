"""Data sets of random phantoms, in chunks that a killed run keeps."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from eit_meshes import Mesh, finer
from eit_meshes.checks import MAX_GRID, require_count
from eitkit.batch.engine import spread
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.forward.anisotropy import in_each_cell
from eitkit.io import archive, files
from eitkit.linalg.threads import one_thread
from eitkit.synthetic import Noise, measure, random_phantom
from eitkit.synthetic.phantoms import placed

FORMAT_VERSION = 1

_MANIFEST = "dataset.json"
_PARTS = ("readings", "images", "seeds")


class Dataset:
    """The samples that `write_dataset` made, read when they are asked for.

    `dataset[k]` is a dictionary of "readings", "images" and "seeds" for sample k. That and `len`
    are all that PyTorch's `DataLoader` needs.

    Attributes:
        settings: What the data set was made with.
    """

    def __init__(self, folder: files.PathLike) -> None:
        self._folder = Path(folder)
        self.settings = _manifest(self._folder)
        self._count, self._chunk = self.settings["count"], self.settings["chunk"]
        if _unfinished(self._folder, self._count, self._chunk):
            raise ValueError(f"{folder} is not finished. Run the same simulation again to resume.")

    def __repr__(self) -> str:
        return f"Dataset({len(self):,} samples in {self._folder})"

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> dict[str, Array]:
        chunk, place = divmod(range(len(self))[index], self._chunk)
        return {part: np.array(_mapped(self._folder, part, chunk)[place]) for part in _PARTS}

    def __iter__(self) -> Iterator[dict[str, Array]]:
        return (self[k] for k in range(len(self)))


def write_dataset(
    model: CEM,
    folder: files.PathLike,
    count: int,
    *,
    seed: int = 0,
    grid: int = 64,
    noise: float | Noise = 0.005,
    phantom: dict[str, Any] | None = None,
    mesh: Mesh | None = None,
    chunk: int = 50,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Dataset:
    """Simulate `count` random phantoms into a folder, and return it as a `Dataset`.

    Samples that are already there are kept.

    Sample k is `random_phantom(model.mesh, [seed, k], **phantom)`, whatever the workers.

    Args:
        grid: The images have this many pixels each way; a 3D body is cut at its electrodes.
        noise, mesh: As in `simulate`. The potentials are quadratic.
        phantom: Options of `synthetic.random_phantom`.
        chunk: Samples per file.
        workers: How many local processes; by default one per core.
        cluster: The address of a Dask scheduler to use instead. It needs no shared disk.
    """
    require_count("count", count, 1, 10**8)
    require_count("chunk", chunk, 1, 10**5)
    require_count("grid", grid, 1, MAX_GRID)
    require_count("seed", seed, 0, 2**62)
    fine = model.replace(mesh=mesh or finer(model.mesh), order=2, basis="cell")
    noise = noise if isinstance(noise, Noise) else Noise(relative=noise)
    job, target = _Job(fine, model.mesh, seed, grid, noise, phantom or {}), Path(folder)
    random_phantom(
        model.mesh, [seed, 0], **job.phantom
    )  # bad options fail before anything is written
    settings = {"format_version": FORMAT_VERSION, "seed": seed, "grid": grid, "chunk": chunk}
    settings = archive.plain(settings | {"noise": asdict(noise), "phantom": job.phantom})
    settings |= {"model": _fingerprint(fine), "count": count}
    if (target / _MANIFEST).exists():
        earlier = _manifest(target)
        earlier["count"] = max(earlier["count"], count)  # a data set may grow
        if changed := [key for key in settings if settings[key] != earlier.get(key)]:
            raise ValueError(
                f"{target} holds a data set with another {changed[0]}. Use a new folder."
            )
    elif any(target.glob("*-??????.npy")):
        raise ValueError(f"{target} holds chunks but no {_MANIFEST}. Use a new folder.")
    with files.atomic(target / _MANIFEST) as temporary:
        temporary.write_text(json.dumps(settings, indent=1))
    todo = _unfinished(target, count, chunk)
    for number, arrays in spread(_simulated, job, todo, workers, cluster, progress):
        for part, array in zip(_PARTS, arrays, strict=True):
            with files.atomic(_path(target, part, todo[number].start // chunk)) as temporary:
                np.save(temporary, array)
    for leftover in target.glob(".partial-*"):
        leftover.unlink()
    return Dataset(target)


@dataclass(frozen=True, eq=False)
class _Job:
    model: CEM
    outline: Mesh
    seed: int
    grid: int
    noise: Noise
    phantom: dict[str, Any]

    @cached_property
    def pixels(self) -> tuple[Array, Array]:
        positions = self.outline.grid(self.grid)
        return positions, self.outline.sampler(positions, "cell")[1].reshape(self.grid, self.grid)


def _simulated(job: _Job, samples: range) -> tuple[Array, Array, Array]:
    seeds, (positions, inside) = [[job.seed, k] for k in samples], job.pixels
    readings, images = [], []
    with one_thread():
        for seed in seeds:
            phantom = random_phantom(job.outline, seed, **job.phantom)
            readings.append(measure(job.model, phantom, job.noise, [*seed, 1]))
            truth = placed(phantom, job.outline)(positions)
            images.append(np.where(inside, truth, np.nan).astype(np.float32))
    return np.array(readings), np.array(images), np.array(seeds)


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


def _manifest(folder: Path) -> dict[str, Any]:
    with files.reading(folder / _MANIFEST, 1e7) as file:
        with files.parsing("the description of a data set"):
            settings = json.loads(files.text(file))
            range(0, settings["count"], settings["chunk"])
        files.require_version(settings.get("format_version"), FORMAT_VERSION, "a data set")
        return settings


def _path(folder: Path, part: str, chunk: int) -> Path:
    return folder / f"{part}-{chunk:06}.npy"


def _mapped(folder: Path, part: str, chunk: int) -> Array:
    return np.load(_path(folder, part, chunk), mmap_mode="r", allow_pickle=False)


def _unfinished(folder: Path, count: int, chunk: int) -> list[range]:
    def whole(samples: range) -> bool:
        try:
            return all(
                len(_mapped(folder, p, samples.start // chunk)) == len(samples) for p in _PARTS
            )
        except (OSError, ValueError, EOFError):
            return False

    chunks = (range(start, min(start + chunk, count)) for start in range(0, count, chunk))
    return [samples for samples in chunks if not whole(samples)]
