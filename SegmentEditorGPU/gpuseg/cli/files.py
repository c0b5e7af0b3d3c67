"""Open any file that a command takes, and write a result in the format that its name asks for."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
import slicer
import vtk

from .. import boxes
from ..errors import InputError
from ..scene import grid as mrml
from ..scene.headless import Workspace
from .dicom import is_dicom, open_series
from .grids import Grid
from .images import READERS, ImageFile, open_file
from .names import check_readable, extension, stem
from .segments import Segmentation, add_to_node


def open_image(path: Path) -> ImageFile:
    """Read and check the header of a scan, a label map or a .seg.nrrd."""
    check_readable(path)
    if path.is_dir() or (extension(path) not in READERS and is_dicom(path)):
        return open_series(path)
    return open_file(path)


def add_volume(workspace: Workspace, name: str, voxels: np.ndarray, grid: Grid) -> Any:
    """Add a volume node that shares the memory of `voxels`."""
    kind = "vtkMRMLScalarVolumeNode" if voxels.ndim == 3 else "vtkMRMLVectorVolumeNode"
    node = workspace.scene.AddNewNodeByClass(kind, name)
    node.SetIJKToRASMatrix(mrml.vtk_matrix(grid.ijk_to_ras))
    node.SetAndObserveImageData(mrml.wrap(voxels, boxes.whole(grid.shape), vtk.vtkImageData()))
    return node


def write_result(part: Path, result: Segmentation, workspace: Workspace) -> None:
    """Write a label map, a .seg.nrrd, or the whole scene.

    It is read back, because some of the writers do not notice a full disk.
    """
    try:
        if extension(part) == ".mrb":
            _write_scene(part, workspace)
        elif extension(part) == ".seg.nrrd":
            _write_segmentation(part, result, workspace)
        else:
            _write_label_map(part, result)
    except (RuntimeError, InputError, zipfile.BadZipFile) as error:
        raise OSError("it came out incomplete") from error
    if extension(part) in (".nii", ".nii.gz") and not _keeps_axes(part, result.grid):
        raise InputError(
            "The image's grid is sheared, as by a tilted gantry, and NIfTI would misplace the "
            "result. Write a .nrrd or a .seg.nrrd."
        )


def _write_label_map(part: Path, result: Segmentation) -> None:
    image = sitk.GetImageFromArray(result.label_map(), isVector=False)
    result.grid.place(image)
    sitk.WriteImage(image, str(part), useCompression=True)
    del image
    open_file(part).load()


def _keeps_axes(part: Path, grid: Grid) -> bool:
    return open_file(part).grid.matches(grid)


def _write_segmentation(part: Path, result: Segmentation, workspace: Workspace) -> None:
    node = workspace.scene.AddNewNodeByClass("vtkMRMLSegmentationNode", stem(part))
    storage = workspace.scene.AddNewNodeByClass("vtkMRMLSegmentationStorageNode")
    try:
        _set_reference_geometry(node, result.grid)
        add_to_node(node, result)
        storage.SetFileName(str(part.absolute()))
        if not storage.WriteData(node):
            raise RuntimeError("Slicer's writer failed")
    finally:
        workspace.scene.RemoveNode(storage)
        workspace.scene.RemoveNode(node)
    open_file(part).load()


def _set_reference_geometry(node: Any, grid: Grid) -> None:
    converter = slicer.vtkSegmentationConverter
    extent = mrml.extent_of(boxes.whole(grid.shape))
    geometry = converter.SerializeImageGeometry(mrml.vtk_matrix(grid.ijk_to_ras), extent)
    name = converter.GetReferenceImageGeometryParameterName()
    node.GetSegmentation().SetConversionParameter(name, geometry)


def _write_scene(part: Path, workspace: Workspace) -> None:
    volume = workspace.editor_node.GetSourceVolumeNode()
    for node in workspace.scene.GetNodesByClass("vtkMRMLVolumeNode"):
        node.CreateDefaultDisplayNodes()
    _show_in_slice_views(workspace, volume)
    workspace.save(part)
    with zipfile.ZipFile(part) as bundle:
        if bundle.testzip() is not None:
            raise zipfile.BadZipFile(part)


def _show_in_slice_views(workspace: Workspace, volume: Any) -> None:
    """Without these nodes, Slicer would open the scene with three black views."""
    slicer.vtkMRMLSliceNode.AddDefaultSliceOrientationPresets(workspace.scene)
    for name, orientation in (("Red", "Axial"), ("Yellow", "Sagittal"), ("Green", "Coronal")):
        logic = slicer.vtkMRMLSliceLogic()
        logic.SetMRMLApplicationLogic(workspace.app_logic)
        logic.SetMRMLScene(workspace.scene)
        logic.AddSliceNode(name).SetOrientation(orientation)
        logic.GetSliceCompositeNode().SetBackgroundVolumeID(volume.GetID())
        logic.FitSliceToAll()
        logic.SetMRMLScene(None)
