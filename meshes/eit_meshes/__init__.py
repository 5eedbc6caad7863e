"""Triangle and tetrahedron meshes with electrodes on their surface."""

from eit_meshes.chests import Chest, chest
from eit_meshes.circular import disk
from eit_meshes.extrusion import extrude
from eit_meshes.gmsh_bridge import from_geometry
from eit_meshes.graph import Graph
from eit_meshes.mesh import Mesh
from eit_meshes.placement import with_electrodes
from eit_meshes.planar import ellipse, polygon, rectangle, sheet
from eit_meshes.refinement import finer, refine
from eit_meshes.solid import box, cylinder

__all__ = [
    "Chest",
    "Graph",
    "Mesh",
    "box",
    "chest",
    "cylinder",
    "disk",
    "ellipse",
    "extrude",
    "finer",
    "from_geometry",
    "polygon",
    "rectangle",
    "refine",
    "sheet",
    "with_electrodes",
]
