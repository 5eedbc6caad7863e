"""The linear method's problem: one regularised inverse, for any number of frames."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from eit_meshes import Chest, Graph
from eitkit.common.arrays import Array, Matrix
from eitkit.common.recent import Recent
from eitkit.imaging.difference_errors import DifferenceErrors
from eitkit.inverse import NoAlphaError, Prior, Spectrum, priors
from eitkit.inverse import alpha as rules
from eitkit.linalg.threads import serial_blas

# Lengths, as shares of the body's extent, which is 1.77 radii for a disk.
_TARGET_RADIUS = 1 / 20  # of the central target that defines the noise figure
# Of each of GREIT's two diffusion steps. Together they blur a point to a standard deviation of
# twice this each way, a little finer than 16 electrodes resolve.
_GREIT_BLUR = 1 / 30
# In a chest, changes that are as smooth as this blur are so many times as large as GREIT's targets.
# Without them, a lung fades where an electrode is left out: a share of 0.4 became 0.25.
_WIDE_BLUR, _WIDE_GAIN = 0.28, 16.0

_RANK_TOLERANCE = 1e-9  # missing readings leave singular values of round-off size
# The noise is known from so many redundant readings, and is never under this share of the readings.
_LEAST_SPARE, _LEAST_NOISE = 8, 2e-3
_KEPT_MASKS, _KEPT_GRIDS = 8, 2  # how many inverses and pixel grids are remembered


class _Inverse(NamedTuple):
    """The affine map from a row of differences d to a row of δσ/σ: d @ left @ right + offset."""

    left: Array
    right: Array
    offset: Array

    def __call__(self, differences: Array) -> Array:
        images = (differences @ self.left) @ self.right
        images += self.offset
        return images


class DifferenceOperator(NamedTuple):
    """The linear method as matrices: δσ/σ = (frame − reference) @ left @ right + offset.

    Attributes:
        reference: (n_readings,) with NaN for the readings that are left out.
        left, right, offset: (n_readings, k), (k, n) and (n,), for n cells, nodes or pixels. Pixels
            outside the body are NaN.
        rescale: Whether a frame is first divided by the factor that it shares with the reference.
        of_magnitudes: Whether the reference was magnitudes, so that frames first get its signs.
    """

    reference: Array
    left: Array
    right: Array
    offset: Array
    rescale: bool
    of_magnitudes: bool = False


_Sampler = tuple[Matrix, Array] | None  # as from `Mesh.sampler`; None for the mesh's own values


class DifferenceProblem:
    """Minimise |W (J x − (frame − reference))|² + α (x − mean)ᵀ S (x − mean), for x = δσ/σ.

    It holds the solution operator, so a frame costs two thin matrix products. Threads may share it.

    Args:
        errors: The reference, the weights W, and the conductivity at which J is taken.
        prior: S and the mean, or the name of a prior.
        alpha: α, or None for the one that gives `noise_figure`.
        noise_figure, rescale: As in `Options`.

    Attributes:
        errors, alpha: As used.
    """

    def __init__(
        self,
        errors: DifferenceErrors,
        prior: Prior | str,
        alpha: float | None,
        noise_figure: float,
        rescale: bool,
    ) -> None:
        self.errors, self._rescale = errors, rescale
        model, self._graph = errors.model, errors.unknowns.graph
        self._to_mesh = errors.unknowns.map.derivative(np.zeros(len(self._graph)))
        # W J = mix @ jacobian, where the Jacobian has only its independent rows.
        rows, span = model.redundancy or (None, np.eye(model.n_readings))
        fields = model.evaluate(errors.conductivity)
        self._mix = errors.model_weights[:, None] * span
        relative = sparse.diags_array(fields.conductivity) @ self._to_mesh
        self._jacobian = fields.jacobian(relative, rows)
        self._greit = prior == "greit"
        self._prior = prior if isinstance(prior, Prior) else self._named_prior(prior)

        self._missing = np.isnan(errors.reference)
        self._all = basis, spectrum = self._spectrum(self._missing)
        self.alpha = alpha or self._alpha(basis, spectrum, noise_figure)
        self._whole = self._inverse(self._missing, basis, spectrum)
        self._by_mask, self._by_grid = Recent(_KEPT_MASKS), Recent(_KEPT_GRIDS)

    def solve(self, frames: Array, grid: int | None = None, square: bool = False) -> Array:
        """Return δσ/σ per cell or node for (..., n_readings) screened frames.

        With `grid`, return (..., N, N) images instead. A frame with missing readings gets an
        inverse of its own.
        """
        changes, missing = self._changes(frames)
        sampler, whole = self._by_grid.get((grid, square), lambda: self._on_grid(grid, square))
        images = whole(changes)
        remaining = np.flatnonzero((missing != self._missing).any(axis=1))
        while remaining.size:  # frames that miss the same readings are imaged together
            alike = (missing[remaining] == missing[remaining[0]]).all(axis=1)
            inverse, own = self._without(missing[remaining[0]]), remaining[alike]
            images[own], remaining = _sampled(sampler, inverse(changes[own])), remaining[~alike]
        shape = images.shape[1:] if grid is None else (grid, grid)
        return images.reshape(*frames.shape[:-1], *shape)

    def operator(self, grid: int | None = None, square: bool = False) -> DifferenceOperator:
        """Return the matrices that `solve` applies to a frame with all readings."""
        whole = self._by_grid.get((grid, square), lambda: self._on_grid(grid, square))[1]
        return DifferenceOperator(self.errors.reference, *whole, self._rescale)

    def misfit(self, frame: Array) -> tuple[float, float, float]:
        """Return a frame's change, what its image leaves of that, and its noise.

        Each is a root mean square, as a share of the readings. The noise is what no body can give,
        and is infinite if no readings are redundant.
        """
        changes, missing = self._changes(frame)
        data, kept = np.where(missing, 0, self.errors.data_weights * changes)[0], ~missing[0]
        basis, spectrum = (
            self._spectrum(missing[0]) if (missing != self._missing).any() else self._all
        )
        left = basis @ spectrum.left
        data = data - kept * (
            self._mix @ (self._jacobian @ np.full(len(self._graph), self._prior.mean))
        )
        fitted = left @ (spectrum.filters(self.alpha) * (left.conj().T @ data))
        sizes = [
            np.linalg.norm(v) for v in (data, data - fitted, data - basis @ (basis.conj().T @ data))
        ]
        spare = kept.sum() - basis.shape[1]
        noise = max(sizes[2] / np.sqrt(spare), _LEAST_NOISE) if spare >= _LEAST_SPARE else np.inf
        return float(sizes[0] / np.sqrt(kept.sum())), float(sizes[1] / np.sqrt(kept.sum())), noise

    def common_factor(self, frame: Array) -> float:
        """Return the median ratio of a frame's sizes to the reference's, after any rescaling."""
        changes, missing = self._changes(frame)
        usable = ~missing[0] & (self.errors.reference != 0)
        return float(np.median(np.abs(1 + changes[0, usable] / self.errors.reference[usable])))

    def _changes(self, frames: Array) -> tuple[Array, Array]:
        """Return rows of differences from the reference, 0 where missing, and where that is."""
        changes = frames.reshape(-1, frames.shape[-1]) - self.errors.reference
        missing = np.isnan(changes)
        changes[missing] = 0
        if self._rescale:
            known = np.where(missing, 0, self.errors.reference)
            shared = 1 + (changes * known.conj()).sum(axis=1) / (abs(known) ** 2).sum(axis=1)
            changes = (changes + known) / shared[:, None] - known
        return changes, missing

    def _named_prior(self, name: str) -> Prior:
        graph = self._graph
        if name == "smoothness":
            return priors.unitless(priors.smoothness(graph), graph)
        if name == "noser":
            # NOSER's diagonal, with the exponent ½, grows with a cell's size just as its mass does.
            weights = np.linalg.norm(np.linalg.qr(self._mix, "r") @ self._jacobian, axis=0)
        else:
            weights = graph.masses
        return priors.identity(graph).replace(weights=weights / weights.sum())

    def _spectrum(self, missing: Array) -> tuple[Array, Spectrum]:
        """Return an orthonormal basis of the readings that a body can give, and W J's spectrum.

        The spectrum's data are the readings of the central target.
        """
        if missing.all():
            raise ValueError("All readings of a frame are missing (NaN). Leave that frame out.")
        basis, sizes, rotation = np.linalg.svd(self._mix * ~missing[:, None], full_matrices=False)
        kept = sizes > _RANK_TOLERANCE * sizes[0]
        matrix = (sizes[kept, None] * rotation[kept]) @ self._jacobian
        target = matrix @ _central_target(self._graph)
        if wide := self._greit and isinstance(self.errors.unknowns.mesh, Chest):
            # The image is T z for white z. T is symmetric in the masses M, so Tᵀ = M T M⁻¹.
            masses = self._graph.masses[:, None]
            matrix = (masses * _with_wide_changes(self._graph, matrix.T / masses)).T
        spectrum = Spectrum(matrix, target, self._prior.replace(mean=0.0))
        if wide:
            spectrum.images = _with_wide_changes(self._graph, spectrum.images)
        if self._greit:
            # The best map from point targets to blurred ones is Tikhonov's, and then the blur.
            spectrum.images = _blurred(self._graph, spectrum.images, _GREIT_BLUR)
        return basis[:, kept], spectrum

    def _alpha(self, basis: Array, spectrum: Spectrum, figure: float) -> float:
        signal = basis @ (spectrum.left @ spectrum.coefficients)
        try:
            return rules.noise_figure(spectrum, signal[~self._missing], self._graph.masses, figure)
        except NoAlphaError as error:
            raise NoAlphaError(f"{error} Give another noise_figure, or alpha.") from None

    def _inverse(self, missing: Array, basis: Array, spectrum: Spectrum) -> _Inverse:
        """Return the map d → mean + G (W d − W J mean), for Tikhonov's regularised inverse G."""
        gains = spectrum.values / (spectrum.values**2 + self.alpha)
        components = np.where(missing[:, None], 0, (basis @ spectrum.left).conj()) * gains
        left = np.where(missing, 0, self.errors.data_weights)[:, None] * components
        right = np.ascontiguousarray((self._to_mesh @ spectrum.images).T)
        mean = np.full(len(self._graph), self._prior.mean, float)
        offset = self._to_mesh @ mean - self._mix @ (self._jacobian @ mean) @ components @ right
        return _Inverse(left, right, offset)

    def _without(self, missing: Array) -> _Inverse:
        def compute() -> _Inverse:
            with serial_blas():
                return self._inverse(missing, *self._spectrum(missing))

        return self._by_mask.get(missing.tobytes(), compute)

    def _on_grid(self, grid: int | None, square: bool) -> tuple[_Sampler, _Inverse]:
        """Return the grid's sampler, and the inverse for whole frames followed by it."""
        mesh, basis = self.errors.model.mesh, self.errors.model.basis
        if square and grid is None:
            raise ValueError("square is for the pixels of a grid. Give its size too.")
        sampler = None if grid is None else mesh.sampler(mesh.grid(grid, square=square), basis)
        left, right, offset = self._whole
        return sampler, _Inverse(left, _sampled(sampler, right), _sampled(sampler, offset))


def _sampled(sampler: _Sampler, values: Array) -> Array:
    """Return rows of cell or node values as rows of pixels, with NaN outside the body."""
    if sampler is None:
        return values
    matrix, inside = sampler
    return np.where(inside, (matrix @ values.T).T, np.nan)


def _central_target(graph: Graph) -> Array:
    center = np.average(graph.positions, axis=0, weights=graph.masses)
    distances = np.linalg.norm(graph.positions - center, axis=1)
    return 1.0 * (distances <= distances.min() + _TARGET_RADIUS * graph.extent)


def _with_wide_changes(graph: Graph, images: Array) -> Array:
    return images + _WIDE_GAIN * _blurred(graph, images, _WIDE_BLUR)


def _blurred(graph: Graph, images: Array, share: float) -> Array:
    """Return the columns after two implicit steps of diffusion, which are nearly a Gaussian."""
    if np.iscomplexobj(images):
        return _blurred(graph, images.real, share) + 1j * _blurred(graph, images.imag, share)
    step = priors.blur(graph, share * graph.extent)
    return step(step(images))
