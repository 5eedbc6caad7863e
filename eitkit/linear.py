"""Released import path of `eitkit.imaging.reconstructor`."""

from eitkit.imaging.reconstructor import Reconstructor

__all__ = ["Reconstructor"]
