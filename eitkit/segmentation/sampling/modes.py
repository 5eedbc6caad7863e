"""The most likely parameters of a set of objects, their evidence, and draws from round them.

All derivatives here are by the unknowns in units of the prior's standard deviations, so that the
prior's precision is the identity.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.segmentation.sampling.likelihood import State
from eitkit.segmentation.sampling.shapes import RADIUS

_DRIFT_SPREAD = 0.1  # of the logarithm of the factor on all readings
_LONGEST_STEP = 2.0  # for any one unknown
_FIRST_DAMPING, _DAMPING_FACTOR = 3.0, 5.0
_SETTLED = 0.3  # a step that promises less log posterior than this is not taken
_LONGEST_CORRECTION = 0.7  # as a share of the step that it corrects


@dataclass(frozen=True, eq=False)
class Mode:
    """Objects that fit the readings, and the problem linearised there.

    Attributes:
        offsets: The unknowns less the prior's mean.
        residual, jacobian, overlaps: As the state's.
        work: The solves and the Jacobians that it took to find.
    """

    state: State
    offsets: Array
    residual: Array
    jacobian: Array
    overlaps: tuple[Array, Array]
    work: int = 0

    @lazy
    def normal(self) -> Array:
        """JᵀJ."""
        return self.jacobian.T @ self.jacobian

    def quadratic(self, variance: float) -> tuple[float, Array, Array]:
        """Return the negative log posterior, its gradient and its Gauss–Newton matrix.

        Args:
            variance: Of each whitened reading.
        """
        penalties, rows = self.overlaps
        cost = _cost(self.residual, variance, self.offsets, penalties)
        gradient = self.residual @ self.jacobian / variance + self.offsets + penalties @ rows
        return cost, gradient, self.normal / variance + rows.T @ rows + np.eye(len(gradient))

    def evidence(self, variance: float) -> float:
        """Return the logarithm of the posterior's mass round the mode, by Laplace's method."""
        cost, _, hessian = self.quadratic(variance)
        volume = -np.log(np.linalg.cholesky(hessian).diagonal()).sum()
        return self.state.likelihood.shapes.log_prior(self.state.objects) + volume - cost


def deviations(state: State) -> Array:
    """Return the prior's standard deviation of each unknown."""
    return np.append(np.tile(state.likelihood.shapes.deviations, len(state.objects)), _DRIFT_SPREAD)


def find_mode(state: State, variance: float, steps: int, hopeless: float = -np.inf) -> Mode:
    """Return the mode near a state, by at most so many steps.

    It gives up once the log evidence is not expected to reach `hopeless`.
    """
    order = np.argsort(-state.objects[:, RADIUS])  # the small ones lie on top
    state = replace(state, objects=state.objects[order])
    fit = _Fit(variance)
    return fit.descend(fit.linearised(state), steps, hopeless)


def draw(mode: Mode, variance: float, steps: int, rng: np.random.Generator) -> State:
    """Return a draw from round a mode, by randomised maximum likelihood.

    It is the best fit once the readings and the prior's mean have been shifted by random errors of
    their own sizes; Oliver, He and Reynolds, "Conditioning permeability fields to pressure data".
    That is exact for a linear model, and follows the bends of a nonlinear one.
    """
    offsets = rng.normal(size=len(mode.offsets))
    errors = np.sqrt(variance) * rng.normal(size=len(mode.residual))
    fit = _Fit(
        variance, mode.state.unknowns - deviations(mode.state) * (mode.offsets + offsets), errors
    )
    shifted = replace(mode, offsets=mode.offsets + offsets, residual=mode.residual + errors)
    return fit.descend(shifted, steps, -np.inf).state


@dataclass(frozen=True, eq=False)
class _Fit:
    """A least-squares problem, whose prior's mean and readings may have been shifted."""

    variance: float
    means: Array | None = None
    errors: Array | float = 0.0

    def offsets(self, state: State) -> Array:
        means = self.means
        if means is None:
            means = np.append(state.likelihood.shapes.means(state.objects), 0)
        return (state.unknowns - means) / deviations(state)

    def cost(self, state: State) -> float:
        residual = state.residual + self.errors
        return _cost(residual, self.variance, self.offsets(state), state.overlaps[0])

    def linearised(self, state: State) -> Mode:
        (penalties, rows), spread = state.overlaps, deviations(state)
        return Mode(
            replace(state),  # without its fields, since many modes are kept
            self.offsets(state),
            state.residual + self.errors,
            state.jacobian() * spread,
            (penalties, rows * spread),
        )

    def descend(self, mode: Mode, steps: int, hopeless: float) -> Mode:
        """Take Levenberg–Marquardt steps, with Nielsen's rule for the damping.

        `inverse.minimise` would shorten a failed step rather than turn it, which finds worse modes.
        """
        damping, work = _FIRST_DAMPING, 2
        for taken in range(steps):
            cost, gradient, hessian = mode.quadratic(self.variance)
            factor = cho_factor(hessian + damping * np.eye(len(gradient)), check_finite=False)
            step = -cho_solve(factor, gradient, check_finite=False)
            step *= min(1, _LONGEST_STEP / np.abs(step).max(initial=1e-9))
            if (promised := -gradient @ step - step @ hessian @ step / 2) < _SETTLED:
                break
            if taken > 1 and np.isfinite(hopeless):
                attainable = gradient @ np.linalg.solve(hessian, gradient) / 2
                if mode.evidence(self.variance) + attainable < hopeless:
                    break
            trials = [mode.state.moved(step * deviations(mode.state))]
            if cost - self.cost(trials[0]) < promised / 2:
                trials += self._corrected(mode, step, trials[0], factor)
            best, work = min(trials, key=self.cost), work + len(trials)
            if (gain := cost - self.cost(best)) > 0:
                mode, work = self.linearised(best), work + 1
                damping *= max(1 / _DAMPING_FACTOR, 1 - (2 * min(gain / promised, 1) - 1) ** 3)
            else:  # enough to shorten this step, however well the readings determine it
                damping = max(_DAMPING_FACTOR * damping, promised / (step @ step) / 3)
        return replace(mode, work=work)

    def _corrected(self, mode: Mode, step: Array, trial: State, factor: Any) -> list[State]:
        """Return the trial after a second-order correction, which leads back into a bent valley."""
        bend = trial.residual + self.errors - mode.residual - mode.jacobian @ step
        back = -cho_solve(factor, bend @ mode.jacobian / self.variance, check_finite=False)
        small = np.linalg.norm(back) < _LONGEST_CORRECTION * np.linalg.norm(step)
        return [trial.moved(back * deviations(trial))] if small else []


def _cost(residual: Array, variance: float, offsets: Array, penalties: Array) -> float:
    return float(residual @ residual / variance + offsets @ offsets + penalties @ penalties) / 2
