"""What `reconstruct` returns: a result that knows its mesh."""

import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes import Mesh
from eitkit import segmentation
from eitkit.arrays import Array
from eitkit.calibration import Calibration
from eitkit.inverse import Result, Spectrum, priors
from eitkit.inverse.alpha import evidence
from eitkit.inverse.penalties import Square
from eitkit.io import archive, write_mesh
from eitkit.io.files import PathLike
from eitkit.linalg.threads import serial_blas
from eitkit.linear import Reconstructor
from eitkit.posing import Posed
from eitkit.segmentation import Segmentation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Image(Result):
    """An `inverse.Result` on a mesh.

    Attributes:
        mesh: The model's.
        basis: "cell" or "node".
        background: The conductivity of the surroundings, in S/m.
        settings: What it was made with, as plain values.
        posed: The problem that was solved; None for a linear or a loaded image.
    """

    mesh: Mesh
    basis: str
    background: float
    settings: dict[str, Any] = field(default_factory=dict)
    posed: Posed | None = None

    @property
    def conductivity(self) -> Array:
        """In S/m, per cell or per node; a row for each frame of a recording."""
        return self.parameters

    @property
    def calibration(self) -> Calibration | None:
        """The contact impedances, gains and positions that were estimated with the image."""
        return self.posed.calibration if self.posed else None

    def grid(self, n: int, z: float | None = None) -> Array:
        """(n, n) conductivities at the positions `mesh.grid(n, z)`; NaN outside the body."""
        matrix, inside = self.mesh.sampler(self.mesh.grid(n, z), self.basis)
        values = np.where(inside, (matrix @ self.conductivity.T).T, np.nan)
        return values.reshape(*self.conductivity.shape[:-1], n, n)

    def plot(self, **options: Any) -> "Figure":
        """Draw the conductivity, or a recording's largest change; see `eitkit.plot.image`."""
        from eitkit import plot

        frames = np.atleast_2d(self.conductivity)
        values = frames[np.abs(frames - self.background).sum(axis=1).argmax()]
        title = None if self.converged else "NOT converged"
        defaults: dict[str, Any] = {"background": self.background, "title": title}
        return plot.image(self.mesh, values.real, **(defaults | options))

    def segment(self, materials: tuple[float, float] | None = None) -> Segmentation:
        """Objects of constant conductivity, started from this image and fitted to the readings.

        Args:
            materials: If they are known, the conductivities of the resistive and of the conductive
                objects over the background's.
        """
        return segmentation.segment(self._posed("segment"), self.conductivity, materials)

    def deviation(self) -> Array:
        """The linearised posterior standard deviation of the conductivity, as a share of it.

        Total variation has no covariance, so the prior is a Matérn field with a tenth of the
        body's extent as its length, and the strength that makes the readings most likely.
        """
        posed = self._posed("deviation")
        prior = priors.matern(posed.graph, posed.graph.extent / 10)
        point = posed.problem.replace(prior=prior, misfit=Square()).at(self.unknowns)
        with serial_blas():
            spectrum = Spectrum.at(point)
            spread = spectrum.deviations(evidence(spectrum))
        return abs(posed.problem.map.derivative(self.unknowns)) @ spread / self.conductivity

    def save(
        self, path: PathLike, *, grid: int | None = None, segmentation: Segmentation | None = None
    ) -> None:
        """Write a result archive (.npz), or the mesh with its values for ParaView (.vtu, .xdmf).

        Args:
            grid: Add `image`, as from `grid`.
            segmentation: Add its `labels` on that grid, or on one of 256 pixels, and its objects.
        """
        if not str(path).lower().endswith(".npz"):
            write_mesh(path, self.mesh, conductivity=self.conductivity)
            return
        arrays: dict[str, Any] = {name: getattr(self, name) for name in _SCALARS}
        arrays |= {"conductivity": self.conductivity, "unknowns": self.unknowns}
        arrays |= {f"history_{name}": values for name, values in self.history.items()}
        if grid is not None:
            arrays["image"] = self.grid(grid)
        if segmentation is not None:
            arrays["labels"] = segmentation.grid(grid or 256)
            arrays["objects"] = json.dumps([item._asdict() for item in segmentation.objects])
        archive.write(path, self.mesh, self.settings, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Image":
        """The image in a result archive."""
        mesh, settings, arrays = archive.read(path, [*_SCALARS, "conductivity", "unknowns"])
        history = {k.removeprefix("history_"): v for k, v in arrays.items() if "history_" in k}
        return cls(
            unknowns=arrays["unknowns"],
            parameters=arrays["conductivity"],
            history=history,
            mesh=mesh,
            settings=settings,
            **{name: arrays[name].item() for name in _SCALARS},
        )

    def _posed(self, purpose: str) -> Posed:
        if self.posed is None or self.settings["method"] == "mlsqr":
            raise ValueError(
                f"{purpose} needs the readings and their Jacobian, which a linear, an mlsqr or a "
                "loaded image does not have. Reconstruct with pdipm, ripgn or gauss-newton."
            )
        return self.posed

    @classmethod
    def _solved(
        cls, posed: Posed, result: Result, bounds: Any, settings: dict[str, Any]
    ) -> "Image":
        model = posed.problem.model
        parts: dict[str, Any] = vars(result) | {"state": None}
        if bounds is not None and settings["pixels"] is None:  # exp(log(bound)) may be just beyond
            parts["parameters"] = np.clip(result.parameters, *bounds)
        return cls(
            **parts,
            mesh=posed.mesh,
            basis=model.basis,  # type: ignore[attr-defined]
            background=posed.calibration.background,
            settings=archive.plain(settings | _described(model) | {"alpha": result.alpha}),
            posed=posed,
        )

    @classmethod
    def _linear(cls, linear: Reconstructor, frames: ArrayLike, settings: dict[str, Any]) -> "Image":
        change = linear(frames)
        # A first-order image of an insulator overshoots; a conductivity cannot be negative.
        conductivity = linear.background * (1 + change + np.maximum(-0.99 - change.real, 0))
        return cls(
            change,
            conductivity,
            linear.alpha,
            True,
            "one linear step is the whole method",
            {"objective": np.full(2, np.nan)},
            mesh=linear.model.mesh,
            basis=linear.model.basis,
            background=float(np.median(np.real(linear.background))),
            settings=archive.plain(settings | _described(linear.model) | {"alpha": linear.alpha}),
        )


_SCALARS = ("alpha", "converged", "reason", "basis", "background")


def _described(model: Any) -> dict[str, Any]:
    return {name: getattr(model, name) for name in ("order", "thickness", "contact_impedance")}
