"""Linear difference imaging: the stages run once, and their matrix is applied to many frames."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration import Calibration
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.imaging.difference import DifferenceProblem
from eitkit.imaging.error_model import estimate_errors
from eitkit.imaging.findings import assess, report
from eitkit.imaging.image import Image
from eitkit.imaging.methods import linear_step
from eitkit.imaging.options import Options, shows_options
from eitkit.imaging.posing import pose_problem
from eitkit.imaging.screening import screen_reference
from eitkit.inverse.readings import checked_frames
from eitkit.io.files import PathLike, atomic
from eitkit.synthetic import Shape

_VALUES_AT_ONCE = 4_000_000  # of images in memory, while a recording is worked through


class Reconstructor:
    """Turn readings into the relative change δσ/σ since a reference, to first order.

    It gives the images of `reconstruct(..., method="linear")`. Threads may share it.

    Args:
        reference: (n_readings,) real or complex readings, or their `calibrate` result. If they are
            magnitudes, so must the frames be.
        **options: Those of `imaging.Options` that the linear method takes. The prior "greit"
            (Adler et al., "GREIT: a unified approach to 2D linear EIT reconstruction of lung
            images") gives the best linear map from point targets all over the body to blurred ones.

    Attributes:
        model, alpha, background: As used.
    """

    @shows_options(
        "alpha",
        "noise_figure",
        "normalise",
        "rescale",
        "background",
        "pixels",
        "noise",
        prior="smoothness",
    )
    def __init__(self, model: CEM, reference: ArrayLike | Calibration, **options: Any) -> None:
        if options.setdefault("method", "linear") != "linear":
            raise ValueError('A Reconstructor\'s method is "linear". For others, use reconstruct.')
        self._options = Options.from_keywords(**options).for_model(model)
        screened = screen_reference(model, reference, self._options)
        problem = pose_problem(estimate_errors(screened, self._options), self._options)
        assert isinstance(problem, DifferenceProblem)
        self._problem, self._signs = problem, screened.signs
        self._calibrated = isinstance(reference, Calibration)
        self.model, self.background = problem.errors.model, problem.errors.background
        self.alpha = problem.alpha

    def __repr__(self) -> str:
        return f"Reconstructor({self.model.n_readings} readings, alpha={self.alpha:.4g})"

    def __call__(self, frames: ArrayLike, grid: int | None = None) -> Array:
        """Return δσ/σ per cell or node for (..., n_readings) frames; with `grid`, (..., N, N)."""
        return self._problem.solve(self._screened(frames), grid)

    def image(self, frames: ArrayLike) -> Image:
        """Return the `Image` of one frame or of several, to plot or save."""
        result = linear_step(self._problem, self._screened(frames))
        findings = assess(self._problem, result, self._options)
        report(findings)
        return Image.from_result(self._problem, result, self._options, findings)

    def curve(self, frames: Any, region: Shape | None = None) -> Array:
        """Return each frame's mean of δσ/σ over a `synthetic.Shape`, or over the body."""
        mesh, basis = self.model.mesh, self.model.basis
        shares = mesh.masses(basis) * (region is None or region.distance(mesh.positions(basis)) < 0)
        if not shares.any():
            raise ValueError("The region is outside the body. Give it in the mesh's unit.")
        step = 1 + _VALUES_AT_ONCE // len(shares)
        pieces = (self(frames[start : start + step]) for start in range(0, len(frames), step))
        return np.concatenate([piece @ shares / shares.sum() for piece in pieces])

    def stream(self, frames: Any, path: PathLike, grid: int | None = None) -> Array:
        """Write the images of a recording to a .npy file, piece by piece, and map that file.

        `frames` may be any sequence that can be sliced, such as a memory map, so neither it nor
        the images need fit into memory. They are stored in single precision.
        """
        first = self(frames[:1], grid)
        kind = np.dtype(np.complex64 if np.iscomplexobj(first) else np.float32)
        header = {
            "descr": kind.str,
            "fortran_order": False,
            "shape": (len(frames), *first.shape[1:]),
        }
        step = 1 + _VALUES_AT_ONCE // first.size
        with atomic(path) as temporary, open(temporary, "wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for start in range(0, len(frames), step):
                self(frames[start : start + step], grid).astype(kind).tofile(file)
        return np.load(path, mmap_mode="r")

    def _screened(self, frames: ArrayLike) -> Array:
        """Return the frames as floating-point numbers, with signs if they are magnitudes."""
        values = checked_frames(frames, self.model.n_readings, "frames")
        if self._calibrated:  # a calibration does not say whether it was made from magnitudes
            unsigned = ~(values.real < 0).any(axis=-1, keepdims=True)
            return np.where(unsigned & (self._problem.errors.reference < 0), -values, values)
        values *= self._signs
        return values
