"""Meshes of 2D and 3D bodies with their electrodes, from the package `eit_meshes`."""

from eit_meshes import *  # noqa: F403
from eit_meshes import __all__ as __all__
