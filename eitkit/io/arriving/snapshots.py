"""Follow files that must be read whole whenever they change, and a folder of such files."""

import os
import time
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io import files
from eitkit.io.arriving.parts import Parts
from eitkit.io.devices import sciospec
from eitkit.io.formats import first_bytes
from eitkit.io.measurement import Measurement

_PATIENCE = 2.0  # seconds without a change, after which a file that has a successor is given up
_TEMPORARY = (".tmp", ".temp", ".part", ".partial", ".crdownload", "~")


class WholeFile:
    """A file that is extended or written anew. With another first frame it is a new recording.

    Attributes:
        count, opening: How many of its frames have been given, and the first of those.
    """

    def __init__(self, path: Path, parts: Parts, count: int = 0) -> None:
        self.path, self._parts, self.count = path, parts, count
        self.opening: Array | None = parts.first.frames[0] if count and parts.first else None
        self._tried: object = None

    def new_frames(self, finished: bool) -> Iterator[Measurement]:
        """Yield the frames that are new. Unless the writer has `finished`, they must look whole."""
        try:
            status = self.path.stat()
            state = status.st_size, status.st_mtime_ns, finished
            if state == self._tried or not (finished or _ends_whole(self.path)):
                return
        except (FileNotFoundError, PermissionError):  # it is being replaced, or is locked
            return
        self._tried, parts = state, self._parts
        if (found := parts.read(self.path)) is None:
            return
        if not (finished or found.n_frames > 1 or found.readings.shape[-1] == parts.n_readings):
            return
        parts.accept(found)
        opening = np.array(found.frames[0])
        if self.opening is None or not np.array_equal(opening, self.opening, equal_nan=True):
            self.count, self.opening = 0, opening
        if (start := self.count) < found.n_frames:
            self.count = found.n_frames
            yield found.part(slice(start, None))


class Folder:
    """A folder that gets a file for each frame or each few. They are read in their names' order.

    Args:
        excluded: Files in it that are no frames, such as the reference.
    """

    def __init__(self, path: Path, parts: Parts, excluded: Collection[Path]) -> None:
        self._path, self._parts, self._excluded = path, parts, excluded
        self._known: set[str] = set()
        self._open: dict[str, list[WholeFile]] = {}  # by suffix, until one has given frames
        self._suffix: str | None = None

    def new_frames(self, finished: bool) -> Iterator[Measurement]:
        """Yield the frames that are new."""
        self._list()
        for suffix, queue in self._open.items():
            while queue and self._suffix in (None, suffix):
                file, is_followed = queue[0], len(queue) > 1
                for part in file.new_frames(finished or is_followed):
                    self._suffix = suffix
                    yield part
                if not (finished or is_followed) or not (file.count or finished or _is_still(file)):
                    break
                if not file.count:
                    self._parts.left_out.append(f"{file.path.name}: {self._parts.problem}")
                del queue[0]

    def _list(self) -> None:
        if self._suffix is None and (found := sciospec.frames_in(self._path)):
            self._path = found[0].parent
        names = set(os.listdir(self._path)) - self._known
        self._known |= names
        for path in sorted(map(self._path.joinpath, names), key=files.in_natural_order):
            hidden = path.name.startswith(".") or path.name.lower().endswith(_TEMPORARY)
            if path.is_file() and not hidden and path.resolve() not in self._excluded:
                self._open.setdefault(path.suffix.lower(), []).append(WholeFile(path, self._parts))


def _ends_whole(path: Path) -> bool:
    """Return False for text that stops within a line, where the last number may be cut."""
    if not files.is_text(start := first_bytes(path)):
        return True
    with open(path, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 4, 0))
        return bool(start) and file.read().rstrip(b"\0").endswith((b"\n", b"\r"))


def _is_still(file: WholeFile) -> bool:
    return not file.path.exists() or abs(time.time() - file.path.stat().st_mtime) > _PATIENCE
