"""Phantoms whose objects move or change."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eitkit.synthetic.phantoms import Phantom
from eitkit.synthetic.shapes import Position, Shape


@dataclass(frozen=True, eq=False)
class MovingPhantom:
    """A phantom that changes with time, in seconds. `simulate` takes its `frames`.

    Attributes:
        background: As for a `Phantom`.
        objects: For each a shape, its conductivity and its motion. The conductivity may be a
            function of time, and the object is absent while that gives None. The motion is a
            velocity in m/s, or a function from the time to the offset in metres.

    Example:
        >>> import eitkit as ek
        >>> from eitkit.synthetic import Disk, MovingPhantom
        >>> bubble = MovingPhantom(1.0, [(Disk((-0.5, 0), 0.2), 0.01, (2.0, 0))])
        >>> bubble.at(0.5)([(-0.5, 0), (0.5, 0)])
        array([1.  , 0.01])
        >>> model = ek.CEM(ek.meshes.disk(size=0.2), ek.protocols.adjacent(16))
        >>> ek.simulate(model, bubble.frames([0.0, 0.1, 0.2]), noise=0.01).shape
        (3, 208)
    """

    background: Any
    objects: Sequence[tuple[Shape, Any, Position | Callable[[float], Position]]]

    def __post_init__(self) -> None:
        if not all(len(own) == 3 and isinstance(own[0], Shape) for own in self.objects):
            raise ValueError(
                "Each object is a shape, a conductivity and a motion, such as the velocity (0, 0)."
            )

    def at(self, time: float) -> Phantom:
        """Return the `Phantom` at one time."""
        objects = []
        for shape, conductivity, motion in self.objects:
            value = conductivity(time) if callable(conductivity) else conductivity
            offset = motion(time) if callable(motion) else np.multiply(motion, time)
            if value is not None:
                objects.append((shape.moved(offset), value))
        return Phantom(self.background, objects)

    def frames(self, times: ArrayLike) -> list[Phantom]:
        """Return the phantom at each of these times."""
        return [self.at(time) for time in np.ravel(times).tolist()]
