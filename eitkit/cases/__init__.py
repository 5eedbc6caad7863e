"""The papers' experiments, as functions. The notebooks call them and draw.

`quick=True` gives an experiment a smaller size, at which its numbers mean little.
"""

from eitkit.cases.common import Case, Table
from eitkit.cases.scoring import score

__all__ = ["Case", "Table", "score"]
