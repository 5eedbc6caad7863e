"""Images of a few objects of constant conductivity on a constant background."""

from eitkit.segmentation.choice import segment
from eitkit.segmentation.objects import Inclusion, UncertainInclusion
from eitkit.segmentation.outcomes import Posterior, Segmentation

__all__ = ["Inclusion", "Posterior", "Segmentation", "UncertainInclusion", "segment"]
