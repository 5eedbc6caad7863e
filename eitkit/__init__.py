"""Electrical impedance tomography. Start with `CEM` and `reconstruct`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eitkit import (
        batch,
        calibration,
        cases,
        forward,
        inverse,
        io,
        meshes,
        metrics,
        plot,
        protocols,
        synthetic,
    )
    from eitkit.calibration import calibrate
    from eitkit.forward import CEM
    from eitkit.image import Image
    from eitkit.inverse import ConvergenceWarning
    from eitkit.linear import Reconstructor
    from eitkit.posing import Posed, pose
    from eitkit.reconstruction import reconstruct
    from eitkit.segmentation import Segmentation
    from eitkit.synthetic import InverseCrimeWarning, simulate

__version__ = "0.1.0"

# Each name is imported when it is first used, so that `import eitkit` costs nothing.
_HOMES = {
    "CEM": "forward",
    "ConvergenceWarning": "inverse",
    "Image": "image",
    "InverseCrimeWarning": "synthetic",
    "Posed": "posing",
    "Reconstructor": "linear",
    "Segmentation": "segmentation",
    "calibrate": "calibration",
    "pose": "posing",
    "reconstruct": "reconstruction",
    "simulate": "synthetic",
}

__all__ = [
    "CEM",
    "ConvergenceWarning",
    "Image",
    "InverseCrimeWarning",
    "Posed",
    "Reconstructor",
    "Segmentation",
    "batch",
    "calibrate",
    "calibration",
    "cases",
    "forward",
    "inverse",
    "io",
    "meshes",
    "metrics",
    "plot",
    "pose",
    "protocols",
    "reconstruct",
    "simulate",
    "synthetic",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"eitkit.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"eitkit.{name}")
    raise AttributeError(f"module 'eitkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
