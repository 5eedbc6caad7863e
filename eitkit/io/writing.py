"""Writing files so that a failure leaves the old ones whole."""

import errno
import os
import platform
import re
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from eitkit.common.arrays import Array

_NO_SPACE = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))
_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_PARTIAL = re.compile(r"\.partial-[0-9a-f]+(?:-(?P<host>[0-9a-f]{8})-(?P<process>\d+))?(\.|$)")
_ABANDONED = 3600.0  # seconds without a change, where it cannot be told whether the writer lives


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary name, whose file replaces `path` only once it is written whole.

    It then also removes the temporary files that killed processes have left in that folder.
    """
    target = Path(path)
    name = f".partial-{uuid.uuid4().hex}-{_HOST}-{os.getpid()}{target.suffix}"
    temporary = target.with_name(name)
    try:
        with needing_space(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with open(temporary, "r+b") as file:
                os.fsync(file.fileno())
        try:
            temporary.replace(target)
        except PermissionError:  # Windows replaces no file that is open or mapped
            raise PermissionError(
                f"{target} is in use or protected, so it was left as it is. Close the program or "
                "delete the memory map that holds it, or give another name."
            ) from None
    finally:
        with suppress(FileNotFoundError, NotADirectoryError):
            temporary.unlink()
    for leftover in target.parent.glob(".partial-*"):
        with suppress(OSError):
            if _is_abandoned(leftover):
                leftover.unlink()


@contextmanager
def needing_space(path: Path) -> Iterator[None]:
    """Name the file and the remedy if the disk, a quota or a limit on files' sizes runs out."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_SPACE or "Free some" in str(error):
            raise
        raise OSError(
            error.errno,
            f"There is no space left to write {path}. What it held before is whole. Free some "
            "space, or choose another folder.",
        ) from None


def write_rows(path: str | os.PathLike[str], count: int, pieces: Iterable[Array]) -> None:
    """Write a .npy file of `count` rows, which come in pieces.

    numpy's own writer goes through C's buffers, and misses a disk that fills within the last one.
    """
    with atomic(path) as temporary, open(temporary, "wb") as file:
        for piece in pieces:
            if not file.tell():
                write_header(file, piece.dtype, (count, *piece.shape[1:]))
            file.write(piece.tobytes())


class GrowingArray(ExitStack):
    """A .npy file that is whole after each `append`. It is created with the first rows."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self.count = path, 0

    def append(self, rows: Array) -> None:
        """Add rows like the first ones."""
        with needing_space(self._path):
            if not self.count:
                self._file, self._kind = self.enter_context(self._path.open("wb")), rows.dtype
                write_header(self._file, self._kind, (0, *rows.shape[1:]))
            self._file.seek(0, os.SEEK_END)
            self._file.write(rows.astype(self._kind, copy=False).tobytes())
            self._file.seek(0)  # the header counts the rows only once they are there
            write_header(self._file, self._kind, (self.count + len(rows), *rows.shape[1:]))
            self._file.flush()
        self.count += len(rows)


def in_single_precision(values: Array) -> Array:
    """Return real or complex values as they are stored in bulk."""
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


def write_header(file: IO[bytes], kind: np.dtype[Any], shape: tuple[int, ...]) -> None:
    """Write the header of a .npy file. Its length does not depend on the number of rows."""
    header = {"descr": np.lib.format.dtype_to_descr(kind), "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)


def _is_abandoned(temporary: Path) -> bool:
    if (parts := _PARTIAL.match(temporary.name)) is None:
        return False
    if parts["host"] is None:  # earlier releases named no writer
        return True
    if parts["host"] == _HOST and os.name == "posix":
        try:
            os.kill(int(parts["process"]), 0)  # the signal 0 only asks whether it exists
        except ProcessLookupError:
            return True
        return False
    return time.time() - temporary.stat().st_mtime > _ABANDONED
