"""Released import path of `pose` and `Posed`, which are in `eitkit.imaging`."""

from eitkit.imaging import Posed, pose

__all__ = ["Posed", "pose"]
