"""The seeded tools that users have today, as plain functions on arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import SimpleITK as sitk

WALKER_VOXELS = 1_500_000


def grow_from_seeds(image: np.ndarray, seeds: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """Run Slicer's filter cold, padded by a voxel because its face voxels spread no label."""
    import slicer
    import vtk
    from vtk.util import numpy_support

    def as_vtk(array: np.ndarray) -> Any:
        data = vtk.vtkImageData()
        data.SetDimensions(array.shape[::-1])
        data.SetSpacing(spacing[::-1])
        data.GetPointData().SetScalars(numpy_support.numpy_to_vtk(array.ravel()))
        return data

    padded = np.pad(image, 1, mode="edge")
    grow = slicer.vtkImageGrowCutSegment()
    grow.SetIntensityVolume(as_vtk(padded))
    grow.SetSeedLabelVolume(as_vtk(np.pad(seeds, 1).astype(np.int16)))
    grow.Update()
    labels = numpy_support.vtk_to_numpy(grow.GetOutput().GetPointData().GetScalars())
    return labels.reshape(padded.shape)[1:-1, 1:-1, 1:-1].astype(seeds.dtype)


def watershed(image: np.ndarray, seeds: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """Run SimpleITK's watershed from markers, as the Watershed effect does."""
    volume, markers = sitk.GetImageFromArray(image), sitk.GetImageFromArray(seeds)
    volume.SetSpacing(spacing[::-1])
    markers.SetSpacing(spacing[::-1])
    relief = sitk.GradientMagnitudeRecursiveGaussian(volume, min(spacing))
    basins = sitk.MorphologicalWatershedFromMarkers(relief, markers, markWatershedLine=False)
    return sitk.GetArrayFromImage(basins)


def random_walker(image: np.ndarray, seeds: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """Run scikit-image's at its defaults. Above `WALKER_VOXELS` it gets every second voxel.

    Its solver is too slow for the two whole brains.
    """
    from skimage import measure, segmentation

    if image.size <= WALKER_VOXELS:
        return np.asarray(segmentation.random_walker(image, seeds.astype(int), spacing=spacing))
    halved = random_walker(
        image[::2, ::2, ::2], measure.block_reduce(seeds, 2, np.max), [2 * s for s in spacing]
    )
    return halved[np.ix_(*(np.arange(size) // 2 for size in image.shape))]
