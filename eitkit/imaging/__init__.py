"""The stages from readings to an image. `reconstruct` calls them in turn, and so may you.

`Options`, `screen`, `estimate_errors`, `pose_problem`, `solve`, `assess` and `Image.from_result`.
"""

from eitkit.common.findings import Finding, FindingWarning
from eitkit.imaging.difference import DifferenceOperator, DifferenceProblem
from eitkit.imaging.difference_errors import DifferenceErrors
from eitkit.imaging.error_model import ErrorModel, estimate_errors
from eitkit.imaging.findings import assess
from eitkit.imaging.image import Image
from eitkit.imaging.live import Live
from eitkit.imaging.methods import solve
from eitkit.imaging.options import Options
from eitkit.imaging.posing import Posed, pose_problem
from eitkit.imaging.reconstruction import pose, reconstruct
from eitkit.imaging.reconstructor import Reconstructor
from eitkit.imaging.recording import Recording
from eitkit.imaging.screening import Screened, screen
from eitkit.imaging.temporal import Components, smooth_in_time

__all__ = [
    "Components",
    "DifferenceErrors",
    "DifferenceOperator",
    "DifferenceProblem",
    "ErrorModel",
    "Finding",
    "FindingWarning",
    "Image",
    "Live",
    "Options",
    "Posed",
    "Reconstructor",
    "Recording",
    "Screened",
    "assess",
    "estimate_errors",
    "pose",
    "pose_problem",
    "reconstruct",
    "screen",
    "smooth_in_time",
    "solve",
]
