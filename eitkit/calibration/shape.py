"""Estimate a 2D body's outline and depth together with a smooth image.

Each is one more family in the error model of `evidence`. The readings are far from linear in them,
so the model is rebuilt at every Gauss–Newton step. Their prior stays centred on the given shape.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit_meshes import Graph
from eit_meshes.bending import Bending
from eitkit.calibration.background import (
    electrode_width,
    homogeneous,
    scaling_power,
    typical_ratio,
    without_driven,
)
from eitkit.calibration.contacts import with_rough_contacts
from eitkit.calibration.error_modes import TYPICAL_COEFFICIENT, Coefficients, ErrorModes
from eitkit.calibration.evidence import Evidence, smooth_prior
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM, Fields
from eitkit.inverse.alpha.variances import Fit
from eitkit.inverse.maps import Log, Map
from eitkit.inverse.problem import Problem
from eitkit.inverse.solvers import steps

PARTS = ("outline", "depth")

# The outline has Fourier modes up to this order, and at most one per so many electrodes. Finer
# bends look like objects at the wall.
_HIGHEST_ORDER, _ELECTRODES_PER_ORDER = 6, 2.5
_TYPICAL_BEND = 0.2  # in radians, over the order: the search for each order's variance starts there
_TYPICAL_STRETCH = 0.5  # likewise for the logarithms of the depth and of the electrodes' height
_FIRST_DEPTH = 0.5  # in units of the body's extent, which makes it about one radius
# Current hardly reaches farther than this many extents, so a greater depth cannot be told. The
# least electrode height is a share of their width, below which they act as lines.
_DEEPEST, _LOWEST = 2.5, 0.1
_LEAST_MARGIN = 1.02  # depth over electrode height; it keeps the derivatives by both apart
_DIFFERENCE = 0.02  # of those logarithms, for derivatives

# No step bends the outline by more than this many radians or stretches by more than this logarithm.
_LONGEST_BEND, _LONGEST_STRETCH = 0.25, 0.7
_SETTLED_BEND, _SETTLED_STRETCH = 0.004, 0.03
_STALLED = 0.3  # a step that changes the log evidence by less moves only what cannot be told
_MOST_STEPS = 14
# On flat bodies a depth gains up to 3 in log evidence by chance.
_CLEAR_GAIN = 6.0
# Electrodes that span more of the depth than this cannot be told from ones that span it all.
_NEARLY_FLAT = 0.75
_STRETCH_ERROR = 0.1  # the share by which a fitted depth or electrode height is typically off


def checked_parts(fit: object) -> tuple[str, ...]:
    """Return the parts of the shape that an option `fit` names; one name may stand alone."""
    names = [fit] if isinstance(fit, str) or not isinstance(fit, Iterable) else list(fit)
    if fit is not None and not all(isinstance(name, str) and name in PARTS for name in names):
        raise ValueError(f"fit must be a list of some of {list(PARTS)}, not {fit!r}.")
    return tuple(part for part in PARTS if part in names)


def depth_errors(model: CEM, conductivity: Array) -> Array:
    """Return (n_readings, 2) changes of the readings by typical errors of a fitted depth and ring.

    A smooth image can take those for a layer at the wall, so the fit leaves them uncertain. As
    modes of the error model, they leave it to a sharper prior whether there is such a layer.
    """
    shapes = _Shapes(model, outline=False, depth=True)
    amounts = {"depth": np.zeros(1), "electrode height": np.zeros(1)}
    columns = shapes.derivatives(amounts, model, model.evaluate(conductivity)).values()
    return np.hstack([*columns]) * _STRETCH_ERROR * TYPICAL_COEFFICIENT / _TYPICAL_STRETCH


@dataclass(frozen=True, eq=False)
class ShapeFit:
    """The shape that makes the readings most likely.

    Attributes:
        model: With the fitted mesh, `thickness` and `ring`.
        evidence: As `ErrorFit.evidence`.
        converged: Whether the shape had settled.
    """

    model: CEM
    evidence: float
    converged: bool

    def is_deep(self, flat: float) -> bool:
        """Return whether this shape has a depth that clearly beats a flat body's evidence."""
        model = self.model
        short = model.ring is not None and np.ptp(model.ring) < _NEARLY_FLAT * model.thickness
        return bool(short and self.evidence > flat + _CLEAR_GAIN)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """One if the shape had not settled."""
        message = (
            "The estimate of the body's shape did not converge, so the shape and the image may be "
            "off. Start from a mesh or a ring that is nearer to the truth."
        )
        return () if self.converged else (Finding("convergence", message),)


@dataclass(frozen=True, eq=False)
class ShapeSearch:
    """Readings, and all that is known of them but the body's shape.

    Attributes:
        pixels, graph: The map from an image's values to the model's, and where they sit.
        calibrate: Whether to allow for the instrument's errors.
        noise: Each reading's standard deviation, if it is known.
    """

    model: CEM
    readings: Array
    pixels: Map
    graph: Graph
    calibrate: bool = True
    noise: Array | None = None

    def best(self, parts: Collection[str]) -> ShapeFit:
        """Fit the outline, the depth or both. A flat body stays so unless depth is more likely."""
        if self.model.mesh.dim != 2:
            raise ValueError("fit is for 2D meshes. A 3D mesh states its own outline and depth.")
        if "depth" not in parts or self.model.ring is not None:
            return self.fit(parts)
        flat = self.fit([part for part in parts if part != "depth"])
        deep = self.fit(parts)
        return deep if deep.is_deep(flat.evidence) else flat

    def fit(self, parts: Collection[str], most_steps: int = _MOST_STEPS) -> ShapeFit:
        """Fit these parts of the shape, by Gauss–Newton steps in them and in the image."""
        shapes = _Shapes(self.model, "outline" in parts, "depth" in parts)
        prior, amounts = smooth_prior(self.graph), shapes.start
        variances: Fit | None = None
        unknowns, settled, before = np.zeros(len(self.graph)), False, None
        model = shapes.model(amounts)
        background = homogeneous(model, self.readings, self.pixels, len(unknowns), any_sign=True)
        for _ in range(most_steps):
            model = shapes.model(amounts)
            if self.calibrate:
                model = with_rough_contacts(model, self.readings, background)
            if before is not None and "depth" in parts:
                # The derivatives by depth leave a common factor to the conductivity.
                after = model.predict(before.parameters)
                ratio = typical_ratio(without_driven(model, after), before.evaluation.prediction)
                background *= ratio ** -scaling_power(model)
            image = self.pixels @ Log(background)
            families = shapes.derivatives(amounts, model, model.evaluate(image(unknowns)))
            # With what the shape has changed so far added back, the coefficients are totals.
            readings = self.readings + sum(families[name] @ amounts[name] for name in amounts)
            problem = Problem(model, readings, prior, map=image)
            modes = ErrorModes(model, background) if self.calibrate else None
            update = Evidence(problem, modes, self.noise).update(
                problem.at(unknowns), variances, families
            )
            previous, variances = variances, update.linearised.fit
            moved, small = shapes.stepped(amounts, update.linearised.coefficients)
            stalled = (
                previous is not None and abs(variances.evidence - previous.evidence) < _STALLED
            )
            if settled := (small or stalled) and bool(update.proposal.done):
                break
            before = steps.backtracking(update.proposal)[1]
            amounts, unknowns = moved, before.unknowns
        assert variances is not None
        return ShapeFit(shapes.model(amounts), variances.evidence, settled)


@dataclass(frozen=True, eq=False)
class _Shapes:
    """Models whose outline, depth or both differ from a given one's, by families of coefficients.

    Each order of the outline is a family, so that the readings decide how many they need. A model
    that has a `ring` keeps its electrodes' height and their relative place. One without gets a ring
    halfway up, whose height is estimated too.
    """

    given: CEM
    outline: bool
    depth: bool

    @property
    def start(self) -> Coefficients:
        orders = np.unique(self._bending.orders) if self.outline else np.empty(0, int)
        stretched = ["depth", "electrode height"] if self.given.ring is None else ["depth"]
        amounts = {f"outline {order}": np.zeros(2) for order in orders}
        return amounts | {name: np.zeros(1) for name in stretched if self.depth}

    def model(self, amounts: Coefficients) -> CEM:
        model = self.given
        if self.outline:
            model = model.replace(mesh=self._bending.bent(self._angles(amounts)))
        return self._with_depth(model, *self._heights(amounts)) if self.depth else model

    def derivatives(self, amounts: Coefficients, model: CEM, fields: Fields) -> dict[str, Array]:
        """Return each family's (n_readings, k) derivatives."""
        columns = []
        if self.outline:
            velocities = self._bending.velocities(self._angles(amounts)) * self._bends
            columns = np.split(fields.shape_jacobian(velocities), len(self._bends) // 2, axis=1)
        predicted = fields.prediction
        # A deeper body and lower electrodes are always possible, so the differences go that way.
        for step in _DIFFERENCE * np.diag([1, -1])[: len(amounts) - len(columns)]:
            other = self._with_depth(model, *self._heights(amounts) * np.exp(step))
            changed = other.predict(fields.conductivity)
            # A common factor is left to the conductivity.
            change = changed * typical_ratio(without_driven(model, predicted), changed) - predicted
            columns.append(change[:, None] / step.sum() * _TYPICAL_STRETCH / TYPICAL_COEFFICIENT)
        return dict(zip(amounts, columns, strict=True))

    def stepped(self, amounts: Coefficients, wanted: Coefficients) -> tuple[Coefficients, bool]:
        """Return possible coefficients toward the wanted ones, and whether they hardly differ."""
        moved, small = dict(amounts), True
        if self.outline:
            old = self._angles(amounts)
            step = self._angles({name: wanted[name] for name in amounts}) - old
            step *= _LONGEST_BEND / max(float(np.linalg.norm(step)), _LONGEST_BEND)
            small = bool(np.linalg.norm(step) < _SETTLED_BEND)
            while not self._bending.admits(old + step):
                step /= 2
            moved |= dict(zip(amounts, ((old + step) / self._bends).reshape(-1, 2), strict=False))
        if self.depth:
            old, new = self._heights(amounts), self._heights(wanted)
            new = np.clip(new, old / np.exp(_LONGEST_STRETCH), old * np.exp(_LONGEST_STRETCH))
            deepest = max(_DEEPEST * self._extent, self._first_heights[0])
            if self.given.ring is None:
                new[1] = np.clip(new[1], _LOWEST * electrode_width(self.given), deepest / 2)
            new[0] = np.clip(new[0], _LEAST_MARGIN * new[1], deepest)
            small &= bool(np.abs(np.log(new / old)).max() < _SETTLED_STRETCH)
            logs = np.log(new / self._first_heights) * TYPICAL_COEFFICIENT / _TYPICAL_STRETCH
            for name, value in zip(["depth", "electrode height"], logs, strict=True):
                if name in amounts:
                    moved[name] = np.array([value])
        return moved, small

    def _angles(self, amounts: Coefficients) -> Array:
        own = [values for name, values in amounts.items() if name.startswith("outline")]
        return np.concatenate(own) * self._bends

    def _heights(self, amounts: Coefficients) -> Array:
        """Return the depth and the electrodes' height, in metres."""
        logs = np.append(amounts["depth"], amounts.get("electrode height", 0))
        return self._first_heights * np.exp(
            np.clip(logs * _TYPICAL_STRETCH / TYPICAL_COEFFICIENT, -20, 20)
        )

    def _with_depth(self, model: CEM, depth: float, height: float) -> CEM:
        below = 0.5  # the share of the room beside the electrodes that is below them
        if (ring := self.given.ring) and (room := self.given.thickness - ring[1] + ring[0]) > 0:
            below = ring[0] / room
        bottom = below * (depth - height)
        return model.replace(thickness=depth, ring=(bottom, bottom + height))

    @cached_property
    def _first_heights(self) -> Array:
        if self.given.ring is not None:
            return np.array([self.given.thickness, self.given.ring[1] - self.given.ring[0]])
        depth = _FIRST_DEPTH * self._extent
        return np.array([depth, np.clip(electrode_width(self.given), depth / 20, depth / 2)])

    @cached_property
    def _extent(self) -> float:
        return float(np.sqrt(self.given.mesh.volumes.sum()))

    @cached_property
    def _bending(self) -> Bending:
        mesh = self.given.mesh
        highest = min(_HIGHEST_ORDER, int(mesh.n_electrodes / _ELECTRODES_PER_ORDER))
        return Bending.of(mesh, max(highest, 2))

    @cached_property
    def _bends(self) -> Array:
        """The radians of each of the outline's coefficients."""
        return _TYPICAL_BEND / TYPICAL_COEFFICIENT / self._bending.orders
