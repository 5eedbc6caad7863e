"""Moving electrodes along the surface by deforming the mesh round them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eit_meshes.mesh import Mesh, electrode_widths
from eit_meshes.simplices import Array, signed_volumes


@dataclass(frozen=True, eq=False)
class Sliding:
    """For each electrode, dim − 1 ways to slide and then one to grow.

    Nodes follow less and less out to the next electrode.

    Attributes:
        velocities: (n_nodes · dim, n_electrodes · dim) how far each coordinate moves when an
            electrode's edge moves by its room: the gap to its neighbour, or its width if less.
    """

    mesh: Mesh
    velocities: sparse.csc_array

    @classmethod
    def of(cls, mesh: Mesh) -> "Sliding":
        """Return the ways to move on this mesh."""
        normals = _normal_tensors(mesh)
        squares, vectors = np.linalg.eigh(normals)
        # A node stays on its surface, on its ridge, or in its corner; an inner one is free.
        tangents = np.einsum("nak,nk,nbk->nab", vectors, squares < 0.05, vectors)
        own = [np.unique(facets) for facets in (*mesh.electrodes, *mesh.passive)]
        rows, values = [], []
        for k, half in enumerate(electrode_widths(mesh) / 2):
            nodes = own[k]
            tree, outward = KDTree(mesh.points[nodes]), mesh.points - mesh.electrode_centers[k]
            distances = np.linalg.norm(outward, axis=1)
            near = np.flatnonzero(distances <= distances[nodes].max() + 2 * half)
            gaps = tree.query(mesh.points[near])[0]
            others = np.isin(near, np.concatenate(own[:k] + own[k + 1 :]))
            room = gaps[others].min(initial=2 * half) - gaps
            near, room = near[room > 0], room[room > 0, None]
            ways = [*np.linalg.eigh(normals[nodes].sum(axis=0))[1].T[:-1]]
            ways.append(outward[near] / np.maximum(distances[near], half)[:, None])
            for way in ways:
                rows.append((mesh.dim * near[:, None] + np.arange(mesh.dim)).ravel())
                values.append((room * (tangents[near] @ way[..., None])[..., 0]).ravel())
        starts = np.cumsum([0, *map(len, rows)])
        arrays = np.concatenate(values), np.concatenate(rows), starts
        return cls(mesh, sparse.csc_array(arrays, (mesh.points.size, len(rows))))

    def moved(self, amounts: Array) -> Mesh:
        """Return the mesh after moving; less far than asked where cells would be squashed."""
        mesh, moves = self.mesh, (self.velocities @ amounts).reshape(-1, self.mesh.dim)
        while np.any(signed_volumes(mesh.points + moves, mesh.cells) < 0.4 * mesh.volumes):
            moves *= 0.8
        return mesh.replace(points=mesh.points + moves)


def _normal_tensors(mesh: Mesh) -> Array:
    """Return (n_nodes, dim, dim) the mean of n nᵀ over the boundary facets at each node."""
    facets = mesh.boundary_facets
    sides = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
    normals = sides[:, 0, ::-1] * [1, -1] if mesh.dim == 2 else np.cross(sides[:, 0], sides[:, 1])
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    tensors = np.zeros((mesh.n_nodes, mesh.dim, mesh.dim))
    np.add.at(tensors, facets, (normals[:, :, None] * normals[:, None, :])[:, None])
    return tensors / np.maximum(np.trace(tensors, axis1=1, axis2=2), 1)[:, None, None]
