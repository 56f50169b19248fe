"""Reads saved fields with VTK itself."""

import json
from xml.etree import ElementTree

from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader


def read_grid(folder):
    """Follow the index to the list of the pieces, as ParaView does, and join them."""
    index = folder / json.loads((folder / "result.json").read_text())["fields"]
    reader, complaints = vtkXMLPUnstructuredGridReader(), []
    for event in ("ErrorEvent", "WarningEvent"):
        reader.AddObserver(event, lambda *arguments: complaints.append(arguments))
    reader.SetFileName(str(index.parent / ElementTree.parse(index).find(".//DataSet").get("file")))
    reader.Update()
    assert not complaints
    return reader.GetOutput()


def points_of(grid):
    return vtk_to_numpy(grid.GetPoints().GetData())


def cells_of(grid):
    return vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(grid.GetNumberOfCells(), -1)


def arrays_of(grid):
    """The point and the cell data by name."""
    return {
        data.GetArrayName(i): vtk_to_numpy(data.GetArray(i))
        for data in (grid.GetPointData(), grid.GetCellData())
        for i in range(data.GetNumberOfArrays())
    }
