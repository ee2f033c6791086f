"""Writing fields for ParaView."""

import os
from pathlib import Path

from dolfinx import fem, io

from dolfinx_cvs.fem.meshes import mesh_comm
from dolfinx_cvs.runtime.parallel import on_root, private_comm


def write_functions(
    path: str | os.PathLike[str], functions: list[fem.Function], root: bool
) -> None:
    """Write functions of one space, from the one team of ranks that holds the run's ``root``."""
    path, space = Path(path), functions[0].function_space
    mesh = space.mesh
    if path.suffix not in (".pvd", ".xdmf", ".bp"):
        raise ValueError(f"the file name must end in .pvd, .xdmf or .bp, not {path.name!r}")
    if not mesh_comm(mesh).allreduce(int(root)):
        return
    if path.suffix == ".bp":
        with io.VTXWriter(mesh_comm(mesh), path, functions) as writer:
            writer.write(0.0)
    elif path.suffix == ".pvd":
        with io.VTKFile(mesh_comm(mesh), path, "w") as file:
            file.write_function(functions)
    else:
        # XDMF holds values only for cells or for the nodes of the mesh itself.
        if space.ufl_element().embedded_superdegree > 0:
            degree = mesh.ufl_domain().ufl_coordinate_element().degree
            space = fem.functionspace(mesh, ("Lagrange", degree, functions[0].ufl_shape or None))
        with io.XDMFFile(mesh_comm(mesh), path, "w") as file:
            file.write_mesh(mesh)
            for function in functions:
                nodal = fem.Function(space, name=function.name)
                nodal.interpolate(function)
                file.write_function(nodal)
        on_root(private_comm(mesh_comm(mesh)), lambda: _correct_namespace(path))


def _correct_namespace(path: Path) -> None:
    """Give XInclude its standard name, without which VTK's reader crashes."""
    path.write_text(path.read_text().replace('"https://www.w3.org/', '"http://www.w3.org/'))
