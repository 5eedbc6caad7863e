"""Linear difference imaging: one matrix, applied to many frames."""

from collections.abc import Callable
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eit_meshes import Graph
from eitkit.arrays import Array
from eitkit.calibration import homogeneous
from eitkit.calibration.conventions import conforming
from eitkit.forward import CEM
from eitkit.inverse import NoAlphaError, Pixels, Prior, Spectrum, priors
from eitkit.inverse import alpha as rules
from eitkit.inverse.maps import Interpolation
from eitkit.inverse.problem import checked_readings
from eitkit.io.files import PathLike, atomic
from eitkit.linalg.threads import serial_blas
from eitkit.posing import checked_noise, unknowns_of
from eitkit.synthetic import Shape

_PRIORS = ("smoothness", "noser", "identity", "greit")
_VALUES_AT_ONCE = 4_000_000


class Reconstructor:
    """Readings → the relative change of conductivity δσ/σ since the reference, to first order.

    Args:
        reference: Readings, real or complex.
        prior: "smoothness", "noser", "identity", "greit", or a quadratic `inverse.Prior`. GREIT
            (Adler et al., "GREIT: a unified approach to 2D linear EIT reconstruction of lung
            images") is the best linear map from point targets all over the body to blurred ones.
        alpha: The prior's weight; by default the one that gives `noise_figure`.
        noise_figure: The readings' signal-to-noise ratio over the image's, for a central target.
        normalise: Divide each difference by its reference, which cancels channel gains and much
            of the error of the body's shape.
        rescale: Take out the factor that a frame shares with the reference. That leaves only
            contrast, as frequency difference needs.
        background: The conductivity, real or complex, at which to linearise.
        pixels, noise: As in `reconstruct`.

    Attributes:
        model, alpha, background: As used.
    """

    def __init__(
        self,
        model: CEM,
        reference: ArrayLike,
        *,
        prior: str | Prior = "smoothness",
        alpha: float | None = None,
        noise_figure: float = 0.5,
        normalise: bool = False,
        rescale: bool = False,
        background: ArrayLike | None = None,
        pixels: int | Pixels | Interpolation | None = None,
        noise: ArrayLike | None = None,
    ) -> None:
        if not isinstance(prior, Prior) and prior not in _PRIORS:
            raise ValueError(f"prior must be a Prior or one of {_PRIORS}, not {prior!r}.")
        if alpha is not None and not 0 < alpha < np.inf:
            raise ValueError(f"alpha must be a positive number, not {alpha!r}.")
        given = np.asarray(reference)
        checked_readings(given.real, model.n_readings, "reference readings")
        self.model, self._reference, self._rescale = model, given, rescale
        spatial, self._graph = unknowns_of(model, pixels)
        self._spread = spatial.derivative(np.zeros(len(self._graph)))
        with serial_blas():
            phase = np.exp(0.5j * np.angle(np.nansum(given**2))) if np.iscomplexobj(given) else 1
            aligned = (given / phase).real
            signed = conforming(model, aligned, "reference readings")
            point = np.asarray(homogeneous(model, signed) if background is None else background)
            fields = model.evaluate(point)
            # The phase that all readings share is the background's, if that was not given.
            turn = phase if background is None else 1
            self.background = point / turn ** (1 if model.protocol.drive == "current" else -1)
            predicted = fields.prediction * turn * np.where(signed * aligned < 0, -1, 1)

            if normalise:
                self._weights, weights = _reciprocal(given), _reciprocal(predicted)
            else:
                known = np.ones(len(given)) if noise is None else checked_noise(noise, len(given))
                self._weights = weights = 1 / (
                    known * np.sqrt(np.mean(abs(predicted / known) ** 2))
                )
            weights = weights * turn * np.where(signed * aligned < 0, -1, 1)
            rows, span = model.redundancy or (None, np.eye(len(given)))
            self._mix = weights[:, None] * span
            self._core = fields.jacobian(
                sparse.diags_array(fields.conductivity) @ self._spread, rows
            )
            self._blurred, self._prior = prior == "greit", self._prior_named(prior)
            self._missing = np.isnan(given)
            basis, spectrum = self._spectrum(self._missing)
            self.alpha = alpha or self._alpha(basis, spectrum, noise_figure)
            self._whole = self._factors(basis, spectrum, self._missing)
        self._remember()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_partial", "_view")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._remember()

    def __repr__(self) -> str:
        return f"Reconstructor({self.model.n_readings} readings, alpha={self.alpha:.4g})"

    def __call__(self, frames: ArrayLike, grid: int | None = None) -> Array:
        """δσ/σ per cell or node for (..., n_readings) frames; with `grid`, (..., N, N) images."""
        given = np.asarray(frames)
        if given.shape[-1:] != self._reference.shape or given.dtype.kind not in "iufc":
            raise ValueError(
                f"Each frame needs the model's {self.model.n_readings} readings, but the frames "
                f"are {given.dtype.name} of shape {given.shape}. Put one frame in each row."
            )
        flat = given.reshape(-1, given.shape[-1])
        if np.isinf(flat).any():
            raise ValueError("A reading is infinite. Mark a missing one with NaN.")
        changes = flat - self._reference
        missing = np.isnan(changes)
        changes[missing] = 0
        if self._rescale:
            known = np.where(missing, 0, self._reference)
            shared = 1 + (changes * known.conj()).sum(axis=1) / (abs(known) ** 2).sum(axis=1)
            changes = (changes + known) / shared[:, None] - known
        show, shown = self._view(grid)
        out = (changes @ self._whole[0]) @ shown
        for frame in np.flatnonzero((missing != self._missing).any(axis=1)):
            into, images = self._partial(missing[frame].tobytes())
            out[frame] = show(changes[frame] @ into @ images)
        return out.reshape(*given.shape[:-1], *((-1,) if grid is None else (grid, grid)))

    def curve(self, frames: Any, region: Shape | None = None) -> Array:
        """The mean of δσ/σ over a `synthetic.Shape`, or over the body, for each frame."""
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

    def _remember(self) -> None:
        self._partial = lru_cache(8)(self._factors_without)
        self._view = lru_cache(2)(self._viewed)

    def _prior_named(self, prior: str | Prior) -> Prior:
        graph = self._graph
        if isinstance(prior, Prior):
            return prior
        if prior == "smoothness":
            return priors.unitless(priors.smoothness(graph), graph)
        shares = graph.masses / graph.masses.sum()
        # NOSER's diagonal, with the exponent ½, grows with a cell's size just as its share does.
        seen = np.linalg.norm(np.linalg.qr(self._mix, "r") @ self._core, axis=0)
        weights = seen / seen.sum() if prior == "noser" else shares
        return priors.identity(graph).replace(weights=weights)

    def _spectrum(self, missing: Array) -> tuple[Array, Spectrum]:
        """An orthonormal basis of the readings that a body can give, and the spectrum in it."""
        if missing.all():
            raise ValueError("All readings of a frame are missing (NaN). Leave that frame out.")
        basis, sizes, turn = np.linalg.svd(self._mix * ~missing[:, None], full_matrices=False)
        kept = sizes > 1e-9 * sizes[0]
        matrix = (sizes[kept, None] * turn[kept]) @ self._core
        spectrum = Spectrum(matrix, matrix @ _central_target(self._graph), self._prior)
        if self._blurred:
            spectrum = copy(spectrum)
            spectrum.images = _blurred(self._graph, spectrum.images)
        return basis[:, kept], spectrum

    def _alpha(self, basis: Array, spectrum: Spectrum, figure: float) -> float:
        signal = basis @ (spectrum.left @ spectrum.coefficients)
        try:
            return rules.noise_figure(spectrum, signal[~self._missing], self._graph.masses, figure)
        except NoAlphaError as error:
            raise NoAlphaError(f"{error} Give another noise_figure, or alpha.") from None

    def _factors(self, basis: Array, spectrum: Spectrum, missing: Array) -> tuple[Array, Array]:
        """Two thin matrices whose product takes a row of differences to a row of the image."""
        gains = spectrum.values / (spectrum.values**2 + self.alpha)
        into = np.where(missing, 0, self._weights)[:, None] * (basis @ spectrum.left).conj()
        return into * gains, np.ascontiguousarray((self._spread @ spectrum.images).T)

    def _factors_without(self, mask: bytes) -> tuple[Array, Array]:
        missing = np.frombuffer(mask, bool)
        return self._factors(*self._spectrum(missing), missing)

    def _viewed(self, grid: int | None) -> tuple[Callable[[Array], Array], Array]:
        """The function from rows of values to rows of pixels, and the image factor after it."""
        if grid is None:
            return lambda images: images, self._whole[1]
        mesh = self.model.mesh
        matrix, inside = mesh.sampler(mesh.grid(grid), self.model.basis)

        def show(images: Array) -> Array:
            return np.where(inside, (matrix @ images.T).T, np.nan)

        return show, show(self._whole[1])


def _reciprocal(readings: Array) -> Array:
    """1 / readings, but falling to zero for those that are next to nothing."""
    return readings.conj() / (abs(readings) ** 2 + (0.03 * np.nanmedian(abs(readings))) ** 2)


def _central_target(graph: Graph) -> Array:
    center = np.average(graph.positions, axis=0, weights=graph.masses)
    distances = np.linalg.norm(graph.positions - center, axis=1)
    return 1.0 * (distances <= distances.min() + graph.extent / 20)


def _blurred(graph: Graph, images: Array) -> Array:
    """Two implicit steps of diffusion: nearly a Gaussian, a fifteenth of the extent wide."""
    if np.iscomplexobj(images):
        return _blurred(graph, images.real) + 1j * _blurred(graph, images.imag)
    step = priors.blur(graph, graph.extent / 30)
    return step(step(images))
