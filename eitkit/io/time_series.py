"""Values on a mesh that change with time, as one XDMF file for ParaView."""

from collections.abc import Iterable, Mapping
from typing import IO

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.io import files

_MESH_OF_A_STEP = (
    '<xi:include xpointer="xpointer(//Grid[@Name=&quot;mesh&quot;]/'
    '*[self::Topology or self::Geometry])"/>'
)


def write_time_series(
    path: files.PathLike, mesh: Mesh, frames: Iterable[Mapping[str, Array]]
) -> None:
    """Write each frame's named values, per cell or node, with the frame's number as its time.

    The mesh is stored once. Complex values become `name_real` and `name_imag`.
    """
    with files.atomic(path) as temporary, open(temporary, "w", encoding="ascii") as file:
        file.write('<Xdmf xmlns:xi="http://www.w3.org/2003/XInclude" Version="3.0"><Domain>\n')
        file.write('<Grid Name="frames" GridType="Collection" CollectionType="Temporal">\n')
        for number, values in enumerate(frames):
            file.write(f'<Grid>{_MESH_OF_A_STEP}<Time Value="{number}"/>\n')
            for name, array in _real_parts(values).items():
                place = mesh.basis_of(array).title()
                file.write(f'<Attribute Name="{name}" AttributeType="Scalar" Center="{place}">')
                _write_numbers(file, array)
                file.write("</Attribute>\n")
            file.write("</Grid>\n")
        file.write('</Grid>\n<Grid Name="mesh" GridType="Uniform"><Geometry GeometryType="XYZ">')
        _write_numbers(file, np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dim)]))
        kind = "Triangle" if mesh.dim == 2 else "Tetrahedron"
        file.write(f'</Geometry><Topology TopologyType="{kind}" NumberOfElements="{mesh.n_cells}">')
        _write_numbers(file, mesh.cells)
        file.write("</Topology></Grid>\n</Domain></Xdmf>\n")


def _real_parts(values: Mapping[str, Array]) -> dict[str, Array]:
    parts: dict[str, Array] = {}
    for name, array in values.items():
        if np.iscomplexobj(array):
            parts |= {f"{name}_real": array.real, f"{name}_imag": array.imag}
        else:
            parts[name] = array
    return parts


def _write_numbers(file: IO[str], array: Array) -> None:
    kind, shape = "Float" if array.dtype.kind == "f" else "Int", " ".join(map(str, array.shape))
    file.write(f'<DataItem DataType="{kind}" Dimensions="{shape}" Format="XML" Precision="8">\n')
    file.write(" ".join(map(repr, array.ravel().tolist())))
    file.write("\n</DataItem>")
