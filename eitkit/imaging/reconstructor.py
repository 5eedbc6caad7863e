"""Linear difference imaging: the stages run once, and their matrix is applied to many frames."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration import Calibration
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.forward import CEM
from eitkit.imaging.difference import DifferenceOperator, DifferenceProblem
from eitkit.imaging.error_model import estimate_errors
from eitkit.imaging.filtering import all_linear_images, follower, linear_images
from eitkit.imaging.findings import linear_misfit
from eitkit.imaging.grids import Grid, Size
from eitkit.imaging.image import Image
from eitkit.imaging.live import Live
from eitkit.imaging.methods import linear_step
from eitkit.imaging.options import Options
from eitkit.imaging.posing import pose_problem
from eitkit.imaging.recording import Recording
from eitkit.imaging.screening import screen_reference
from eitkit.imaging.signatures import shows_options
from eitkit.imaging.timing import at_one_time, reading_times
from eitkit.inverse.readings import checked_frames
from eitkit.io.files import PathLike
from eitkit.io.writing import in_single_precision, write_rows
from eitkit.screening.defects import blank_among
from eitkit.synthetic import Shape

_VALUES_AT_ONCE = 4_000_000  # of images in memory, while a recording is worked through


class Reconstructor:
    """Turn readings into the relative change δσ/σ since a reference, to first order.

    It gives the images of `reconstruct(..., method="linear")`. Threads may share it. Each frame
    is screened against the reference, and each finding is a warning.

    Args:
        reference: (n_readings,) real or complex readings, or their `calibrate` result. It and the
            frames may be magnitudes.
        **options: Those of `imaging.Options` that the linear method takes. The prior "greit"
            (Adler et al., "GREIT: a unified approach to 2D linear EIT reconstruction of lung
            images") gives small targets all over the body the same blurred image.

    Attributes:
        model, alpha, background: As used.
        findings: Those on the reference.

    Example:
        >>> import eitkit as ek
        >>> from eitkit.synthetic import Disk, Phantom
        >>> model = ek.CEM(ek.meshes.disk(size=0.15), ek.protocols.adjacent(16))
        >>> linear = ek.Reconstructor(model, ek.simulate(model, 1.0))
        >>> rod = Disk((0.4, 0.0), 0.2)
        >>> frames = [ek.simulate(model, Phantom(1.0, [(rod, s)])) for s in (0.8, 1.2)]
        >>> linear(frames, grid=32).shape
        (2, 32, 32)
        >>> linear.curve(frames, rod) > 0  # the conductivity falls there, and then rises
        array([False,  True])
    """

    @shows_options(
        "alpha",
        "noise_figure",
        "normalise",
        "rescale",
        "background",
        "within",
        "fit",
        "pixels",
        "noise",
        "screen",
        "nuisances",
        "movement",
        "timing",
        "temporal",
        prior="smoothness",
    )
    def __init__(self, model: CEM, reference: ArrayLike | Calibration, **options: Any) -> None:
        if options.setdefault("method", "linear") != "linear":
            raise ValueError('A Reconstructor\'s method is "linear". For others, use reconstruct.')
        self._options = Options.from_keywords(**options).for_model(model)
        screened = screen_reference(model, reference, self._options)
        problem = pose_problem(estimate_errors(screened, self._options), self._options)
        assert isinstance(problem, DifferenceProblem)
        self._problem, self._inspector = problem, screened.inspector
        if self._inspector is not None:  # it repeats them with each frame's
            self._inspector = replace(self._inspector, findings=problem.errors.findings)
        self.model, self.background = problem.errors.model, problem.errors.background
        self.alpha, self.findings = problem.alpha, problem.errors.findings
        self._of_magnitudes = bool(np.any(screened.signs < 0))
        self._times = reading_times(self._options.timing, model.protocol)
        report(self.findings)

    def __repr__(self) -> str:
        return f"Reconstructor({self.model.n_readings} readings, alpha={self.alpha:.4g})"

    def __call__(
        self, frames: ArrayLike, grid: Size = None, *, square: bool = False, **place: Any
    ) -> Array:
        """Return δσ/σ per cell or node for (..., n_readings) frames; with `grid`, (..., N, N).

        With `temporal` or `timing`, the frames are one recording from its start.

        Args:
            grid, square: As in `Mesh.grid`, so (nz, ny, nx) gives volumes.
            **place: Its `z` or `plane`.
        """
        values, pixels = (
            self._screened(frames, quick=True)[0],
            self._grid(grid, square, **place),
        )
        return all_linear_images(self._problem, values, self._options, pixels)

    def image(self, frames: ArrayLike) -> Image:
        """Return the `Image` of one frame or of several, with its findings, to plot or save."""
        values, findings = self._screened(frames, quick=False)
        report(misfit := tuple(linear_misfit(self._problem, values)))
        result = linear_step(self._problem, values, self._options)
        problem = self._problem.of_frames(values)
        return Image.from_result(problem, result, self._options, findings + misfit)

    def operator(
        self, grid: Size = None, *, square: bool = False, **place: Any
    ) -> DifferenceOperator:
        """Return the matrices that image a frame without faults, to apply them elsewhere."""
        self._options.require_no_recording()
        operator = self._problem.operator(self._grid(grid, square, **place))
        return operator._replace(of_magnitudes=self._of_magnitudes)

    def screen(self, frames: Any, drive_voltages: ArrayLike | None = None) -> Recording:
        """Screen a recording once, and return it as an `imaging.Recording`.

        That holds the findings, and any other method takes it in place of the frames.

        Args:
            frames: Any sequence of frames that can be sliced, such as a memory map.
            drive_voltages: (n_frames, n_patterns) as in `Options`.
        """
        if isinstance(frames, Recording):
            return frames
        if drive_voltages is not None and self._inspector is None:
            raise ValueError("drive_voltages are for screening, and screen is off. Drop either.")
        recording = Recording.of(self.model, frames, self._inspector, drive_voltages)
        report(recording.findings[len(self.findings) :])
        return recording

    def curve(self, frames: Any, region: Shape | None = None) -> Array:
        """Return the (n_frames,) means of δσ/σ over a `synthetic.Shape`, or over the body."""
        mesh, basis = self.model.mesh, self.model.basis
        shares = mesh.masses(basis) * (region is None or region.distance(mesh.positions(basis)) < 0)
        if not shares.any():
            raise ValueError("The region is outside the body. Give it in the mesh's unit.")
        pieces = self.pieces(frames)
        return np.concatenate([piece @ shares / shares.sum() for piece in pieces])

    def pieces(
        self, frames: Any, grid: Size = None, *, square: bool = False, **place: Any
    ) -> Iterator[Array]:
        """Yield the images of a recording in order, as many at a time as memory allows."""
        recording, pixels = self._ready(self.screen(frames)), self._grid(grid, square, **place)
        if not len(recording):
            raise ValueError("The recording has no frames, so there is nothing to image.")
        length = 1 + _VALUES_AT_ONCE // math.prod(self._shape(pixels))
        return linear_images(self._problem, recording, self._options, length, pixels)

    def stream(
        self, frames: Any, path: PathLike, grid: Size = None, *, square: bool = False, **place: Any
    ) -> Array:
        """Write the images of a recording to a .npy file, piece by piece, and map that file.

        `frames` may be any sequence that can be sliced, such as a memory map, so neither it nor
        the images need fit into memory. They are stored in single precision.
        """
        pieces = self.pieces(frames, grid, square=square, **place)
        write_rows(path, len(frames), map(in_single_precision, pieces))
        return np.load(path, mmap_mode="r")

    def live(self, grid: Size = None, *, square: bool = False, **place: Any) -> Live:
        """Return an `imaging.Live`, which images frames as they arrive."""
        if self._options.temporal == "smoother" or self._times is not None:
            raise ValueError(
                'A live image knows only the past, so it takes neither timing nor "smoother". Use '
                'temporal="kalman".'
            )
        pixels = self._grid(grid, square, **place)
        images, shape = follower(self._problem, self._options, pixels), self._shape(pixels)
        return Live(self._problem, self._inspector, self._signed, images, shape)

    def _grid(
        self, size: Size, square: bool, z: float | None = None, plane: Any = None
    ) -> Grid | None:
        if z is not None and self.model.mesh.dim == 2:
            raise ValueError("z is for a 3D body, and this one is 2D. Leave it out.")
        return Grid.of(size, z, square, plane)

    def _shape(self, grid: Grid | None) -> tuple[int, ...]:
        """Return that of one image."""
        return self._problem.solve(self._problem.errors.reference, grid).shape

    def _ready(self, recording: Recording) -> Recording:
        """Return the recording whose frames have their signs, and are brought to one time."""
        return replace(recording, signed=self._signed, times=self._times)

    def _screened(
        self, frames: ArrayLike | Recording, quick: bool
    ) -> tuple[Array, tuple[Finding, ...]]:
        """Return frames of any shape as floats with their signs and without bad readings."""
        if isinstance(frames, Recording):
            return self._ready(frames)[:], frames.findings
        values = checked_frames(frames, self.model.n_readings, "frames")
        if values.ndim != 2:
            self._options.require_no_recording()
        if self._inspector is None:
            return at_one_time(values, self._times), self.findings
        defects = self._inspector.defects(values, quick=quick)
        findings = self._inspector.describe(defects)
        report(findings[len(self.findings) :])
        values = self._signed(self._inspector.cleaned(values, defects))
        return at_one_time(values, self._times, blank_among(defects)), findings

    def _signed(self, values: Array) -> Array:
        """Return the frames with signs, if they are magnitudes."""
        if self._inspector is None:
            return values
        unsigned = self._inspector.lack_signs(values)[..., None]
        return np.where(unsigned & (self._problem.errors.reference.real < 0), -values, values)
