"""The list of finished files, which lets an interrupted batch resume. It goes when all are done."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any


class Journal:
    """Lines of JSON in the output folder, one for each file that was finished without an error.

    An entry holds only while the settings, the inputs and the outputs are as they were.

    Args:
        settings: All that decides the outputs. If JSON cannot hold it, nothing is recorded.
        shared: The input files that all sources depend on.
    """

    def __init__(self, folder: Path, settings: Any, shared: Sequence[Path]) -> None:
        self._path: Path | None = None
        self._entries: dict[str, Any] = {}
        with suppress(TypeError):
            text = json.dumps([settings, _states(shared)], sort_keys=True)
            self._path = folder / f".unfinished-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
        if self._path is not None and self._path.is_file():
            for line in self._path.read_text("utf-8", "replace").splitlines():
                with suppress(ValueError, TypeError):  # the last line may be cut short
                    self._entries |= json.loads(line)

    def finished(self, source: Path, stem: Path) -> tuple[list[Path], list[str]] | None:
        """Return the files that were written for a source and its notes, if those still hold."""
        with suppress(KeyError, TypeError, ValueError):
            names, notes, states = self._entries[stem.name]
            written = [stem.with_name(name) for name in names]
            if _states([source, *written]) == states:
                return written, notes
        return None

    def record(self, source: Path, stem: Path, written: list[Path], notes: list[str]) -> None:
        """Add a finished source."""
        if self._path is not None:
            entry = [[path.name for path in written], notes, _states([source, *written])]
            with open(self._path, "a", encoding="utf-8") as file:
                file.write("\n" + json.dumps({stem.name: entry}))

    def close(self) -> None:
        """Remove the list, once the batch has run to its end."""
        if self._path is not None:
            self._path.unlink(missing_ok=True)


def _states(paths: Sequence[Path]) -> list[list[int]]:
    """Return the size and the time of change of each file, and of all files in each folder."""
    files = [f for path in paths for f in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    return [[s.st_size, s.st_mtime_ns] for s in (f.stat() for f in files if f.exists())]
