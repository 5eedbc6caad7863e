"""A file's frames in a model's terms, without holding them all in memory."""

import mmap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.imaging.recording import Recording
from eitkit.io import Measurement, Setup
from eitkit.screening import Inspector


@dataclass(frozen=True, eq=False)
class Converted:
    """A measurement's frames, brought into a model's terms as they are sliced out.

    Attributes:
        drive_voltages: (n_frames, n_patterns) of the model's patterns, if the file has them.
    """

    frames: Array
    convert: Callable[[Array], Array]
    drive_voltages: Array | None
    ndim = 2

    @classmethod
    def of(cls, setup: Setup, measurement: Measurement, model: CEM) -> "Converted":
        """Return the frames of a measurement, which may be only one."""
        frames, voltages = (
            measurement.frames,
            measurement.drive_voltages_under(model.protocol),
        )
        if voltages is not None:
            voltages = np.broadcast_to(voltages, (len(frames), model.protocol.n_patterns))
        return cls(frames, setup.converter(measurement, model), voltages)

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, which: Any) -> Array:
        values = self.convert(self.frames[which])
        _release(self.frames)
        return values

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of a reading."""
        return self[:1].dtype

    def screened(
        self, model: CEM, screen: bool = True, done: Callable[[int], object] | None = None
    ) -> Recording:
        """Return the frames without their bad readings, judged against the typical frame."""
        inspector = Inspector.of(model).for_recording(self, self.drive_voltages) if screen else None
        return Recording.of(model, self, inspector, self.drive_voltages, done)


def _release(values: Any) -> None:
    """Let go of the pages that a read-only memory map has touched, which count as memory in use."""
    mapped = values
    while isinstance(mapped, np.ndarray):
        mapped = mapped.base
    if isinstance(mapped, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        with memoryview(mapped) as view:
            if view.readonly:
                mapped.madvise(mmap.MADV_DONTNEED)
