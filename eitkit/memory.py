"""Released import path of `eitkit.imaging.memory`."""

from eitkit.imaging.memory import available, needed

__all__ = ["available", "needed"]
