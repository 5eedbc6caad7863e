"""Protocols: everything public in `eit_protocols`."""

from eit_protocols import *  # noqa: F403
from eit_protocols import __all__ as __all__
