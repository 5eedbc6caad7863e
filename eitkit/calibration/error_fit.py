"""The one loop that fits a smooth image, any nuisances, and the variances of all errors."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eit_meshes.lazy import lazy
from eitkit.calibration.evidence import Evidence, Linearised
from eitkit.calibration.observation import Observation
from eitkit.common.arrays import Array
from eitkit.common.progress import progress_bar
from eitkit.instrument import Instrument
from eitkit.instrument.instrument import measured_transfer
from eitkit.inverse.problem import Point
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.loop import Limits, Proposal, minimise
from eitkit.inverse.whitening import Whitener

UNEXPLAINED = 0.02
"""A flat image's `ErrorFit.unexplained` is up to 0.01 for water, and from 0.045 with objects."""

_UNDAMPED_STEPS, _MOST_STEPS = 6, 16  # tanks take three to six
# In log conductivity. The readings saturate as a region nears an insulator or a conductor, so a
# line search would accept a longer step, from whose end no gradient leads back.
_LONGEST_STEP = 3.0
_NO_GAIN = 1.0  # in log likelihood: so much is within the estimate's own uncertainty
# Converged once the noise's variance changes by less than this in the mean logarithm, and a step
# gains less than this per degree of freedom. The estimate is not more certain than that.
_SETTLED_NOISE, _SETTLED_GAIN = 0.15, 0.3


@dataclass(frozen=True, eq=False)
class ErrorFit:
    """A smooth image, and the covariance of all that it does not explain.

    Attributes:
        instrument: The observation's, with the `applied` amounts of the nuisances.
        readings: What its model must predict, for a body with the transfer matrix `transfer`.
        image: The smooth image, as log(σ / background).
        whitener: Of the noise, the model error and the nuisances together.
        degrees_of_freedom: How many numbers of the image the readings determine.
        remaining, applied: For each nuisance, the two parts of its most likely amounts. The
            whitener allows for the first.
        converged: Whether the image, the nuisances and the variances had settled.
        linearised: The last linear model, with its variances; None if no Jacobian was formed.
    """

    observation: Observation
    instrument: Instrument
    readings: Array
    transfer: Array
    image: Array
    whitener: Whitener
    degrees_of_freedom: float
    remaining: list[Array]
    applied: list[Array] = field(default_factory=list)
    converged: bool = True
    linearised: Linearised | None = None

    @lazy
    def evidence(self) -> float:
        """The readings' log likelihood, in which what has been applied has its cost too."""
        assert self.linearised is not None
        return self.linearised.evidence(np.concatenate([np.empty(0), *self.applied]))

    @property
    def unexplained(self) -> float:
        """The share of the readings that the image leaves, and that another body could explain."""
        assert self.linearised is not None
        return float(
            np.sqrt(np.mean(self.linearised.model_error**2) / np.nanmean(self.readings**2))
        )

    @lazy
    def corrected(self) -> Instrument:
        """The instrument with the remaining amounts too."""
        instrument = self.instrument
        for nuisance, amounts in zip(self.observation.nuisances, self.remaining, strict=True):
            instrument = nuisance.apply(instrument, nuisance.limited(instrument, amounts))
        return instrument

    def amounts(self, kind: type) -> list[tuple[Any, Array]]:
        """Return each nuisance of this class, with its most likely amounts."""
        parts = zip(self.observation.nuisances, self.applied, self.remaining, strict=False)
        return [(item, old + new) for item, old, new in parts if isinstance(item, kind)]


def fit_errors(observation: Observation, start: ErrorFit | None = None) -> ErrorFit:
    """Fit a smooth image, the nuisances and the variances of all errors to the readings.

    While a nuisance is beyond its linear range, the curved ones are applied to the instrument and
    the fit is repeated. A step after which the model cannot be solved is rejected.

    Args:
        start: A fit to the same readings, whose image and noise to start from.
    """
    fit, gain = fit_as_linear(observation, start), np.inf
    for _ in range(_MOST_STEPS):
        instrument, applied, nuisances = fit.instrument, list(fit.applied), observation.nuisances
        taken = {
            k: nuisance.limited(instrument, fit.remaining[k])
            for k, nuisance in enumerate(nuisances)
            if nuisance.linear_range < np.inf
        }
        far = [nuisances[k] for k in taken if np.any(np.abs(taken[k]) > nuisances[k].linear_range)]
        # Once the evidence stays the same, further steps would not change the image.
        if not any(abs(gain) > _NO_GAIN or nuisance.must_settle for nuisance in far):
            return fit
        try:
            for k, amounts in taken.items():
                instrument = nuisances[k].apply(instrument, amounts)
                applied[k] = applied[k] + amounts
            further = fit_as_linear(observation.replace(instrument=instrument), fit)
        except np.linalg.LinAlgError:
            break
        assert further.linearised is not None and fit.linearised is not None
        gain = further.linearised.fit.evidence - fit.linearised.fit.evidence
        # Nuisances that stand in for the structure of a body would go on moving for ever.
        if len(fit.image) == 1 and further.unexplained > max(UNEXPLAINED, fit.unexplained / 2):
            gain = 0.0
        fit = replace(further, observation=observation, applied=applied)
    return replace(fit, converged=False)


def settled_evidence(fit: ErrorFit) -> float:
    """Return a fit's evidence once further passes no longer raise it.

    The variances go on improving after the image has settled. So a fit that took many passes would
    beat one that took few, even if it were no better.
    """
    observation = fit.observation.replace(instrument=fit.instrument)
    for _ in range(_MOST_STEPS):
        further = replace(fit_as_linear(observation, fit), applied=fit.applied)
        if further.evidence < fit.evidence + _NO_GAIN:
            return max(fit.evidence, further.evidence)
        fit = further
    return fit.evidence


def fit_as_linear(
    observation: Observation, start: ErrorFit | None = None, most_steps: int | None = None
) -> ErrorFit:
    """Do what `fit_errors` does, with the readings taken as linear in all nuisances.

    Each step fits the variances to the linearised problem, and goes toward its most likely image.
    """
    evidence = Evidence(observation, None if start is None else start.linearised)
    fit: ErrorFit
    taken: list[Array] = []

    def direction(point: Point, previous: Linearised | None) -> Proposal:
        nonlocal fit
        point, fields, modes, linear = evidence.update(point, previous)
        whitener, amounts = linear.whitener(), modes.split(linear.amounts)
        readings, zeros = point.problem.readings, [0 * part for part in amounts]
        transfer = measured_transfer(observation.instrument, observation.readings, fields)
        known = observation, observation.instrument, readings, transfer, point.unknowns
        fit = ErrorFit(*known, whitener, linear.degrees_of_freedom, amounts, zeros, True, linear)
        point = point.under(point.problem.replace(weights=whitener, alpha=1 / linear.amplitude))
        step = linear.image() - point.unknowns
        slope = _slope(point, linear, step)
        settled = previous is not None and _has_settled(linear, previous, -slope)
        # Each step has weights of its own, so no line search stops a swing between two images.
        if len(taken) >= _UNDAMPED_STEPS and step @ taken[-1] < 0:
            step, slope = step / 2, slope / 2
        share = min(1, _LONGEST_STEP / (np.abs(step).max() or 1))
        step, slope = share * step, share * slope
        taken.append(step)
        return Proposal(point, step, slope, "settled" if settled else "", lambda length: linear)

    image = 0.0 if start is None else start.image
    with progress_bar(desc="error model", unit=" steps") as bar:
        limits = Limits(
            max_iterations=most_steps or _MOST_STEPS, callback=lambda point: bar.update()
        )
        result = minimise(evidence.problem, image, direction, _step_rule, **limits)
    return replace(fit, image=result.unknowns, converged=result.converged)


def _slope(point: Point, linear: Linearised, step: Array) -> float:
    """Return the objective's derivative along a step, by the Jacobian that is at hand."""
    change = np.zeros(len(linear.valid))
    change[linear.valid] = linear.span @ (linear.jacobian @ step)
    of_prior = point.terms[1].gradient @ (point.problem.prior.operator @ step)
    return float(point.residual @ point.problem.weigh(change) + of_prior)


def _has_settled(now: Linearised, before: Linearised, gain: float) -> bool:
    change = np.log(now.fit.noise.templates.variances / before.fit.noise.templates.variances).mean()
    calm = gain < _SETTLED_GAIN * now.degrees_of_freedom + _NO_GAIN
    return calm and abs(change) <= _SETTLED_NOISE


def _step_rule(proposal: Proposal) -> tuple[float, Point]:
    """Stay where only the variances still change, so that the linearisation is kept."""
    return (1.0, proposal.point) if -proposal.slope < _NO_GAIN else steps.backtracking(proposal)
