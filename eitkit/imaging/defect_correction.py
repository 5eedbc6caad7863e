"""Defect correction: iterate with linear potentials, on readings corrected for what they miss.

In 3D a solve with quadratic potentials costs over ten times as much. So the solver's steps use
F₁(σ) + F₂(σₖ) − F₁(σₖ), with the Jacobian of F₁, and only now and then does σₖ follow the iterate.
So the last residual is the model's own, and only the gradient is approximate.
"""

from eitkit.forward import CEM
from eitkit.inverse import Point, Problem

_MOST_RESUMPTIONS = 3  # a correction that has not settled by then is too poor, and is dropped


def gains_by_correction(problem: Problem) -> bool:
    """Return whether a problem's model has quadratic potentials in 3D."""
    model = problem.model
    return isinstance(model, CEM) and model.mesh.dim == 3 and model.order == 2


class DefectCorrection:
    """The `renew` of one run of `inverse.minimise`.

    Args:
        tolerance: The share of the objective by which the last correction may change the minimum.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        assert isinstance(problem.model, CEM)
        self._problem, self._linear, self._tolerance = problem, problem.model._linear, tolerance
        self._steps = self._resumptions = 0

    def __call__(self, point: Point, stopping: bool) -> Point:
        """Return the point with a new correction if one is due, and else the point itself."""
        if self._resumptions > _MOST_RESUMPTIONS:
            return point
        if not stopping:
            self._steps += 1
            # The steps shrink, so the correction lasts twice as long each time.
            return self._corrected(point) if self._steps.bit_count() == 1 else point
        corrected = self._corrected(point)
        shift = corrected.residual - point.residual
        if shift @ shift / 2 <= self._tolerance * point.objective:
            return point
        self._resumptions += 1
        if self._resumptions > _MOST_RESUMPTIONS:
            given = self._problem
            return point.under(point.problem.replace(model=given.model, readings=given.readings))
        return corrected

    def _corrected(self, point: Point) -> Point:
        quadratic, linear = (
            model.evaluate(point.parameters).prediction
            for model in (self._problem.model, self._linear)
        )
        readings = self._problem.readings - quadratic + linear
        return point.under(point.problem.replace(model=self._linear, readings=readings))
