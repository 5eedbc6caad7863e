"""A picture of the latest frame, in a window if there is a screen."""

from typing import Any

import numpy as np
from matplotlib import pyplot

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.plot import marks
from eitkit.plot.canvas import colour_bar, colours, panels
from eitkit.plot.images import extent_of

_LEAST_REACH = 0.02  # of the colour scale, so that an image of noise looks faint


class LivePicture:
    """Relative changes on a grid. The colour scale only ever widens, so frames can be compared."""

    def __init__(self, mesh: Mesh, square: bool) -> None:
        self.figure, [ax] = panels(1, 1, (5.6, 4.9))
        self._reach, blank = _LEAST_REACH, np.zeros((2, 2))
        style = colours(np.array([-self._reach, self._reach]), 0.0)
        self._drawn = ax.imshow(blank, extent=extent_of(mesh, square), **style)
        marks.outline(ax, mesh, True)
        colour_bar(self._drawn, ax, "relative change of conductivity", blank)
        self._title = ax.set_title(" ", parse_math=False)
        self._has_window = self.figure.canvas.required_interactive_framework is not None
        if self._has_window:
            self.figure.show()

    @property
    def on_screen(self) -> bool:
        """Whether it is in a window that is still open."""
        return self._has_window and pyplot.fignum_exists(self.figure.number)

    def show(self, image: Array, title: str, in_doubt: bool) -> None:
        """Put an (N, N) image in place of the last."""
        self._reach = np.nanmax(np.abs(image.real), initial=self._reach)
        self._drawn.set(data=image.real, clim=(-self._reach, self._reach))
        self._title.set(text=title, color="#b2182b" if in_doubt else "black")
        if self.on_screen:
            self.figure.canvas.draw_idle()

    def handle_events(self) -> None:
        """Let the window be drawn, moved or closed."""
        if self.on_screen:
            self.figure.canvas.flush_events()

    def save(self, path: Any) -> None:
        """Write the picture as it is."""
        self.figure.savefig(path, dpi=90)

    def close(self) -> None:
        """Close any window."""
        pyplot.close(self.figure)
