"""An analysis as NumPy files."""

from pathlib import Path
from typing import Any

import numpy as np

from eitkit.io import files
from eitkit.io.writing import in_single_precision, write_rows
from eitkit.lungs.analysis import Analysis
from eitkit.lungs.pages import FORMAT_VERSION

IMAGES = ("tidal", "ventilation", "end_expiratory", "delay", "time_constant")
"""Each of these is an attribute of an analysis, with "_image" after it."""

_FRAMES_AT_ONCE = 2048


def write_arrays(analysis: Analysis, stem: files.PathLike) -> list[Path]:
    """Write <stem>.arrays.npz and <stem>.images.npy, and return their paths.

    The first has the times, the curves, the lung region and each known image. The second has every
    frame, with its heartbeat and without its noise.
    """
    curves = {f"{k.replace(' ', '_')}_curve": v for k, v in analysis.regional_curves().items()}
    names = ["times", "global_curve", "lung_region", *(f"{name}_image" for name in IMAGES)]
    paths = [Path(f"{stem}.arrays.npz"), Path(f"{stem}.images.npy")]
    write_known(paths[0], {name: getattr(analysis, name) for name in names} | curves)
    count = len(analysis.times)
    pieces = (slice(start, start + _FRAMES_AT_ONCE) for start in range(0, count, _FRAMES_AT_ONCE))
    images = (analysis.breathing.images(own) + analysis.heartbeat.images(own) for own in pieces)
    write_rows(paths[1], count, map(in_single_precision, images))
    return paths


def write_known(path: Path, arrays: dict[str, Any]) -> None:
    """Write an archive of those arrays that are not None."""
    known = {name: values for name, values in arrays.items() if values is not None}
    with files.atomic(path) as temporary:
        np.savez(temporary, format_version=FORMAT_VERSION, **known)
