"""Where the results of a recording's frames are gathered: in memory, or in a file that resumes."""

import io
from collections.abc import Callable, Iterable
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io.files import PathLike
from eitkit.io.writing import needing_space, write_header

Runs = Callable[[int], Iterable[Array]]
"""From the number of a run of frames to the records of that run and of all later ones."""


def in_memory(runs: Runs, lengths: list[int], kind: np.dtype[Any]) -> Array:
    """Return the records of all frames, given the length of each run."""
    records = np.empty(sum(lengths), kind)
    for stop, run in zip(accumulate(lengths), runs(0), strict=True):
        records[stop - len(run) : stop] = run
    return records


def in_file(runs: Runs, lengths: list[int], kind: np.dtype[Any], path: PathLike, key: str) -> Array:
    """Write the records to a .npy file as they come, and map it.

    Until all are there, they lie beside it under a name that holds `key`. A later call with the
    same key goes on after the last whole run.
    """
    target, header = Path(path), io.BytesIO()
    write_header(header, kind, (sum(lengths),))
    ends = [header.tell() + kind.itemsize * count for count in accumulate(lengths, initial=0)]
    prefix = f".{target.name}.unfinished-"
    unfinished = target.with_name(prefix + key)
    with needing_space(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(unfinished, "ab") as file:
            done = sum(end <= file.tell() for end in ends[1:])
            file.truncate(ends[done] if done else 0)
            file.write(b"" if done else header.getvalue())
            for run in runs(done):
                file.write(run.tobytes())
                file.flush()
    unfinished.replace(target)
    for other in target.parent.iterdir():
        if other.name.startswith(prefix):  # a run with other readings or options
            other.unlink(missing_ok=True)
    return np.load(target, mmap_mode="r")
