"""Names for outputs that overwrite neither an input nor each other."""

from collections import Counter
from collections.abc import Sequence
from itertools import count
from pathlib import Path

FURTHER_FORMATS = {
    "html": ".view.html",
    "nifti": ".image.nii.gz",
    "vtu": ".image.vtu",
    "xdmf": ".image.xdmf",
}
"""The ending of each output that is written only on request."""

_ENDINGS = (
    ".npz",
    ".png",
    ".gif",
    ".frames.npy",
    ".images.npy",
    ".curve.png",
    *FURTHER_FORMATS.values(),
)


def output_stems(
    sources: Sequence[Path],
    inputs: Sequence[Path],
    folder: Path,
    endings: Sequence[str] = _ENDINGS,
    reserved: Sequence[str] = (),
) -> list[str]:
    """Return the stem of each source's output files.

    It is the source's own, unless that is shared, or an output would overwrite an input or other
    data.

    Args:
        endings: Those of a source's outputs.
        reserved: The names of further outputs.
    """
    # A folder is a recording, and its whole name is its stem.
    sources = [
        s.resolve().with_name(f"{s.resolve().name}.eit") if s.is_dir() else s for s in sources
    ]
    protected = {_identity(path) for path in inputs if path.exists()}
    shared = Counter(source.stem.casefold() for source in sources)
    taken = set(reserved)

    def free(stem: str) -> bool:
        paths = [folder / (stem + ending) for ending in endings]
        if any(path.name.casefold() in taken for path in paths):
            return False
        return not any(path.exists() and _identity(path) in protected for path in paths)

    stems = []
    for source in sources:
        wishes = [source.stem, f"{source.stem}-result"]
        if shared[source.stem.casefold()] > 1:
            siblings = [s for s in sources if s.name.casefold() == source.name.casefold()]
            mark = source.suffix[1:] if len(siblings) == 1 else source.resolve().parent.name
            wishes = [f"{source.stem}-{mark}"]
        stem = next(filter(free, wishes), None)
        stems.append(stem or next(filter(free, (f"{wishes[-1]}-{k}" for k in count(2)))))
        taken |= {(stems[-1] + ending).casefold() for ending in endings}
    return stems


def _identity(path: Path) -> tuple[int, int]:
    """Return a key that is the same for every link to a file, and every spelling of its name."""
    status = path.stat()
    return status.st_dev, status.st_ino
