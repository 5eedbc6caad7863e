"""Find the protocol, order and sign of readings, and the bad ones; see docs/findings.md."""

from eitkit.screening.defects import Defects
from eitkit.screening.inspector import Inspector

__all__ = ["Defects", "Inspector"]
