"""Follow a file or a folder in the way that suits it."""

import codecs
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from eitkit.io import files
from eitkit.io.arriving.lines import Cutter, NotInLinesError
from eitkit.io.arriving.parts import Parts
from eitkit.io.arriving.snapshots import Folder, WholeFile
from eitkit.io.formats import first_bytes
from eitkit.io.measurement import Measurement

_BYTES_AT_ONCE, _COMPARED = 1_000_000, 64
_NEVER_LINES = (".get", ".eit", ".raw", ".npy", ".npz", ".mat", ".xlsx")


class Source:
    """A file or a folder that may not exist yet. Of a text file only the new lines are read.

    Args:
        is_text: Whether it is known to be text, even if it starts with a serial line's noise.
        excluded: As for `Folder`.
    """

    def __init__(
        self, path: Path, parts: Parts, is_text: bool = False, excluded: Collection[Path] = ()
    ) -> None:
        self._path, self._parts, self._is_text, self._excluded = path, parts, is_text, excluded
        self._other: Folder | WholeFile | None = None
        self._cutter = Cutter(parts)
        self._decoder: codecs.IncrementalDecoder
        self._position, self._last_bytes, self._open_line = 0, b"", ""

    def new_frames(self, finished: bool = False) -> Iterator[Measurement]:
        """Yield the frames that have become whole. Once the writer has `finished`, all are."""
        if self._other is None and not self._position and not self._begin(finished):
            return
        if self._other is None:
            try:
                yield from self._from_lines(finished)
            except NotInLinesError:
                self._other = WholeFile(self._path, self._parts, self._cutter.count)
        if self._other is not None:
            yield from self._other.new_frames(finished)

    def _begin(self, finished: bool) -> bool:
        """Choose how to follow the source. Return False if too little of it is there."""
        if self._path.is_dir():
            self._other = Folder(self._path, self._parts, self._excluded)
            return True
        start = first_bytes(self._path) if self._path.is_file() else b""
        if len(start) < (1 if finished else _COMPARED):
            return False
        in_lines = self._path.suffix.lower() not in _NEVER_LINES and files.is_text(start)
        if not (in_lines or self._is_text):
            self._other = WholeFile(self._path, self._parts)
        self._decoder = codecs.getincrementaldecoder(files.encoding_of(start))("replace")
        return True

    def _from_lines(self, finished: bool) -> Iterator[Measurement]:
        while new := self._new_bytes():
            text = re.sub("[\0-\x08\x0e-\x1f\ufeff\ufffd]", "", self._decoder.decode(new))
            *lines, self._open_line = re.split("[\r\n]+", self._open_line + text)
            yield from self._cutter.frames(lines, False)
            if len(new) < _BYTES_AT_ONCE:
                break
        if finished:
            yield from self._cutter.frames([self._open_line], True)
            if not self._cutter.count:
                raise NotInLinesError

    def _new_bytes(self) -> bytes:
        try:
            with open(self._path, "rb") as file:
                file.seek(self._position - len(self._last_bytes))
                if file.read(len(self._last_bytes)) != self._last_bytes:  # it was written anew
                    raise NotInLinesError
                new = file.read(_BYTES_AT_ONCE)
        except FileNotFoundError:
            return b""
        self._position += len(new)
        self._last_bytes = (self._last_bytes + new)[-_COMPARED:]
        return new
