"""Forward models: from parameters to predicted readings, with derivatives."""

from eitkit.forward.cem import CEM
from eitkit.forward.deconvolution import gaussian_blur
from eitkit.forward.fields import Fields
from eitkit.forward.fluorescence import Fluorescence
from eitkit.forward.network import ResistorNetwork

__all__ = ["CEM", "Fields", "Fluorescence", "ResistorNetwork", "gaussian_blur"]
