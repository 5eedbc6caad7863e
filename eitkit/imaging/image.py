"""Stage 7: the image, which is a result on a mesh that can be sampled, drawn and saved."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from eit_meshes import Mesh
from eit_meshes.grids import Plane
from eitkit import segmentation
from eitkit.calibration import Calibration
from eitkit.common.arrays import Array, Values, values_on
from eitkit.common.findings import Finding, report
from eitkit.common.medians import rim_level
from eitkit.imaging import phases, storage
from eitkit.imaging.coverage import unseen
from eitkit.imaging.difference import DifferenceProblem
from eitkit.imaging.difference_errors import DifferenceErrors
from eitkit.imaging.grids import Grid
from eitkit.imaging.options import Options
from eitkit.imaging.posing import Posed
from eitkit.imaging.provenance import provenance, within_bounds
from eitkit.imaging.velocity import velocity
from eitkit.inverse import Result, Spectrum, priors
from eitkit.inverse.alpha import evidence
from eitkit.inverse.priors.penalties import Square
from eitkit.io.files import PathLike
from eitkit.linalg.threads import serial_blas
from eitkit.segmentation import Posterior, Segmentation
from eitkit.segmentation.source import SourceImage
from eitkit.synthetic import Shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CORRELATION_LENGTH = 0.1  # of the prior behind `deviation`, as a share of the body's extent


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Image(Result):
    """A reconstructed conductivity on its mesh, with the reasons to distrust it.

    `reconstruct` returns one. `from_result` and `from_conductivity` build one of your own.

    Attributes:
        mesh: The model's, or the one with the fitted outline.
        basis: "cell" or "node".
        background: The conductivity of the surroundings, in S/m.
        settings: What it was made with, as plain values.
        posed: The problem that was solved; None for a linear or a loaded image.
        findings: Each reason to distrust the image; empty when all is well.
        reference_conductivity: That of the reference in S/m, one value or one per cell or node.
            Without a reference it is the background, if that was stated or has structure.
        unseen: With a "coverage" finding, flags for the cells or nodes that it is about.
        movement: With that option, (n_electrodes, dim) how far each electrode has moved since the
            reference, in metres; for each frame of a recording. Moves that change no reading, such
            as a turn of the whole body, are left out.

    Example:
        >>> import eitkit as ek
        >>> mesh = ek.meshes.disk(size=0.2)
        >>> image = ek.Image.from_conductivity(mesh, 2 + mesh.points[:, 0], background=2.0)
        >>> image.basis, round(float(image.change.max()), 1)
        ('node', 0.5)
        >>> image.grid(64).shape
        (64, 64)
    """

    mesh: Mesh
    basis: str
    background: float
    settings: dict[str, Any] = field(default_factory=dict)
    posed: Posed | None = None
    findings: tuple[Finding, ...] = ()
    reference_conductivity: Array | float | None = None
    unseen: Array | None = None
    movement: Array | None = None
    _linear: DifferenceProblem | None = None

    @classmethod
    def from_result(
        cls,
        posed: Posed | DifferenceProblem | DifferenceErrors,
        result: Result,
        options: Options | None = None,
        findings: tuple[Finding, ...] = (),
    ) -> "Image":
        """Return the image of a solver's result for a posed problem.

        Args:
            options: Those that it was made with, for `settings`.
        """
        linear = posed if isinstance(posed, DifferenceProblem) else None
        source = posed.errors if isinstance(posed, DifferenceProblem) else posed
        conductivity = result.parameters
        if isinstance(posed, Posed):
            conductivity = within_bounds(conductivity, posed, options)
        hidden = None
        if isinstance(posed, Posed) and any(finding.kind == "coverage" for finding in findings):
            hidden = unseen(posed, result.unknowns)
        return cls(
            result.unknowns,
            conductivity,
            result.alpha,
            result.converged,
            result.reason,
            result.history,
            **provenance(source, result, options),
            posed=posed if isinstance(posed, Posed) else None,
            findings=tuple(findings),
            unseen=hidden,
            movement=None if linear is None else linear.movement(linear.errors.readings),
            _linear=linear,
        )

    @classmethod
    def from_conductivity(
        cls, mesh: Mesh, conductivity: Values, background: float | None = None
    ) -> "Image":
        """Return the image of values from elsewhere, such as a phantom or another program.

        Args:
            conductivity: In S/m, one value per cell, node or region.
            background: By default the median over the body's surface.
        """
        values = 1.0 * values_on(mesh, conductivity)
        basis = mesh.basis_of(values)
        if not np.isfinite(values).all():
            raise ValueError("conductivity must be finite. Give a number for each cell or node.")
        if background is None:
            background = rim_level(mesh.graph(basis), values.real)
        reason = "the conductivity was given"
        return cls(
            values, values, 0.0, True, reason, {}, mesh=mesh, basis=basis, background=background
        )

    @property
    def conductivity(self) -> Array:
        """The conductivity in S/m, per cell or node; a recording has a row for each frame.

        Of complex readings it is the admittivity σ + iωε, as the model takes it.
        """
        return self.parameters

    @property
    def permittivity(self) -> Array:
        """ε in F/m, shaped like `conductivity`. It needs complex readings and their `frequency`."""
        if not np.iscomplexobj(self.conductivity):
            raise ValueError("The permittivity needs complex readings, and these were real.")
        if (frequency := self.settings.get("frequency")) is None:
            raise ValueError(
                "The permittivity needs the readings' frequency. Give reconstruct the option "
                "frequency in Hz, or use conductivity.imag, which is ωε in S/m."
            )
        return self.conductivity.imag / (2 * np.pi * frequency)

    @property
    def change(self) -> Array:
        """(σ − σ of the reference) / σ of the reference, shaped like `conductivity`.

        Without a reference it is the change from the background, with any structure of that.
        """
        return self.conductivity / self._before - 1

    @property
    def fitted(self) -> dict[str, float]:
        """The regions' conductivities in S/m, and the lengths in m, that `fit` estimated.

        The latter are the outline's "width" and "height" and the "largest move" of an electrode;
        and the "depth" and the "electrode height". A body that seems flat keeps the model's
        thickness as both.
        """
        return dict(self.settings.get("fitted", {}))

    @property
    def calibration(self) -> Calibration | None:
        """The contact impedances, gains and positions that were estimated with the image."""
        if self.posed is None:
            return None
        found = self.posed.calibration
        factor = self._surroundings / found.background
        structure = None if found.conductivity is None else factor * found.conductivity
        return replace(found, background=self._surroundings, conductivity=structure)

    def grid(
        self,
        n: int | tuple[int, ...],
        z: float | None = None,
        *,
        square: bool = False,
        change: bool = False,
        plane: Plane | None = None,
    ) -> Array:
        """Return conductivities at the positions of `mesh.grid`; NaN outside the body.

        That is an (n, n) image on any plane, or an (nz, ny, nx) volume, for each frame.

        Args:
            change: Return the `change` instead.
        """
        sampler = Grid(n, z, square, plane).sampler(self.mesh, self.basis)
        return sampler.images(self.change if change else self.conductivity)

    def frame(self, index: int | slice) -> "Image":
        """Return the image of one frame of a recording, or of a slice of its frames."""
        if self.conductivity.ndim < 2:
            raise ValueError("This is the image of one frame. Reconstruct a recording for more.")
        arrays = {"unknowns": self.unknowns, "parameters": self.parameters}
        arrays |= {} if self.movement is None else {"movement": self.movement}
        chosen: dict[str, Any] = {name: np.array(values[index]) for name, values in arrays.items()}
        return replace(self, **chosen, posed=None)

    def volume_fraction(
        self, conductivity: float, region: str | Shape | None = None, *, plane: Plane | None = None
    ) -> Any:
        """Return the share that a second phase has of the body, by Maxwell's relation.

        A recording gets one for each frame. Where the method cannot tell it, a finding of the kind
        "fraction" is issued as a warning.

        Args:
            conductivity: That phase's, in S/m; 0 for a gas. The first has the reference's.
            region: Take the share of this region of the mesh, or of this `synthetic.Shape`.
            plane: In 3D, take the share of the plane with this point and normal.
        """
        report(phases.doubts(self, conductivity))
        return phases.volume_fraction(self, conductivity, region, plane)

    def velocity(self, frame_rate: float, heights: tuple[float, float] | None = None) -> float:
        """Return how fast the changes in a 3D recording travel along z, in m/s.

        That is the distance of two planes over the delay at which their images correlate best.

        Args:
            frame_rate: In Hz.
            heights: Those of the planes; by default of the lowest and the highest electrodes.
        """
        return velocity(self, frame_rate, heights)

    def plot(
        self, *, change: bool | None = None, part: str | None = None, **options: Any
    ) -> "Figure":
        """Draw the conductivity with a note of each finding, and return the figure.

        Of a recording it draws the largest change.

        Args:
            change: Draw the `change` instead; as a ratio if the conductivity more than doubles.
                That is the default for a linear image, which tells no more than a relative change,
                and on top of stated tissues, which would hide it.
            part: "conductivity" or "permittivity". By default, a nonlinear method's image of
                complex readings has both side by side, unless `ax` is given.
            **options: Those of `eitkit.plot.image`.
        """
        from eitkit.imaging.drawing import Picture, draw  # matplotlib is slow to import

        return draw(Picture.of(self), change, part, options)

    def interactive(self, *, change: bool | None = None, **options: Any) -> Any:
        """Return a plotly figure of a 3D image that can be turned, which a notebook shows inline.

        Args:
            change: As for `plot`.
            **options: Those of `eitkit.plot.interactive`.
        """
        from eitkit.imaging.drawing import Picture, view

        return view(Picture.of(self), change, options)

    def segment(
        self, materials: tuple[float, float] | None = None, *, sample: bool = False
    ) -> Segmentation:
        """Fit objects of constant conductivity to the readings, starting from this image.

        Args:
            materials: If they are known, the conductivities of the resistive and of the conductive
                objects over the background's.
            sample: Return the best guess of the `posterior` rather than one best fit. That is
                several times slower, and better where the readings leave much open.

        Returns:
            A `Segmentation`, with each object's place, size and conductivity.
        """
        if sample not in (True, False):
            raise ValueError(f"sample must be true or false, not {sample!r}.")
        if sample:
            return self.posterior(materials).segmentation
        return segmentation.segment(self._source("segment"), materials)

    def posterior(
        self,
        materials: tuple[float, float] | None = None,
        *,
        draws: int = 100,
        effort: float = 1.0,
        seed: int = 0,
    ) -> Posterior:
        """Sample the number, the kinds and the shapes of the objects, starting from this image.

        The body is taken to be up to ten uniform objects, none within another. In 3D each is about
        an ellipsoid.

        Args:
            materials: As for `segment`.
            draws: How many to make.
            effort: A factor on the length of the search for other explanations of the readings.
            seed: The same one gives the same result.

        Returns:
            Probabilities per cell, intervals for each object, draws of the conductivity, and the
            labels with the best expected score.

        Example:
            >>> import eitkit as ek
            >>> from eitkit.synthetic import Disk, Phantom
            >>> model = ek.CEM(ek.meshes.disk(size=0.12), ek.protocols.adjacent(16), basis="node")
            >>> rod = Phantom(1.0, [(Disk((0.4, 0.2), 0.25), 0.02)])
            >>> image = ek.reconstruct(model, ek.simulate(model, rod, noise=0.005))
            >>> (found,) = image.posterior((0.02, 50), draws=30, effort=0.2).objects
            >>> found.position_interval().mean(axis=1).round(1)
            array([0.4, 0.2])
        """
        from eitkit.segmentation.sampling.sampler import sample

        return sample(self._source("posterior"), materials, draws=draws, effort=effort, seed=seed)

    def deviation(self) -> Array:
        """Return the linearised posterior standard deviation of each conductivity, divided by it.

        Total variation has no covariance, so the prior is a Matérn field with a tenth of the
        body's extent as its length, and the strength that makes the readings most likely.

        For a linear image it is that of δσ/σ, and the noise's size is estimated too. A recording
        gets one value per cell or node for all its frames.
        """
        if self._linear is not None and not np.iscomplexobj(self.conductivity):
            graph = self._linear.errors.unknowns.graph
            return self._linear.deviation(priors.matern(graph, _CORRELATION_LENGTH * graph.extent))
        posed = self._posed("deviation")
        prior = priors.matern(posed.graph, _CORRELATION_LENGTH * posed.graph.extent)
        point = posed.problem.replace(prior=prior, misfit=Square()).at(self.unknowns)
        with serial_blas():
            spectrum = Spectrum.at(point)
            spread = spectrum.deviations(evidence(spectrum))
        return abs(posed.problem.map.derivative(self.unknowns)) @ spread / self.conductivity

    def save(
        self,
        path: PathLike,
        *,
        grid: int | tuple[int, ...] | None = None,
        segmentation: Segmentation | None = None,
        square: bool = False,
    ) -> None:
        """Write a result archive (.npz), or the mesh with its values for ParaView (.vtu, .xdmf).

        A recording's .xdmf is a time series, in which a frame's time is its number.
        A 3D image may also be a page with its `interactive` view (.html), or its conductivity as
        voxels (.nii, .nii.gz), which are those of the scan that the mesh came from.

        Args:
            grid: Add `image`, as from `grid`, and with a reference also `change_image`.
            segmentation: Add its `labels` on that grid, or on one of 256 pixels, and its objects.
                If it was sampled, add its posterior too.
            square: Give those grids square pixels.
        """
        storage.save(self, path, grid, segmentation, square)

    @classmethod
    def load(cls, path: PathLike) -> "Image":
        """Return the image in a result archive."""
        return cls(**storage.fields_in(path))

    @property
    def _before(self) -> Any:
        """The conductivity that `change` is from."""
        before = self.reference_conductivity
        return self._surroundings if before is None else before

    @property
    def _surroundings(self) -> Any:
        """`background`, with the susceptivity that a nonlinear method found there."""
        susceptivity = self.settings.get("background_susceptivity")
        return self.background if susceptivity is None else complex(self.background, susceptivity)

    def _source(self, purpose: str) -> SourceImage:
        posed = self._posed(purpose)
        source, errors = SourceImage(posed.problem, posed.mesh, self.conductivity), posed.errors
        if errors is None:
            return source
        return replace(
            source,
            structure=errors.unknowns.structure,
            free=None if errors.unknowns.kept is None else errors.unknowns.free,
            nuisances=errors.nuisances,
            electronics=errors.electronics,
            noise=errors.known_noise,
        )

    def _posed(self, purpose: str) -> Posed:
        if self.posed is None or self.settings.get("matrix_free"):
            raise ValueError(
                f"{purpose} needs the readings and their Jacobian, which a linear, an mlsqr or a "
                "loaded image does not have. Reconstruct with pdipm, ripgn or gauss-newton."
            )
        if self.conductivity.ndim > 1:
            raise ValueError(f"{purpose} is for one frame. Reconstruct that frame by itself.")
        if np.iscomplexobj(self.conductivity):
            raise ValueError(f"{purpose} is for real images. Reconstruct the readings' real part.")
        return self.posed
