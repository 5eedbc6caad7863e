"""Released import path of `eitkit.imaging.reconstruction`."""

from eitkit.imaging.reconstruction import reconstruct

__all__ = ["reconstruct"]
