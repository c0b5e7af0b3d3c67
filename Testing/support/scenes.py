"""Scenes for tests: a phantom, and a user's actions through Slicer's own editor logic.

Voxels are written and read with Slicer's functions, not with the code under test.
"""

import time

import numpy as np
import slicer
import vtk
from scipy import ndimage
from vtk.util import numpy_support

from gpuseg.scene import SESSIONS, State, Workspace

METHODS = ("scape", "fuzzy", "levelset", "cut")
SHAPE = (32, 40, 72)
LEFT, RIGHT, RADIUS = (16, 20, 18), (16, 20, 54), 9


def ball(centre, radius, shape=SHAPE, spacing=(1, 1, 1)):
    axes = np.ogrid[tuple(slice(n) for n in shape)]
    return (
        sum(((a - c) * s) ** 2 for a, c, s in zip(axes, centre, spacing, strict=True)) <= radius**2
    )


def rings(centre, radius, shape=SHAPE, spacing=(1, 1, 1)):
    """A loop in each of the three planes through `centre`."""
    shell = ball(centre, radius + 0.7, shape, spacing) & ~ball(centre, radius - 0.7, shape, spacing)
    k, j, i = np.ogrid[tuple(slice(n) for n in shape)]
    return shell & ((k == centre[0]) | (j == centre[1]) | (i == centre[2]))


def phantom(*bright, seed=0):
    """An int16 image that is 200 in the given regions and 40 elsewhere, with a little noise."""
    inside = np.any(bright, axis=0)
    noise = np.random.default_rng(seed).normal(0, 3, inside.shape)
    return (np.where(inside, 200, 40) + noise).astype(np.int16)


def dice(first, second):
    return 2 * np.sum(first & second) / (np.sum(first) + np.sum(second))


def assert_outlines(found, truth):
    """Fail unless `found` is `truth`, give or take the voxels at its surface."""
    cube = np.ones((3, 3, 3), bool)
    assert not (found & ~ndimage.binary_dilation(truth, cube)).any(), "too much"
    assert found[ndimage.binary_erosion(truth, cube, border_value=0)].all(), "too little"
    assert dice(found, truth) > 0.88


def assert_same_segments(first, second):
    assert list(first) == list(second)
    for segment in first:
        assert np.array_equal(first[segment], second[segment]), segment


def matrix_of(array):
    matrix = vtk.vtkMatrix4x4()
    matrix.DeepCopy(np.ravel(array).tolist())
    return matrix


def image_of(array, image):
    image.SetDimensions(array.shape[2::-1])
    flat = np.ascontiguousarray(array).reshape(-1, *array.shape[3:])
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(flat, deep=True))
    return image


def array_of(image):
    return numpy_support.vtk_to_numpy(image.GetPointData().GetScalars()).reshape(
        image.GetDimensions()[::-1]
    )


class Stage(Workspace):
    """A scene with a volume and a segmentation in the Segment Editor, or else an empty one."""

    def __init__(self, image=None, ijk_to_ras=None):
        super().__init__()
        self.sessions = []
        if image is not None:
            self.add_segmentation(self.add_volume(image, ijk_to_ras))

    @property
    def volume(self):
        return self.editor_node.GetSourceVolumeNode()

    @property
    def segmentation(self):
        return self.editor_node.GetSegmentationNode()

    def add_volume(self, array, ijk_to_ras=None, name="Scan"):
        kind = "vtkMRMLVectorVolumeNode" if array.ndim == 4 else "vtkMRMLScalarVolumeNode"
        node = self.scene.AddNewNodeByClass(kind, name)
        node.SetIJKToRASMatrix(matrix_of(np.eye(4) if ijk_to_ras is None else ijk_to_ras))
        node.SetAndObserveImageData(image_of(array, vtk.vtkImageData()))
        return node

    def add_transform(self, to_parent):
        node = self.scene.AddNewNodeByClass("vtkMRMLLinearTransformNode")
        node.SetMatrixTransformToParent(matrix_of(to_parent))
        return node

    def add_roi(self, object_to_world, size):
        node = self.scene.AddNewNodeByClass("vtkMRMLMarkupsROINode", "Region")
        node.SetSize(*size)
        node.SetAndObserveObjectToNodeMatrix(matrix_of(object_to_world))
        return node

    def session(self, method, backend="auto", **choices):
        session = SESSIONS[method](self.editor)
        session.choose(backend=backend, **choices)
        self.sessions.append(session)
        return session

    def paint(self, segment, voxels, mode="Add"):
        """Paint as one undo step, in a segment that is added if need be. Its name is its ID."""
        if self.segmentation.GetSegmentation().GetSegment(segment) is None:
            self.segmentation.GetSegmentation().AddEmptySegment(segment, segment)
        modifier = image_of(voxels.astype(np.uint8), slicer.vtkOrientedImageData())
        self._on_grid(modifier)
        mode = getattr(self.editor_logic, f"ModificationMode{mode}")
        self.editor_logic.SaveStateForUndo()
        self.editor_logic.ModifySegmentByLabelmap(
            self.segmentation, segment, modifier, mode, False, False
        )

    def erase(self, segment, voxels):
        self.paint(segment, voxels, "Remove")

    def show(self, segment, visible):
        self.segmentation.GetDisplayNode().SetSegmentVisibility(segment, visible)

    def voxels(self, segment, node=None):
        """A segment of the segmentation, or of another node, on the grid of the editor."""
        grid = slicer.vtkOrientedImageData()
        grid.DeepCopy(self.editor.referenceGeometryImage())
        found, result = slicer.vtkOrientedImageData(), slicer.vtkOrientedImageData()
        assert (node or self.segmentation).GetBinaryLabelmapRepresentation(segment, found)
        if found.IsEmpty():
            return np.zeros(grid.GetDimensions()[::-1], bool)
        resample = slicer.vtkOrientedImageDataResample
        assert resample.ResampleOrientedImageToReferenceOrientedImage(found, grid, result)
        return array_of(result) != 0

    def all_voxels(self):
        return {s: self.voxels(s) for s in self.segmentation.GetSegmentation().GetSegmentIDs()}

    def previewed(self, session, segment):
        """What the preview node shows of a segment, once the session has nothing left to do."""
        status = settle(session)
        assert session.preview_node is not None, status.message
        return self.voxels(segment, session.preview_node)

    def node_ids(self):
        return {self.scene.GetNthNode(n).GetID() for n in range(self.scene.GetNumberOfNodes())}

    def close(self):
        for session in self.sessions:
            session.close()
        super().close()

    def _on_grid(self, image):
        matrix = vtk.vtkMatrix4x4()
        self.editor.referenceGeometryImage().GetImageToWorldMatrix(matrix)
        image.SetImageToWorldMatrix(matrix)


def settle(session, patience=600):
    """Tick as a timer would until there is nothing left to do, and return the status."""
    deadline = time.monotonic() + patience
    while (status := session.tick()).state is State.WORKING or (
        session.needs_ticks and not session.active
    ):
        assert time.monotonic() < deadline, "the session does not settle"
    return status


def outline(method, centre=LEFT, radius=RADIUS, shape=SHAPE, spacing=(1, 1, 1)):
    """What a user gives a method for a ball: loops inside it, or for the cut a shifted ball."""
    if method == "cut":
        return ball(np.add(centre, (0, 1, 1)), radius, shape, spacing)
    return rings(centre, radius / 2, shape, spacing)


def prepare(stage, method, backend="auto", *, centre=LEFT, shape=SHAPE, spacing=(1, 1, 1)):
    """Paint "organ" in a ball and "around" as its background, and return a session."""
    stage.paint("organ", outline(method, centre, RADIUS, shape, spacing))
    stage.paint("around", rings(centre, RADIUS + 4, shape, spacing))
    stage.editor_node.SetSelectedSegmentID("organ")
    return stage.session(method, backend, background="around")
