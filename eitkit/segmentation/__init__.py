"""Images of a few objects of constant conductivity on a constant background."""

from eitkit.segmentation.choice import segment
from eitkit.segmentation.objects import Inclusion, Segmentation
from eitkit.segmentation.sampling.intervals import UncertainInclusion
from eitkit.segmentation.sampling.posterior import Posterior

__all__ = ["Inclusion", "Posterior", "Segmentation", "UncertainInclusion", "segment"]
