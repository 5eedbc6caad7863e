"""The samples of a data set: phantoms, their readings and their true images."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from eit_meshes import Mesh
from eit_meshes.lazy import lazy
from eitkit.batch.dataset import description
from eitkit.common.arrays import Array
from eitkit.common.reporting import collected_warnings
from eitkit.linalg.threads import one_thread
from eitkit.synthetic import Phantom
from eitkit.synthetic.phantoms import as_phantom, placed
from eitkit.synthetic.simulation import Simulator

Family = Callable[[Mesh, list[int]], Any]
"""From the model's mesh and a seed to a phantom, or to a phantom and its reference."""


@dataclass(frozen=True, eq=False)
class Sampler:
    """All that a worker needs to make any sample.

    Attributes:
        mesh: The model's, which the family gets.
        grid: The shape of the images.
        paired: Whether each sample has a reference.
    """

    simulator: Simulator
    mesh: Mesh
    family: Family
    seed: int
    grid: tuple[int, ...]
    paired: bool

    def phantoms(self, index: int) -> list[Phantom]:
        """Return a sample's phantom, and then any reference."""
        made = self.family(self.mesh, [self.seed, index])
        is_pair = isinstance(made, tuple | list) and len(made) == 2
        if is_pair and not self.paired:
            raise ValueError("The function gives a phantom and its reference. Add reference=True.")
        first = made[0] if is_pair else made
        if not callable(first):
            raise TypeError(f"The function for phantoms must return a Phantom, not {made!r}.")
        phantom = as_phantom(first)
        if not self.paired:
            return [phantom]
        if not is_pair and callable(phantom.background) and not phantom.objects:
            raise ValueError(
                "The reference is the phantom without its objects, and this one has none. Let the "
                "function return a pair: the phantom and its reference."
            )
        return [phantom, as_phantom(made[1] if is_pair else phantom.background)]

    def image(self, phantom: Phantom) -> Array:
        """Return the conductivity at the pixels' centres; NaN outside the body."""
        positions, inside = self._pixels
        values = placed(phantom, self.mesh)(positions[inside])
        image = np.full(self.grid, np.nan, np.complex64 if np.iscomplexobj(values) else np.float32)
        image[inside] = values
        return image

    @lazy
    def _pixels(self) -> tuple[Array, Array]:
        positions = self.mesh.grid(self.grid)
        return positions, self.mesh.sampler(positions, "cell")[1].reshape(self.grid)


def simulated(sampler: Sampler, samples: range) -> tuple[dict[str, Array], list[Warning]]:
    """Return the parts of some samples, and the warnings, which a worker cannot show."""
    rows: list[dict[str, Any]] = []
    with one_thread(), collected_warnings() as issued:
        for k in samples:
            phantoms = sampler.phantoms(k)
            frames = sampler.simulator.frames(phantoms, [sampler.seed, k, 1])
            truth = {"images": sampler.image(phantoms[0]), "phantoms": description(phantoms[0])}
            readings = dict(zip(["readings", "reference"], frames, strict=False))
            rows.append(readings | truth | {"seeds": [sampler.seed, k]})
    return {part: np.array([row[part] for row in rows]) for part in rows[0]}, issued
