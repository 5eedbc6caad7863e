"""Read the parts of one recording, each in the layout and under the protocol of the first."""

from dataclasses import dataclass, field
from pathlib import Path

from eit_meshes.lazy import lazy
from eitkit.io.measurement import Measurement
from eitkit.io.setup import Setup, read_like


@dataclass(eq=False)
class Parts:
    """What is known so far of a recording that arrives in parts.

    Attributes:
        scratch: A file for pieces of text, which the readers take by its path.
        n_readings: How many readings a whole frame has, if a reference or the first part has told.
        first: The first part, once it has been accepted.
        problem: Why the last attempt gave no frame.
        left_out: A sentence on each piece that was given up, for the caller to take.
    """

    setup: Setup
    screen: bool | None
    scratch: Path
    n_readings: int | None = None
    first: Measurement | None = None
    problem: str = ""
    left_out: list[str] = field(default_factory=list)

    @lazy
    def n_stated(self) -> int:
        """The number of readings of the set-up's own protocol."""
        return self.setup.model().n_readings

    def read(self, path: Path) -> Measurement | None:
        """Return what a file holds, or None if it cannot be read as it now is."""
        try:
            if self.first is None:
                return self.setup.read(path, self.screen)
            return read_like(self.setup, path, self.first, self.screen)
        except (ValueError, FileNotFoundError, PermissionError) as error:
            self.problem = str(error).removeprefix(f"{path}: ")
            return None

    def read_lines(self, lines: list[str]) -> Measurement | None:
        """Return what these lines hold as a file, or None."""
        self.scratch.write_text("\n".join([*lines, ""]), "utf-8")
        return self.read(self.scratch)

    def accept(self, part: Measurement) -> None:
        """Take a part as whole. The first one is the pattern for all others."""
        if self.first is None:
            self.first, self.n_readings = part.part(slice(1)), part.readings.shape[-1]
