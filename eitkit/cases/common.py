"""What the experiments share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.inverse import Problem
from eitkit.metrics import relative_error
from eitkit.synthetic import Phantom


@dataclass(frozen=True, eq=False)
class Case:
    """A problem whose answer is known. Images and the truth are of one quantity on `mesh`."""

    problem: Problem
    start: float | Array
    mesh: Mesh
    truth: Phantom

    def error(self, image: Array) -> float:
        """Return the relative error, weighted by volume."""
        return relative_error(self.mesh, image, self.truth)


class Table:
    """Rows of values that print as Markdown, and show as a table in a notebook."""

    def __init__(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.header, self.rows = header, list(rows)

    def __repr__(self) -> str:
        def shown(value: object) -> str:
            if isinstance(value, float):
                return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
            return str(value).replace("|", r"\|")

        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join(f"| {' | '.join(map(shown, line))} |" for line in lines)

    _repr_markdown_ = __repr__
