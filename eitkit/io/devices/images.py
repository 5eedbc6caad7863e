"""Recognise the files in which clinical devices store their images, and no readings."""

from pathlib import Path

_DRAEGER_FRAMES = (4358, 4382)  # bytes, without and with a pressure pod
_TIMPEL_COLUMNS, _TIMPEL_FLAGS = 1030, 3
_LONGEST_LINE = 65_536


def refuse(path: Path, binary: bool) -> None:
    """Raise a ValueError that names the format, if the file is of one of those."""
    suffix, size = path.suffix.lower(), path.stat().st_size
    if not binary:
        what = "Timpel" if _is_timpel(path) else ""
    elif suffix == ".zri":
        what = "Sentec"
    elif any(size % length == 0 for length in _DRAEGER_FRAMES):
        what = "Dräger"
    else:
        what = "perhaps Dräger" if suffix == ".bin" else ""
    if what:
        raise ValueError(
            f"It holds {what}'s images, and no readings. Load it with the package eitprocessing, "
            "and pass its pixel_impedance to eitkit.lungs.analyse."
        )


def _is_timpel(path: Path) -> bool:
    """Return whether the first line has 32 × 32 pixels, three waveforms and three flags."""
    with open(path, "rb") as file:
        cells = file.readline(_LONGEST_LINE).split(b",")
    try:
        flags = {float(cell) for cell in cells[-_TIMPEL_FLAGS:]}
    except ValueError:
        return False
    return len(cells) == _TIMPEL_COLUMNS and flags <= {0, 1}
