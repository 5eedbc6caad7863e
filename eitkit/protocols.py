"""Which electrodes drive and which measure, from the package `eit_protocols`."""

from eit_protocols import *  # noqa: F403
from eit_protocols import __all__ as __all__
