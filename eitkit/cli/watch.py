"""`eitkit watch`: follow a source until it ends or is interrupted, and report each frame."""

import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from eitkit.batch.job import Job, options_beside
from eitkit.batch.live import Imaged, LiveRecording
from eitkit.common.locks import warnings_ignored
from eitkit.imaging import Options
from eitkit.imaging.grids import checked_size
from eitkit.io import Setup, files
from eitkit.io.arriving.parts import Parts
from eitkit.io.arriving.sources import Source
from eitkit.io.writing import needing_space
from eitkit.plot.live import LivePicture

_GRID, _REFERENCE_FRAMES = 64, 10
_POLL, _SILENCE = 0.02, 5.0  # seconds between two looks at the source, and before saying why
# After a picture, the next one waits so many times as long as that took.
_REST_ON_SCREEN, _REST_ON_DISK = 2.0, 6.0
_OUTPUTS = ("readings.npy", "frames.npy", "latest.png", "input.txt")


def run(
    source: str,
    setup: Setup,
    out: str,
    reference: str | None = None,
    reference_frames: int = _REFERENCE_FRAMES,
    timeout: float = np.inf,
    grid: int = _GRID,
    square: bool = False,
    z: float | None = None,
    **options: Any,
) -> int:
    """Image frames as they arrive; the arguments are the command's flags."""
    if reference_frames < 1 or not timeout > 0:
        raise ValueError("--reference-frames and --timeout must be positive.")
    if Path(out).resolve() == Path(source).resolve():
        raise ValueError(f"{out} is both watched and written to. Give another folder as --out.")
    job = Job.of(setup, reference, checked_size(grid), False, _linear(setup, options), square)
    readings, images, picture, log = _free_names(Path(out))
    known = None if job.reference is None else job.reference.readings.shape[-1]
    inputs = {path.resolve() for path in (*setup.inputs, *map(Path, filter(None, [reference])))}
    with (
        tempfile.TemporaryDirectory() as scratch,
        closing(LiveRecording(replace(job, z=z), reference_frames, readings, images)) as recording,
        closing(_Report(recording, picture, square)) as report,
        _interruption() as interrupted,
        warnings_ignored(),  # each finding is printed in its place
    ):
        parts = Parts(setup, options.get("screen"), Path(scratch, "lines.txt"), known)
        copier = _Copier(log) if source == "-" else None
        followed = Source(log if copier else Path(source), parts, bool(copier), inputs)
        _say(f"Watching {'standard input' if copier else source}. Ctrl-C ends it.")
        last, is_over, has_complained = time.monotonic(), False, False
        while not is_over:
            waited = time.monotonic() - last
            # After Ctrl-C the writer goes on, so its last line may be cut.
            finished = waited > timeout or (copier is not None and copier.has_ended())
            is_over = finished or bool(interrupted)
            for part in followed.new_frames(finished):
                report.add(recording.add(part))
                last = time.monotonic()
            while parts.left_out:
                _say(f"Left out. {parts.left_out.pop(0)}")
            if waited > _SILENCE and parts.first is None and parts.problem and not has_complained:
                _say(f"No frame yet. {parts.problem}")
                has_complained = True
            report.draw()
            time.sleep(_POLL)
        report.add(recording.flush())
    if report.latest is None:
        problem = parts.problem or "Check its name, and that the device is writing."
        raise ValueError(f"No frame came from {source}. {problem}")
    _say(f"Wrote {report.latest.number + 1} frames to {images}, {readings} and {picture}.")
    return 0


class _Report:
    """A line for each frame and each finding, and pictures of as many frames as time allows."""

    def __init__(self, recording: LiveRecording, path: Path, square: bool) -> None:
        self._recording, self._path, self._square = recording, path, square
        self._picture: LivePicture | None = None
        self.latest: Imaged | None = None
        self._shown, self._due = -1, 0.0

    def add(self, frames: Iterable[Imaged]) -> None:
        for self.latest in frames:
            for finding in self.latest.findings:
                print(f"warning ({finding.kind}): {finding.message}", flush=True)
            if self._picture is None:
                assert self._recording.model is not None
                self._picture = LivePicture(self._recording.model.mesh, self._square)
            if not self._picture.on_screen:
                print(self._line(self.latest), flush=True)

    def draw(self, is_last: bool = False) -> None:
        picture, latest, began = self._picture, self.latest, time.monotonic()
        if picture is None or latest is None:
            return
        is_due = latest.number > self._shown and began >= self._due
        if is_due or is_last:
            title = f"frame {latest.number}{self._doubt(latest)}"
            picture.show(latest.image, title, latest.defects is not None)
        picture.handle_events()
        if is_last or (is_due and not picture.on_screen):
            with files.atomic(self._path) as temporary:
                picture.save(temporary)
        if is_due:
            rest = _REST_ON_SCREEN if picture.on_screen else _REST_ON_DISK
            self._shown, self._due = latest.number, began + (1 + rest) * (time.monotonic() - began)

    def close(self) -> None:
        self.draw(is_last=True)
        if self._picture is not None:
            self._picture.close()

    def _line(self, frame: Imaged) -> str:
        inside = frame.image.real[np.isfinite(frame.image)]
        if not inside.size:
            return f"frame {frame.number}: blank"
        return (
            f"frame {frame.number}: mean change {inside.mean():+.2%}, from {inside.min():+.1%} to "
            f"{inside.max():+.1%}{self._doubt(frame)}"
        )

    def _doubt(self, frame: Imaged) -> str:
        if frame.defects is None or frame.defects.blank or self._recording.model is None:
            return ""
        names = [self._recording.model.mesh.names[k] for k in frame.defects.bad_electrodes]
        what = f"electrode {', '.join(names)}" if names else "some readings"
        return f"; {what} left out"


class _Copier(threading.Thread):
    """Copy standard input to a file as it comes, so that a slow picture never blocks the device."""

    def __init__(self, path: Path) -> None:
        super().__init__(daemon=True)
        self._path, self._input = path, sys.stdin.fileno()
        self._failure: OSError | None = None
        self.start()

    def run(self) -> None:
        try:
            with needing_space(self._path), open(self._path, "wb") as file:
                while data := os.read(self._input, 1 << 16):
                    file.write(data)
                    file.flush()
        except OSError as error:
            self._failure = error

    def has_ended(self) -> bool:
        if self._failure is not None:
            raise self._failure
        return not self.is_alive()


@contextmanager
def _interruption() -> Iterator[list[int]]:
    """Yield a list that Ctrl-C or a request to terminate joins. A second one acts as usual."""
    signals: list[int] = []
    before: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def handle(number: int, frame: Any) -> None:
        signals.append(number)
        restore()

    with suppress(ValueError):  # only the main thread gets signals
        for number in (signal.SIGINT, signal.SIGTERM):
            before[number] = signal.signal(number, handle)
    try:
        yield signals
    finally:
        restore()


def _linear(setup: Setup, flags: dict[str, Any]) -> dict[str, Any]:
    """Return the linear method's options: the set-up's, and the flags on top."""
    options = options_beside(setup, flags) | {"method": "linear", "progress": False}
    try:
        Options.from_keywords(**options)
    except (ValueError, TypeError) as error:
        raise ValueError(f"watch makes linear images. {error}") from None
    return options


def _free_names(folder: Path) -> list[Path]:
    """Return the paths of the outputs, numbered if an earlier run has left its own."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Name a folder for the output.")
    folder.mkdir(parents=True, exist_ok=True)
    for number in count(1):
        mark = "." if number == 1 else f"-{number}."
        paths = [folder / name.replace(".", mark) for name in _OUTPUTS]
        if not any(path.exists() for path in paths):
            break
    return paths


def _say(message: str) -> None:
    print(f"eitkit: {message}", file=sys.stderr, flush=True)
