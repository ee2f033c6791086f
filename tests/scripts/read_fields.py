"""Read the fields in this directory with the named program, which may crash its process."""

import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np


def grids(data):
    if data.IsA("vtkMultiPieceDataSet"):
        return [data.GetPiece(i) for i in range(data.GetNumberOfPieces())]
    if not data.IsA("vtkMultiBlockDataSet"):
        return [data]
    return [grid for i in range(data.GetNumberOfBlocks()) for grid in grids(data.GetBlock(i))]


def columns(data):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkCellCenters

    found = {}
    for grid in grids(data):
        centres = vtkCellCenters()
        centres.SetInputData(grid)
        centres.Update()
        for holder in (grid, centres.GetOutput()):
            for name in ("mean", "std"):
                if values := holder.GetPointData().GetArray(name):
                    found["x"] = vtk_to_numpy(holder.GetPoints().GetData())
                    found[name] = vtk_to_numpy(values)
    return [found[name].reshape(len(found[name]), -1)[:, 0] for name in ("x", "mean", "std")]


def with_vtk(path):
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    reader = vtkXdmfReader()
    if path.suffix == ".pvd":  # ParaView's list of VTK's files
        reader = vtkXMLPUnstructuredGridReader()
        path = ElementTree.parse(path).find(".//DataSet").get("file")
    reader.SetFileName(str(path))
    reader.Update()
    return columns(reader.GetOutputDataObject(0))


def with_paraview(path):
    from paraview import servermanager, simple

    return columns(servermanager.Fetch(simple.OpenDataFile(str(path.resolve()))))


def with_adios2(path):
    from adios2 import FileReader

    blocks = []
    with FileReader(str(path)) as file:
        for i in range(len(file.all_blocks_info("mean")[0])):
            x, mean, std = (file.read(n, block_id=i)[:, 0] for n in ("geometry", "mean", "std"))
            if path.stem == "cells":
                x = x[file.read("connectivity", block_id=i)[:, 1:]].mean(axis=1)
            blocks.append([x, mean, std])
    return np.hstack(blocks)


read, suffixes = {
    "vtk": (with_vtk, (".pvd", ".xdmf")),
    "paraview": (with_paraview, (".pvd", ".xdmf")),
    "adios2": (with_adios2, (".bp",)),
}[sys.argv[1]]
paths = [path for path in Path().iterdir() if path.suffix in suffixes]
print(json.dumps({path.name: np.array(read(path)).tolist() for path in paths}))
