"""Read the fields in this directory with VTK, in a process of its own since a reader may crash."""

import json
from pathlib import Path
from xml.etree import ElementTree

from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkCellCenters
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader


def grids(data):
    if not data.IsA("vtkMultiBlockDataSet"):
        return [data]
    return [grid for i in range(data.GetNumberOfBlocks()) for grid in grids(data.GetBlock(i))]


def read(path):
    reader = vtkXdmfReader()
    if path.suffix == ".pvd":  # ParaView's list of VTK's files
        reader = vtkXMLPUnstructuredGridReader()
        path = ElementTree.parse(path).find(".//DataSet").get("file")
    reader.SetFileName(str(path))
    reader.Update()
    columns = {}
    for grid in grids(reader.GetOutputDataObject(0)):
        centres = vtkCellCenters()
        centres.SetInputData(grid)
        centres.Update()
        for holder in (grid, centres.GetOutput()):
            for name in ("mean", "std"):
                if values := holder.GetPointData().GetArray(name):
                    columns["x"] = vtk_to_numpy(holder.GetPoints().GetData())
                    columns[name] = vtk_to_numpy(values)
    return [c.reshape(len(c), -1)[:, 0].tolist() for c in map(columns.get, ("x", "mean", "std"))]


print(json.dumps({p.name: read(p) for p in Path().iterdir() if p.suffix in (".pvd", ".xdmf")}))
