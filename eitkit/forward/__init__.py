"""Forward models: from parameters to predicted readings, with derivatives."""

from eitkit.forward.cem import CEM
from eitkit.forward.fields import Fields

__all__ = ["CEM", "Fields"]
