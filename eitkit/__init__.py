"""Electrical impedance tomography. Start with `CEM` and `reconstruct`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eitkit import (
        autodiff,
        batch,
        calibration,
        cases,
        design,
        forward,
        imaging,
        instrument,
        inverse,
        io,
        lungs,
        meshes,
        metrics,
        plot,
        protocols,
        synthetic,
    )
    from eitkit.calibration import calibrate
    from eitkit.forward import CEM
    from eitkit.imaging import (
        Finding,
        FindingWarning,
        Image,
        Posed,
        Reconstructor,
        pose,
        reconstruct,
    )
    from eitkit.inverse import ConvergenceWarning
    from eitkit.segmentation import Posterior, Segmentation, UncertainInclusion
    from eitkit.synthetic import InverseCrimeWarning, simulate

__version__ = "0.3.0"

# Each name is imported when it is first used, so that `import eitkit` costs nothing.
_HOMES = {
    "CEM": "forward",
    "ConvergenceWarning": "inverse",
    "Finding": "imaging",
    "FindingWarning": "imaging",
    "Image": "imaging",
    "InverseCrimeWarning": "synthetic",
    "Posed": "imaging",
    "Posterior": "segmentation",
    "Reconstructor": "imaging",
    "Segmentation": "segmentation",
    "UncertainInclusion": "segmentation",
    "calibrate": "calibration",
    "pose": "imaging",
    "reconstruct": "imaging",
    "simulate": "synthetic",
}

__all__ = [
    "CEM",
    "ConvergenceWarning",
    "Finding",
    "FindingWarning",
    "Image",
    "InverseCrimeWarning",
    "Posed",
    "Posterior",
    "Reconstructor",
    "Segmentation",
    "UncertainInclusion",
    "autodiff",
    "batch",
    "calibrate",
    "calibration",
    "cases",
    "design",
    "forward",
    "imaging",
    "instrument",
    "inverse",
    "io",
    "lungs",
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
