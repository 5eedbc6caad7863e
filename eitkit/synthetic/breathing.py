"""A chest that breathes and whose heart beats, with known rates, shares and delay."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eit_meshes.chests import CONTRASTS
from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.synthetic.noise import Seed

_INSPIRATION, _EXPIRATION = 0.4, 0.45  # shares of a breath; the rest is a pause
_SYSTOLE = 0.35  # of a beat
# In systole the heart's log resistivity rises by `beat`, and the lungs' falls by this share of
# that.
_PERFUSION = 0.1


@dataclass(frozen=True, eq=False)
class BreathingChest:
    """A simulated chest that breathes and has a pulse, with its readings and true images.

    The lungs' log resistivity rises with their air.

    Attributes:
        model: What makes the readings. Its mesh has a chest's organs, and should not be the one
            that images them.
        left_share, front_share: Of the tidal change, summed over the lungs.
        delay: The seconds by which the back half lags behind the front.
        tidal_change: The mean rise of the lungs' log resistivity in a breath.
        beat: That of the heart in systole.
        wall, lungs, heart: Conductivities in S/m at the end of expiration.
        left_delay: The seconds by which the left lung lags behind the right.
        time_constants: In seconds, for a front and a back that empty exponentially.

    Example:
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.chest("adult", size=0.02), ek.protocols.adjacent(16))
        >>> chest = ek.synthetic.BreathingChest(model, breaths_per_minute=12)
        >>> chest.readings([0.0, 0.5, 1.0]).shape
        (3, 208)
    """

    model: CEM
    breaths_per_minute: float = 15.0
    pulse_per_minute: float = 71.0
    left_share: float = 0.45
    front_share: float = 0.55
    delay: float = 0.0
    tidal_change: float = 0.15
    beat: float = 0.05
    wall: float = 0.35
    lungs: float = 0.1
    heart: float = 0.6
    left_delay: float = 0.0
    time_constants: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not set(CONTRASTS) <= set(self.model.mesh.regions):
            raise TypeError(
                f"A breathing chest needs the regions {list(CONTRASTS)}, as from meshes.chest."
            )
        if not (0 <= self.left_share <= 1 and 0 <= self.front_share <= 1):
            raise ValueError("left_share and front_share must lie from 0 to 1.")
        rates = self.breaths_per_minute, self.pulse_per_minute, *(self.time_constants or ())
        if not min(*rates, *self._conductivities) > 0:
            raise ValueError("The rates, time constants and conductivities must be positive.")

    def readings(self, times: ArrayLike, noise: float = 0.0, seed: Seed = 0) -> Array:
        """Return (n_frames, n_readings) at these times in seconds; a breath starts at 0.

        They come from the model's expansion to second order about the middle of a breath.

        Args:
            noise: The standard deviation of white noise, as a share of the median reading.
        """
        middle, slopes, curvatures = self._expansion
        steps = self._amounts(times) - self._middle
        products = (steps[:, :, None] * steps[:, None]).reshape(len(steps), -1)
        clean = middle + steps @ slopes.T + products @ curvatures.reshape(len(middle), -1).T / 2
        deviation = noise * np.median(np.abs(middle))
        return clean + deviation * np.random.default_rng(seed).normal(size=clean.shape)

    def conductivity(self, time: float) -> Array:
        """Return the (n_cells,) conductivity in S/m at one time in seconds."""
        return self._conductivity(self._amounts([time])[0])

    def images(self, times: ArrayLike, n: int = 32) -> Array:
        """Return the true (n_frames, n, n) changes of log resistivity, for `lungs.analyse`."""
        mesh = self.model.mesh
        patterns = np.array([mesh.sample(own, mesh.grid(n)) for own in self._patterns.T])
        return np.tensordot(self._amounts(times), patterns, 1)

    def _amounts(self, times: ArrayLike) -> Array:
        """Return (n_frames, 5) the air in each quadrant, and the heart's emptiness."""
        seconds = np.atleast_1d(np.asarray(times, float))
        period, air = 60 / self.breaths_per_minute, []
        for is_front, is_left in product((False, True), repeat=2):
            turns = (seconds - self.delay * (not is_front) - self.left_delay * is_left) / period
            if self.time_constants is None:
                air.append(_cycle(turns, _INSPIRATION, _EXPIRATION))
            else:
                air.append(_passive(turns, self.time_constants[not is_front] / period))
        return np.column_stack(
            [*air, _cycle(seconds * self.pulse_per_minute / 60, _SYSTOLE, 1 - _SYSTOLE)]
        )

    @property
    def _middle(self) -> Array:
        return np.full(5, 0.5)

    @property
    def _conductivities(self) -> tuple[float, float, float]:
        return self.wall, self.lungs, self.heart

    @lazy
    def _organs(self) -> tuple[Array, Array]:
        """Flags for the cells of the lungs, and for those of the heart."""
        lungs, heart = np.zeros((2, self.model.mesh.n_cells), bool)
        for name, flags in [("left lung", lungs), ("right lung", lungs), ("heart", heart)]:
            flags[self.model.mesh.regions[name]] = True
        return lungs, heart

    @lazy
    def _patterns(self) -> Array:
        """(n_cells, 5) the change of log resistivity for a unit of each of the `_amounts`."""
        mesh, (lungs, heart) = self.model.mesh, self._organs
        middle = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
        left, front = (mesh.centroids[:, :2] > middle[:2]).T
        shares = np.where(left, self.left_share, 1 - self.left_share)
        shares = shares * np.where(front, self.front_share, 1 - self.front_share)
        quadrants = 2 * front + left
        volumes = np.bincount(quadrants, mesh.volumes * lungs)
        tidal = self.tidal_change * lungs * shares * volumes.sum() / volumes[quadrants]
        beat = self.beat * (heart - _PERFUSION * lungs)
        return np.column_stack([*(tidal * (quadrants == k) for k in range(4)), beat])

    def _conductivity(self, amounts: Array) -> Array:
        at_rest = np.select(self._organs, [self.lungs, self.heart], self.wall)
        return at_rest * np.exp(-self._patterns @ amounts)

    @lazy
    def _expansion(self) -> tuple[Array, Array, Array]:
        """The readings at the `_middle`, and their first and second derivatives by the amounts."""
        model = self.model.replace(basis="cell")

        def linearised(amounts: Array) -> tuple[Array, Array]:
            fields = model.evaluate(self._conductivity(amounts))
            by_amount = sparse.csc_array(-fields.conductivity[:, None] * self._patterns)
            return fields.prediction, fields.jacobian(by_amount)

        readings, slopes = linearised(self._middle)
        step = 0.01
        others = [linearised(self._middle + step * unit)[1] for unit in np.eye(5)]
        return readings, slopes, (np.stack(others, axis=2) - slopes[..., None]) / step


def _passive(turns: Array, constant: float) -> Array:
    """Return a wave that rises from 0 to 1 along half a cosine, and decays exponentially to 0."""
    decay, rest = (
        np.exp(np.minimum(_INSPIRATION - share, 0) / constant) for share in (turns % 1, 1)
    )
    rise = _cycle(turns, _INSPIRATION, _EXPIRATION)
    return np.where(turns % 1 < _INSPIRATION, rise, (decay - rest) / (1 - rest))


def _cycle(turns: Array, rise: float, fall: float) -> Array:
    """Return a wave that rises from 0 to 1 and falls back along half cosines, and then rests."""
    return (1 - np.cos(np.pi * np.interp(turns % 1, [0, rise, rise + fall], [0, 1, 2]))) / 2
