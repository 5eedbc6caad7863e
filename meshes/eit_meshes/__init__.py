"""Triangle and tetrahedron meshes with electrodes."""

from eit_meshes.chests import Chest, chest
from eit_meshes.circular import disk
from eit_meshes.extrusion import extrude
from eit_meshes.gmsh_bridge import from_geometry
from eit_meshes.graph import Graph
from eit_meshes.heads import ellipsoid, head, sphere
from eit_meshes.mesh import Mesh
from eit_meshes.placement import with_electrodes
from eit_meshes.planar import ellipse, polygon, rectangle, sheet
from eit_meshes.refinement import finer, refine
from eit_meshes.solid import box, cylinder
from eit_meshes.surfaces import from_surfaces
from eit_meshes.voxels import from_labels

__all__ = [
    "Chest",
    "Graph",
    "Mesh",
    "box",
    "chest",
    "cylinder",
    "disk",
    "ellipse",
    "ellipsoid",
    "extrude",
    "finer",
    "from_geometry",
    "from_labels",
    "from_surfaces",
    "head",
    "polygon",
    "rectangle",
    "refine",
    "sheet",
    "sphere",
    "with_electrodes",
]
