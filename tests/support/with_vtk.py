"""Read files at their last time, first of all, as ParaView does; and pickle what they hold."""

import pickle
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (the ADIOS2 reader needs it started)

from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter


def reader_for(path):
    # VTK's wheel has only the older of the two XDMF readers; ParaView has all three.
    module, name = "vtkIOADIOS2", "vtkADIOS2VTXReader"
    if path.suffix == ".xdmf":
        is_new = find_spec("vtkmodules.vtkIOXdmf3")
        module, name = (
            ("vtkIOXdmf3", "vtkXdmf3Reader") if is_new else ("vtkIOXdmf2", "vtkXdmfReader")
        )
    else:
        import_module("paraview.simple")  # It makes the controller that this reader counts on.
    reader = getattr(import_module(f"vtkmodules.{module}"), name)()
    reader.SetFileName(str(path.resolve()))
    return reader


def grids_in(data):
    if not data.IsA("vtkCompositeDataSet"):
        return [data]
    items, grids = data.NewIterator(), []
    items.InitTraversal()
    while not items.IsDoneWithTraversal():
        grids.append(items.GetCurrentDataObject())
        items.GoToNextItem()
    return grids


def contents(path):
    reader = reader_for(path)
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())
    reader.UpdateTimeStep(times[-1])
    grid = grids_in(reader.GetOutputDataObject(0))[-1]
    arrays = {
        data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)).copy()
        for data in (grid.GetPointData(), grid.GetCellData())
        for i in range(data.GetNumberOfArrays())
    }
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    by_cell = sizes.GetOutput().GetCellData()
    size = sum(vtk_to_numpy(by_cell.GetArray(name)).sum() for name in ("Length", "Area", "Volume"))
    return times, vtk_to_numpy(grid.GetPoints().GetData()).copy(), size, arrays


if __name__ == "__main__":
    found = {name: contents(Path(name)) for name in sys.argv[1:]}
    Path("found.pickle").write_bytes(pickle.dumps(found))
