"""Scans and segmentations as Slicer has written them."""

import numpy as np
import pytest
from scipy import ndimage

from support.scenes import array_of, assert_same_segments, dice


@pytest.fixture
def chest(stages, data):
    """A CT with seven segments, and a sphere that overlaps them in a second layer."""
    stage, folder = stages(), data / "files" / "chest"
    volume = stage.logics["Volumes"].AddArchetypeVolume(str(folder / "CTChest4.nrrd"), "CT", 0)
    path = folder / "SegmentationOverlapping.seg.nrrd"
    stage.edit(stage.logics["Segmentations"].LoadSegmentationFromFile(str(path), False), volume)
    return stage


def test_a_lung_is_found_again_and_hidden_segments_in_both_layers_are_kept(chest, method, engine):
    session = chest.session(method, engine)
    ids = {name: segment for segment, name in session.segments}
    assert chest.segmentation.GetSegmentation().GetNumberOfLayers() == 2
    organ = ids["right lung"]
    lung = chest.voxels(organ)
    for segment in ids.values():
        chest.show(segment, segment == organ)
    chest.editor_node.SetOverwriteMode(chest.editor_node.OverwriteVisibleSegments)
    chest.editor_node.SetSelectedSegmentID(organ)
    planes = np.zeros_like(lung)
    planes[::4] = True
    around = ndimage.binary_dilation(lung, iterations=4) & ~ndimage.binary_dilation(lung, None, 2)
    if method != "cut":
        chest.erase(organ, ~(planes & ndimage.binary_erosion(lung)))
    chest.paint("around", planes & around)
    session.choose(background="around")
    before = chest.all_voxels()

    session.run()
    session.apply()
    after = chest.all_voxels()
    assert dice(after[organ], lung) > 0.9
    assert np.median(array_of(chest.volume.GetImageData())[after[organ]]) < -700
    assert_same_segments(after | {organ: before[organ]}, before)
    chest.editor_logic.Undo()
    assert_same_segments(chest.all_voxels(), before)
