"""The image that is segmented: its background, its problem on cells, and how well it fits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eit_meshes import Mesh
from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.forward.cem import in_cells
from eitkit.instrument import Nuisance
from eitkit.instrument.electronics import Electronics
from eitkit.inverse import Problem
from eitkit.inverse.priors.penalties import Square
from eitkit.segmentation import seeds
from eitkit.segmentation.levelset import signed_distance

# The excess is the root of what shapes add to the image's squared residual. It is too large if it
# passes the image's residual and a small share of the signal, which is a flat image's excess; or a
# large share of the signal and what chance gives. On the Kuopio tanks it stays under 0.1 of the
# signal.
_SMALL_SHARE, _LARGE_SHARE, _BY_CHANCE = 0.02, 0.15, 10.0


def require_materials(materials: tuple[float, float] | None) -> None:
    """Refuse what is not the contrasts of a resistive and a conductive material."""
    if materials is not None and not (len(materials) == 2 and 0 < materials[0] < 1 < materials[1]):
        raise ValueError(
            f"materials must be two ratios to the background, one below 1 and one above, such as "
            f"(0.01, 100), not {materials}."
        )


@dataclass(frozen=True, eq=False)
class SourceImage:
    """An image, and the problem that it solves.

    Attributes:
        mesh: The model's, before any electrode was moved.
        conductivity: The image, in S/m.
        structure: That of the background, as a factor.
        free: Flags for the cells or nodes that may change; None if all may.
        nuisances, electronics, noise: As in `imaging.ErrorModel`.
    """

    problem: Problem
    mesh: Mesh
    conductivity: Array
    structure: Array | None = None
    free: Array | None = None
    nuisances: Sequence[Nuisance] = ()
    electronics: Electronics | None = None
    noise: Array | None = None

    @property
    def background(self) -> float:
        """The conductivity that the objects lie on, in S/m, apart from the structure."""
        return float(np.exp(self._contrasts[0]))

    @property
    def logs(self) -> Array:
        """(n_nodes,) the image's log contrasts to the background and its structure."""
        return self._contrasts[1]

    @lazy
    def residual(self) -> float:
        """The norm of the image's whitened residual."""
        predicted = self.model.predict(self.conductivity)
        return float(np.linalg.norm(self.problem.weigh(predicted - self.problem.readings)))

    @lazy
    def _contrasts(self) -> tuple[float, Array]:
        logs = np.log(self.conductivity / (1 if self.structure is None else self.structure))
        return seeds.against_background(self.mesh.graph("node"), self.mesh.on_nodes(logs))

    @property
    def model(self) -> CEM:
        """The problem's model."""
        assert isinstance(self.problem.model, CEM)
        return self.problem.model

    @lazy
    def base(self) -> Array | float:
        """The conductivity that the objects lie on: one value, or one per cell."""
        if self.structure is None:
            return self.background
        return in_cells(self.model, self.background * self.structure).mean(axis=1)

    @lazy
    def room(self) -> Array:
        """(n_cells,) flags for those that objects may fill."""
        if self.free is None:
            return np.ones(self.mesh.n_cells, bool)
        on_cells = self.model.basis == "cell"
        return self.free if on_cells else self.free[self.mesh.cells].sum(axis=1) > 0

    def confined(self, levels: Array) -> Array:
        """Return (..., n_nodes) level functions that are negative outside the `room`."""
        if self.free is None:
            return levels
        return np.minimum(levels, signed_distance(self.mesh, self.mesh.on_nodes(self.room - 0.5)))

    @lazy
    def on_cells(self) -> Problem:
        """The least-squares problem for a model with one conductivity per cell."""
        model, readings = self.model.replace(basis="cell"), self.problem.readings
        if self.structure is not None:
            on_nodes = self.model.predict(self.background * self.structure)
            readings = readings + model.predict(self.base) - on_nodes
        unbounded = (-np.inf, np.inf)
        return self.problem.replace(
            model=model, readings=readings, misfit=Square(), bounds=unbounded
        )

    def near(self, conductivity: Array, problem: Problem | None = None) -> Problem:
        """Return a problem on cells with linear potentials, for bodies much like this one.

        Its readings lose what those potentials miss for that body, which is a defect correction.

        Args:
            conductivity: Per cell.
            problem: `on_cells`, perhaps with other readings or weights.
        """
        problem, linear = problem or self.on_cells, self._with_linear_potentials
        missed = problem.model.evaluate(conductivity).prediction - linear.predict(conductivity)
        return problem.replace(model=linear, readings=problem.readings - missed)

    @lazy
    def _with_linear_potentials(self) -> CEM:
        model = self.on_cells.model
        assert isinstance(model, CEM)
        return model if model.order == 1 else model.replace(order=1)

    def excess(self, residual: Array) -> float:
        """Return the root of what another whitened residual adds to the image's square."""
        return float(np.sqrt(max(residual @ residual - self.residual**2, 0)))

    @property
    def tolerated(self) -> float:
        """The largest excess of shapes that explain the readings."""
        return min(max(self.residual, _SMALL_SHARE * self._signal), self.gross)

    @property
    def gross(self) -> float:
        """The excess of shapes that miss a large share of the signal."""
        return max(_LARGE_SHARE * self._signal, _BY_CHANCE)

    @lazy
    def _signal(self) -> float:
        return self.excess(self.problem.at(0.0).residual)

    def findings(self, excess: float, limit: float) -> tuple[Finding, ...]:
        """Return a finding if shapes have an excess above the limit."""
        if excess <= limit:
            return ()
        message = (
            "The shapes explain the readings worse than the image does: their residual is "
            f"{np.hypot(excess, self.residual) / self.residual:.2g} times as large. The body may "
            "not consist of a few uniform objects, so trust the image rather than the shapes."
        )
        return (Finding("segmentation", message),)
