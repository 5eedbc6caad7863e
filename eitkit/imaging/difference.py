"""The linear method's problem: one regularised inverse, for any number of frames."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eit_meshes import Graph
from eitkit.calibration.redundancy import LEAST_REDUNDANT
from eitkit.common.arrays import Array, Matrix
from eitkit.common.recent import Recent
from eitkit.imaging.difference_errors import DifferenceErrors
from eitkit.imaging.greit import DesiredImages
from eitkit.inverse import LinearModel, NoAlphaError, Prior, Problem, Spectrum, priors
from eitkit.inverse import alpha as rules
from eitkit.inverse.compression import gram_root
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.threads import serial_blas

# Lengths, as shares of the body's extent, which is 1.77 radii for a disk.
_TARGET_RADIUS = 1 / 20  # of the central target that defines the noise figure
# Of each of two diffusion steps of the prior "lungs". Together they blur a point to a standard
# deviation of twice this each way, a little finer than 16 electrodes resolve.
_LUNG_BLUR = 1 / 30
# For "lungs", changes that are as smooth as this blur are so many times as large as the targets.
# Without them, a lung fades where an electrode is left out: a share of 0.4 became 0.25.
_WIDE_BLUR, _WIDE_GAIN = 0.28, 16.0

_GREIT_ROUNDS = 3
_LEAST_NOISE = 2e-3  # the share of the readings that their noise is never taken to be under
_KEPT_MASKS, _KEPT_GRIDS = 8, 2  # how many inverses and pixel grids are remembered
# A first-order image of an insulator overshoots, and a conductivity cannot be negative.
_LARGEST_FALL = 0.99


class _Inverse(NamedTuple):
    """The affine map from a row of differences d to a row of δσ/σ: d @ left @ right + offset."""

    left: Array
    right: Array
    offset: Array

    def __call__(self, differences: Array) -> Array:
        images = (differences @ self.left) @ self.right
        images += self.offset
        return images


class _Decomposed(NamedTuple):
    """A problem, a basis of the whitened readings that a body can give, and W J's spectrum in it.

    The basis is orthonormal, and the spectrum's data are the readings of the central target.
    """

    problem: Problem
    basis: Array
    spectrum: Spectrum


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
        fields, pixels = model.evaluate(errors.conductivity), errors.unknowns.pixels
        self._to_mesh = sparse.eye_array(len(self._graph)) if pixels is None else pixels.matrix
        self._span: Array
        rows, self._span = model.redundancy or (
            np.arange(model.n_readings),
            np.eye(model.n_readings),
        )
        chain = sparse.diags_array(fields.conductivity) @ self._to_mesh
        self._name = prior if isinstance(prior, str) else ""
        trained = fields.in_electrode_plane() if self._name == "greit" else fields
        self._tangent = LinearModel(trained.jacobian(chain, rows), (rows, self._span))
        # The weights' phases go to the differences, so that the problem's weights are real.
        self._sizes = np.abs(errors.model_weights)
        self._to_model = errors.data_weights / np.where(self._sizes, errors.model_weights, np.inf)
        self._prior = prior if isinstance(prior, Prior) else self._named_prior(prior)

        self._missing = np.isnan(errors.reference)
        self._all = self._decomposed(self._missing, errors.modes)
        plain = (
            self._all if errors.modes is None or alpha else self._decomposed(self._missing, None)
        )
        self._desired = DesiredImages.narrowest(self._graph) if self._name == "greit" else None
        self.alpha = alpha or self._alpha(plain, noise_figure)
        if self._desired is not None:
            # The desired images change the noise figure, and alpha changes what they must be.
            for _ in range(_GREIT_ROUNDS):
                self._desired = self._desired.tuned(*self._resolution())
                self.alpha = alpha or self._alpha(plain, noise_figure)
            self._desired = self._in_true_units(fields.jvp(chain @ np.ones(len(self._graph))))
        self._whole = self._inverse(self._all)
        self._by_mask, self._by_grid = Recent(_KEPT_MASKS), Recent(_KEPT_GRIDS)

    def of_frames(self, frames: Array) -> "DifferenceProblem":
        """Return the problem with other screened frames. It shares the solution operator."""
        other = copy(self)
        other.errors = replace(self.errors, readings=frames)
        return other

    def problem(self, frame: Array) -> Problem:
        """Return the `inverse.Problem` whose minimiser is a real frame's image.

        The priors "greit" and "lungs" act on that minimiser further.
        """
        changes, missing = self._changes(frame)
        readings = np.where(missing, np.nan, self._to_model * changes)[0]
        return self._posed(missing[0], self.errors.modes).replace(
            readings=readings, alpha=self.alpha
        )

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
            inverse, group = self._without(missing[remaining[0]]), remaining[alike]
            images[group], remaining = _sampled(sampler, inverse(changes[group])), remaining[~alike]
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
        same = np.array_equal(missing[0], self._missing)
        problem, basis, spectrum = (
            self._all if same else self._decomposed(missing[0], self.errors.modes)
        )
        data = problem.weigh(
            self._to_model * changes[0] - self._tangent.evaluate(self._mean).prediction
        )
        left = basis @ spectrum.left
        unexplained = data - left @ (spectrum.filters(self.alpha) * (left.conj().T @ data))
        change, residual = np.linalg.norm([data, unexplained], axis=1) / np.sqrt(problem.n_valid)
        if (spare := problem.n_valid - basis.shape[1]) < LEAST_REDUNDANT:
            return float(change), float(residual), np.inf
        noise = np.linalg.norm(data - basis @ (data @ basis)) / np.sqrt(spare)
        return float(change), float(residual), max(float(noise), _LEAST_NOISE)

    def nonlinear_misfit(self, frame: Array) -> float:
        """Return what a frame's image leaves of its change through the full model, over that."""
        (changes, missing), errors = self._changes(frame), self.errors
        before, after = (
            errors.model.evaluate(errors.conductivity * ratio).prediction
            for ratio in (1, ratio_of(self.solve(frame)))
        )
        problem, data = self._posed(missing[0], errors.modes), self._to_model * changes[0]
        change, left = (np.linalg.norm(problem.weigh(v)) for v in (data, data - (after - before)))
        return float(left / (change or 1))

    def deviation(self, prior: Prior) -> Array:
        """Return δσ/σ's posterior standard deviation per cell or node, for the errors' frames.

        The prior's strength and the noise's size are those under which the frames are most likely.
        """
        changes, missing = self._changes(self.errors.readings)
        problem = self._posed(missing.mean(axis=0) > 0.5, self.errors.modes).replace(prior=prior)
        data = problem.weigh(np.nan_to_num(self._to_model * changes).T)
        root = problem.compression()
        with serial_blas():
            spectrum = Spectrum(root @ self._tangent.matrix, np.zeros(root.shape[0]), prior)
            inside = (problem.mix @ np.linalg.lstsq(root, spectrum.left)[0]).T @ data
            squares, total = np.mean(inside**2, axis=1), np.sum(data**2) / len(changes)
            if not total:
                raise ValueError(
                    "The readings equal the reference, and so do not show their noise."
                )
            variances = 1 + spectrum.values**2 / spectrum.alphas[:, None]  # over the noise's
            noises = (squares / variances).sum(axis=1) + max(total - squares.sum(), 0)
            noises /= problem.n_valid
            best = (problem.n_valid * np.log(noises) + np.log(variances).sum(axis=1)).argmin()
            spread = np.sqrt(noises[best]) * spectrum.deviations(spectrum.alphas[best])
        return abs(self._to_mesh) @ spread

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

    @property
    def _mean(self) -> Array:
        return np.full(len(self._graph), self._prior.mean, float)

    def _named_prior(self, name: str) -> Prior:
        graph, weights = self._graph, self._graph.masses
        outside = None if self.errors.unknowns.kept is None else 0.0
        if name == "smoothness":
            return priors.unitless(priors.smoothness(graph, outside=outside), graph)
        if name in ("noser", "greit"):
            # NOSER's diagonal, with the exponent ½, grows with a cell's size just as its mass does.
            root = gram_root(np.nan_to_num(self._sizes)[:, None] * self._span)
            weights = np.linalg.norm(root @ self._tangent.matrix, axis=0)
        return priors.identity(graph).replace(weights=weights / weights.sum())

    def _posed(self, missing: Array, modes: Array | None) -> Problem:
        """Return the problem of a frame without a change, in which these readings are missing."""
        if missing.all():
            raise ValueError("All readings of a frame are missing (NaN). Leave that frame out.")
        with np.errstate(divide="ignore"):
            deviations = np.where(missing, np.inf, 1 / self._sizes)
        modes = np.empty((len(missing), 0)) if modes is None else modes
        readings = np.where(missing, np.nan, 0)
        return Problem(self._tangent, readings, self._prior, weights=Whitener(deviations, modes))

    def _decomposed(self, missing: Array, modes: Array | None) -> _Decomposed:
        problem = self._posed(missing, modes)
        root = problem.compression()
        matrix = root @ self._tangent.matrix
        target = matrix @ _central_target(self._graph)
        if wide := self._name == "lungs":
            # The image is T z for white z. T is symmetric in the masses M, so Tᵀ = M T M⁻¹.
            masses = self._graph.masses[:, None]
            matrix = (masses * _with_wide_changes(self._graph, matrix.T / masses)).T
        spectrum = Spectrum(matrix, target, self._prior.replace(mean=0.0))
        if wide:
            spectrum.images = _with_wide_changes(self._graph, spectrum.images)
            spectrum.images = _blurred(self._graph, spectrum.images, _LUNG_BLUR)
        return _Decomposed(problem, np.linalg.lstsq(root.T, problem.mix.T)[0].T, spectrum)

    def _shown(self, spectrum: Spectrum) -> Spectrum:
        """Return the spectrum with any desired images of GREIT in place of Tikhonov's."""
        if self._desired is not None:
            spectrum = copy(spectrum)
            spectrum.images = self._desired(spectrum.images)
        return spectrum

    def _resolution(self) -> tuple[Array, Array]:
        """Return two factors of the map from a true change to Tikhonov's image of it."""
        problem, _, spectrum = self._all
        gains = spectrum.values / (spectrum.values**2 + self.alpha)
        components = (spectrum.left * gains).conj().T @ problem.compression()
        return spectrum.images, components @ self._tangent.matrix

    def _in_true_units(self, signal: Array) -> DesiredImages:
        """Return the desired images that show this signal of a unit change with the mean 1."""
        assert self._desired is not None
        problem, basis, spectrum = self._all
        gains = spectrum.values / (spectrum.values**2 + self.alpha)
        components = gains * ((basis @ spectrum.left).conj().T @ problem.weigh(signal))
        image = self._desired(spectrum.images @ components[:, None]).real.ravel()
        mean = np.average(image, weights=self._graph.masses)
        return replace(self._desired, gains=self._desired.gains / mean)

    def _alpha(self, plain: _Decomposed, figure: float) -> float:
        """Return the alpha of this noise figure, which is defined for independent noise alone."""
        basis, spectrum = plain.basis, self._shown(plain.spectrum)
        signal = basis @ (spectrum.left @ spectrum.coefficients)
        try:
            return rules.noise_figure(spectrum, signal[~self._missing], self._graph.masses, figure)
        except NoAlphaError as error:
            raise NoAlphaError(f"{error} Give another noise_figure, or alpha.") from None

    def _inverse(self, parts: _Decomposed) -> _Inverse:
        """Return the map d → mean + G W (d − J mean), for Tikhonov's regularised inverse G."""
        problem, basis, spectrum = parts
        gains = spectrum.values / (spectrum.values**2 + self.alpha)
        components = problem.weigh_transposed((basis @ spectrum.left).conj() * gains)
        left = np.nan_to_num(self._to_model)[:, None] * components
        right = np.ascontiguousarray((self._to_mesh @ self._shown(spectrum).images).T)
        at_mean = self._tangent.evaluate(self._mean).prediction
        return _Inverse(left, right, self._to_mesh @ self._mean - at_mean @ components @ right)

    def _without(self, missing: Array) -> _Inverse:
        def compute() -> _Inverse:
            with serial_blas():
                return self._inverse(self._decomposed(missing, self.errors.modes))

        return self._by_mask.get(missing.tobytes(), compute)

    def _on_grid(self, grid: int | None, square: bool) -> tuple[_Sampler, _Inverse]:
        """Return the grid's sampler, and the inverse for whole frames followed by it."""
        mesh, basis = self.errors.model.mesh, self.errors.model.basis
        if square and grid is None:
            raise ValueError("square is for the pixels of a grid. Give its size too.")
        sampler = None if grid is None else mesh.sampler(mesh.grid(grid, square=square), basis)
        left, right, offset = self._whole
        return sampler, _Inverse(left, _sampled(sampler, right), _sampled(sampler, offset))


def ratio_of(change: Array) -> Array:
    """Return the conductivity over the reference's, which stays positive whatever δσ/σ is."""
    return 1 + change + np.maximum(-_LARGEST_FALL - change.real, 0)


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
