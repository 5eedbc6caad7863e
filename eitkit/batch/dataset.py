"""A data set on disk: a description, and each part of the samples in chunks."""

import json
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io import archive, files
from eitkit.synthetic import Phantom

FORMAT_VERSION = 1
MANIFEST = "dataset.json"

_LARGEST_ARRAY = 10_000  # values; of a larger one, such as a mask, only the shape is stored


class Dataset:
    """The samples that `write_dataset` made, read when they are asked for.

    `dataset[k]` is a dictionary of "readings", "images" and "seeds" for sample k, and of its
    "reference" if it has one. That and `len` are all that PyTorch's `DataLoader` needs.

    Attributes:
        settings: What the data set was made with.
    """

    def __init__(self, folder: files.PathLike) -> None:
        self._folder = Path(folder)
        self.settings = manifest(self._folder)
        self._arrays = [part for part in parts_of(self.settings) if part != "phantoms"]
        if unfinished(self._folder, self.settings):
            raise ValueError(f"{folder} is not finished. Run the same simulation again to resume.")

    def __repr__(self) -> str:
        return f"Dataset({len(self):,} samples in {self._folder})"

    def __len__(self) -> int:
        return self.settings["count"]

    def __getitem__(self, index: int) -> dict[str, Array]:
        return {part: np.array(self._stored(part, index)) for part in self._arrays}

    def __iter__(self) -> Iterator[dict[str, Array]]:
        return (self[k] for k in range(len(self)))

    def objects(self, index: int) -> list[dict[str, Any]]:
        """Return a sample's objects, each with its "shape", its sizes and its "conductivity"."""
        return self._phantom(index)["objects"]

    def background(self, index: int) -> Any:
        """Return a sample's background: one conductivity, one per region, or None for a field."""
        return self._phantom(index)["background"]

    def to_hdf5(self, path: files.PathLike) -> None:
        """Write all samples to one HDF5 file, with an array for each part of them."""
        import h5py

        step = self.settings["chunk"]
        with files.atomic(path) as temporary, h5py.File(temporary, "w") as file:
            file.attrs["settings"] = json.dumps(self.settings)
            for part in parts_of(self.settings):
                chunks = range(-(-len(self) // step))
                kinds = {mapped(self._folder, part, k).dtype for k in chunks}
                kind = h5py.string_dtype() if part == "phantoms" else np.result_type(*kinds)
                shape = mapped(self._folder, part, 0).shape[1:]
                rows = {"chunks": (1, *shape), "compression": "gzip"} if part == "images" else {}
                stored = file.create_dataset(part, (len(self), *shape), kind, **rows)
                for k in chunks:
                    stored[k * step : (k + 1) * step] = mapped(self._folder, part, k).astype(kind)

    def _stored(self, part: str, index: int) -> Any:
        chunk, place = divmod(range(len(self))[index], self.settings["chunk"])
        return mapped(self._folder, part, chunk)[place]

    def _phantom(self, index: int) -> dict[str, Any]:
        if "phantoms" not in parts_of(self.settings):
            raise ValueError(
                f"{self._folder} is from a release that stored no objects. random_phantom gives "
                'them, from a sample\'s "seeds" and the data set\'s settings["phantom"].'
            )
        return json.loads(self._stored("phantoms", index), object_hook=_complex)


def description(phantom: Phantom) -> bytes:
    """Return a phantom's background and objects as JSON."""
    objects = [_plain(shape) | {"conductivity": _plain(value)} for shape, value in phantom.objects]
    background = None if callable(phantom.background) else _plain(phantom.background)
    return json.dumps({"background": background, "objects": objects}).encode()


def manifest(folder: Path) -> dict[str, Any]:
    """Return a data set's settings."""
    with files.reading(folder / MANIFEST, 1e7) as file:
        with files.parsing("the description of a data set"):
            settings = json.loads(files.text(file))
            range(0, settings["count"], settings["chunk"])
        files.require_version(settings.get("format_version"), FORMAT_VERSION, "a data set")
        return settings


def parts_of(settings: dict[str, Any]) -> list[str]:
    """Return the names of the arrays in each chunk."""
    further = ["reference"] * bool(settings.get("reference")) + ["phantoms"] * ("box" in settings)
    return ["readings", "images", *further, "seeds"]


def path_of(folder: Path, part: str, chunk: int) -> Path:
    """Return the file of one part of one chunk."""
    return folder / f"{part}-{chunk:06}.npy"


def mapped(folder: Path, part: str, chunk: int) -> Array:
    """Return that file's array, which is read when it is used."""
    return np.load(path_of(folder, part, chunk), mmap_mode="r", allow_pickle=False)


def unfinished(folder: Path, settings: dict[str, Any]) -> list[range]:
    """Return the samples of each chunk that is missing, short or damaged."""
    count, step = settings["count"], settings["chunk"]

    def is_whole(samples: range) -> bool:
        try:
            arrays = (mapped(folder, part, samples.start // step) for part in parts_of(settings))
            return all(len(array) == len(samples) for array in arrays)
        except (OSError, ValueError, EOFError):
            return False

    chunks = (range(start, min(start + step, count)) for start in range(0, count, step))
    return [samples for samples in chunks if not is_whole(samples)]


def _plain(value: Any) -> Any:
    """Return what JSON can hold of a shape, or of one of its attributes."""
    if hasattr(value, "distance"):
        names = [own.name for own in fields(value)] if is_dataclass(value) else []
        own = {name.replace("shape", "of"): _plain(getattr(value, name)) for name in names}
        return {"shape": type(value).__name__} | own
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, complex | np.complexfloating):
        return {"real": float(value.real), "imag": float(value.imag)}
    if isinstance(value, np.ndarray) and value.size > _LARGEST_ARRAY:
        return f"an array of the shape {value.shape}"
    is_data = isinstance(value, str | int | float | list | tuple | np.ndarray | np.generic)
    return archive.plain(value) if is_data else type(value).__name__


def _complex(table: dict[str, Any]) -> Any:
    return complex(**table) if set(table) == {"real", "imag"} else table
