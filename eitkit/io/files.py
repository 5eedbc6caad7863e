"""What all readers share: limits, decoding, and errors that name the file."""

import codecs
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io.writing import atomic as atomic

PathLike = str | os.PathLike[str]

MAX_TEXT = 500_000_000
MAX_BINARY = 4_000_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@contextmanager
def reading(path: PathLike, limit: float = MAX_BINARY) -> Iterator[Path]:
    """Check that a file can be read, and put its name before any complaint about its content."""
    file = Path(path)
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder. Name a file in it.")
    if not file.is_file():
        raise FileNotFoundError(f"{file} does not exist. Check the path.")
    with about(file):
        if not (size := file.stat().st_size):
            raise ValueError("The file is empty. Save or copy it again.")
        require_within(size, limit)
        yield file


@contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Put a file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        named = str(error).startswith(str(Path(path)))
        raise ValueError(str(error) if named else f"{Path(path)}: {error}") from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever another library raises into one plain error.

    Use it only on a file that starts as one of this kind does, since the error calls it damaged.
    """
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except (Exception, SystemExit) as error:  # meshio exits
        cause = "" if isinstance(error, SystemExit) else f" ({type(error).__name__}: {error})"
        raise ValueError(
            f"It starts as {kind}, but is damaged{cause}. Save or copy it again."
        ) from None


def require_within(size: float, limit: float) -> None:
    """Refuse content of more than `limit` bytes."""
    if size > limit:
        raise ValueError(
            f"It holds {size / 1e6:,.0f} MB, and the limit for this format is {limit / 1e6:,.0f} "
            "MB. Split it, or save a long recording as .npy, which has no limit."
        )


def require_small_zip(path: Path, kind: str, limit: float) -> None:
    """Refuse an archive by its unpacked size."""
    with parsing(kind), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_within(size, limit)


def is_text(start: bytes) -> bool:
    """Return whether a file's first bytes are text in one of the encodings that `text` reads."""
    decoded = start.decode(encoding_of(start), "replace").rstrip("\0\x1a")
    return not re.search("[\0-\x08\x0e-\x19]", decoded)


def encoding_of(start: bytes) -> str:
    """Return the Unicode encoding that a file's first bytes suggest."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and start[:400].count(0) > len(start[:400]) / 3:
        return "utf-16-le" if start[1:2] == b"\0" else "utf-16-be"
    return encoding


def text(path: Path) -> str:
    """Return the text, from any Unicode encoding or a Western code page; lines end in LF."""
    raw = path.read_bytes()
    try:
        decoded = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        decoded = raw.decode("cp1252", "replace")
    decoded = decoded.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in decoded:
        raise ValueError("It is not text, and its suffix names no known format. Check the suffix.")
    return decoded.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def in_natural_order(path: Path) -> str:
    """Return a key that sorts "frame 2" before "Frame 10"."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), path.name.lower())


def npz(path: Path) -> dict[str, Array]:
    """Return the arrays in a NumPy archive. Pickled objects are refused."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError("It is no NumPy archive. Name an .npz file.")
    require_small_zip(path, "a NumPy archive", MAX_BINARY)
    with plain_numpy("a NumPy archive"), np.load(path, allow_pickle=False) as archive:
        return dict(archive)


@contextmanager
def plain_numpy(kind: str) -> Iterator[None]:
    """Report errors as `parsing` does, and name Python objects in the file as such."""
    try:
        with parsing(kind):
            yield
    except ValueError as error:
        if not re.search("allow_pickle|Python objects", str(error)):
            raise
        raise ValueError(
            "It holds pickled Python objects, which are never loaded. Save plain arrays of numbers."
        ) from None


def require_version(found: object, current: int, kind: str) -> None:
    """Refuse a format version that this release does not know."""
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"It is not {kind}: format_version should be {current}, not {found!r}.")
    if found > current:
        raise ValueError(
            f"It has format_version {found}, and this eitkit reads up to {current}. Upgrade eitkit."
        )
