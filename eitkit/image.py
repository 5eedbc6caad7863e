"""Released import path of `eitkit.imaging.image`."""

from eitkit.imaging.image import Image

__all__ = ["Image"]
