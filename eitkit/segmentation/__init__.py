"""Images of a few objects of constant conductivity on a constant background."""

from eitkit.segmentation.choice import segment
from eitkit.segmentation.objects import Inclusion, Segmentation

__all__ = ["Inclusion", "Segmentation", "segment"]
