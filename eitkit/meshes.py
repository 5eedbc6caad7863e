"""Meshes: everything public in `eit_meshes`."""

from eit_meshes import *  # noqa: F403
from eit_meshes import __all__ as __all__
