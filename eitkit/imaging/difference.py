"""The linear method's problem: one regularised inverse, for any number of frames."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eit_meshes.lazy import lazy
from eitkit.calibration.redundancy import LEAST_REDUNDANT
from eitkit.common.arrays import Array
from eitkit.common.recent import Recent
from eitkit.imaging.difference_errors import DifferenceErrors, with_movement
from eitkit.imaging.greit import DesiredImages
from eitkit.imaging.grids import Grid, Sampler
from eitkit.imaging.linear_priors import central_target, diagonal, lung_spectrum, near_the_belt
from eitkit.instrument.movement import Movement
from eitkit.inverse import LinearModel, NoAlphaError, Prior, Problem, Spectrum, priors
from eitkit.inverse import alpha as rules
from eitkit.inverse.compression import gram_root
from eitkit.inverse.kalman import KalmanFilter
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.threads import serial_blas

_GREIT_ROUNDS = 3
_SMOOTH_MODES = 8  # of a movement that is only looked for; each costs an assembly per direction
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
        self._near = near_the_belt(self._graph, model.mesh.electrode_centers)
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
                self._desired = self._desired.tuned(*self._resolution(), self._near)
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

    def solve(self, frames: Array, grid: int | Grid | None = None, square: bool = False) -> Array:
        """Return δσ/σ per cell or node for (..., n_readings) screened frames.

        With `grid`, return (..., N, N) images instead. A frame with missing readings gets an
        inverse of its own.
        """
        changes, missing = self._changes(frames)
        sampler, whole = self._on_grid(grid, square)
        images = whole(changes)
        for lacking, group in self._incomplete(missing):
            values = self._without(lacking)[1](changes[group])
            images[group] = values if sampler is None else sampler(values)
        return images.reshape(*frames.shape[:-1], *(sampler.shape if sampler else images.shape[1:]))

    def operator(self, grid: int | Grid | None = None, square: bool = False) -> DifferenceOperator:
        """Return the matrices that `solve` applies to a frame with all readings."""
        return DifferenceOperator(
            self.errors.reference, *self._on_grid(grid, square)[1], self._rescale
        )

    def kalman_filter(self, alpha: float | None) -> KalmanFilter:
        """Return a new filter, which takes `whitened` frames to the arguments of `images_of`."""
        problem, basis, spectrum = self._all
        return KalmanFilter(spectrum, basis @ spectrum.left, problem.n_valid, alpha or 0.0)

    def whitened(self, frames: Array) -> Array:
        """Return the whitened differences of rows of screened frames from the prior's mean.

        A reading that only some frames lack is predicted from that frame's other readings.
        """
        changes, missing = self._changes(frames)
        changes = np.nan_to_num(self._to_model) * changes - self._expected
        for lacking, group in self._incomplete(missing):
            problem, basis, spectrum = self._without(lacking)[0]
            components = (basis @ spectrum.left).conj().T @ problem.weigh(changes[group].T)
            gains = spectrum.values / (spectrum.values**2 + self.alpha)
            predicted = self._span @ (self._tangent.matrix @ (spectrum.images * gains) @ components)
            changes[group] = np.where(lacking, predicted.T, changes[group])
        return self._all.problem.weigh(changes.T).T

    def images_of(self, coefficients: Array, grid: Grid | None = None) -> Array:
        """Return δσ/σ as `solve` does, for rows of coefficients of the spectrum's images."""
        sampler, whole = self._on_grid(grid, False)
        mean = self._to_mesh @ self._mean
        if sampler is None:
            return coefficients @ whole.right + mean
        return (coefficients @ whole.right + sampler(mean)).reshape(-1, *sampler.shape)

    def movement(self, frames: Array) -> Array | None:
        """Return `Image.movement` for (..., n_readings) screened frames, or None."""
        if (moves := self.errors.moves) is None:
            return None
        changes, missing = self._changes(frames)
        amounts = self._amounts(self._all, changes)
        for lacking, group in self._incomplete(missing):
            amounts[group] = self._amounts(self._without(lacking)[0], changes[group])
        shifts = np.tensordot(amounts[:, -len(moves) :], moves, 1)
        return shifts.reshape(*frames.shape[:-1], *moves.shape[1:])

    def share_of_movement(self, frame: Array) -> float:
        """Return by what share a frame's least objective would fall if the body might deform."""
        changes, missing = self._changes(frame)
        parts = self._without(missing[0])[0]
        modes, left = parts.problem.weigh(self._movement_modes), parts.basis @ parts.spectrum.left
        data, residual = np.squeeze(self._unexplained(parts, changes), 2)
        # The least objective is yᵀ Q y, where Q y is the residual. The modes F lower it by
        # gᵀ (I + Fᵀ Q F)⁻¹ g, with g = Fᵀ Q y.
        inside = left.conj().T @ modes
        normal = modes.T @ modes - (inside.conj().T * parts.spectrum.filters(self.alpha)) @ inside
        pulls = modes.T @ residual
        gain = np.vdot(pulls, np.linalg.solve(np.eye(len(normal)) + normal, pulls))
        return float(gain.real / (np.vdot(data, residual).real or 1))

    def misfit(self, frame: Array) -> tuple[float, float, float]:
        """Return a frame's change, what its image leaves of that, and its noise.

        Each is a root mean square, as a share of the readings. The noise is what no body can give,
        and is infinite if no readings are redundant.
        """
        changes, missing = self._changes(frame)
        problem, basis, _ = parts = self._without(missing[0])[0]
        data, unexplained = np.squeeze(self._unexplained(parts, changes), 2)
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

    @lazy
    def _movement_modes(self) -> Array:
        errors = with_movement(replace(self.errors, modes=None), Movement(_SMOOTH_MODES))
        return np.asarray(errors.modes)

    @lazy
    def _expected(self) -> Array:
        """The differences that the prior's mean gives."""
        return self._tangent.evaluate(self._mean).prediction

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
        return diagonal(graph, weights / self._near**2 if name == "greit" else weights)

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
        target, prior = matrix @ central_target(self._graph), self._prior.replace(mean=0.0)
        decompose = (
            partial(lung_spectrum, self._graph, self._near) if self._name == "lungs" else Spectrum
        )
        spectrum = decompose(matrix, target, prior)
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
        offset = self._to_mesh @ self._mean - self._expected @ components @ right
        return _Inverse(left, right, offset)

    def _amounts(self, parts: _Decomposed, changes: Array) -> Array:
        """Return the most likely amounts Fᵀ Γ⁻¹ r of the modes F, for the images' residuals r."""
        modes = parts.problem.weigh(np.asarray(self.errors.modes))
        return (self._unexplained(parts, changes)[1].T @ modes).real

    def _unexplained(self, parts: _Decomposed, changes: Array) -> tuple[Array, Array]:
        """Return rows of differences as whitened columns, and what their images leave of those."""
        problem, basis, spectrum = parts
        data = problem.weigh((np.nan_to_num(self._to_model) * changes - self._expected).T)
        left = basis @ spectrum.left
        return data, data - (left * spectrum.filters(self.alpha)) @ (left.conj().T @ data)

    def _without(self, missing: Array) -> tuple[_Decomposed, _Inverse]:
        """Return the decomposition and the inverse for frames that lack these readings."""

        def compute() -> tuple[_Decomposed, _Inverse]:
            if np.array_equal(missing, self._missing):
                return self._all, self._whole
            with serial_blas():
                parts = self._decomposed(missing, self.errors.modes)
                return parts, self._inverse(parts)

        return self._by_mask.get(missing.tobytes(), compute)

    def _incomplete(self, missing: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each set of missing readings beyond the reference's, and which frames have it."""
        remaining = np.flatnonzero((missing != self._missing).any(axis=1))
        while remaining.size:
            alike = (missing[remaining] == missing[remaining[0]]).all(axis=1)
            yield missing[remaining[0]], remaining[alike]
            remaining = remaining[~alike]

    def _on_grid(self, size: int | Grid | None, square: bool) -> tuple[Sampler | None, _Inverse]:
        """Return the grid's sampler, and the inverse for whole frames followed by it."""
        if (grid := size if isinstance(size, Grid) else Grid.of(size, square=square)) is None:
            return None, self._whole

        def compute() -> tuple[Sampler, _Inverse]:
            sampler = grid.sampler(self.errors.model.mesh, self.errors.model.basis)
            left, right, offset = self._whole
            return sampler, _Inverse(left, sampler(right), sampler(offset))

        return self._by_grid.get(grid, compute)


def ratio_of(change: Array) -> Array:
    """Return the conductivity over the reference's, which stays positive whatever δσ/σ is."""
    return 1 + change + np.maximum(-_LARGEST_FALL - change.real, 0)
