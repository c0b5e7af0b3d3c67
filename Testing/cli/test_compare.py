import json
import math
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

from cli import study
from cli.study import LIVER, ROUGH, SPLEEN, TRUTH, placed, write, write_segments
from gpuseg.scene import Workspace


@pytest.fixture
def compare(gpuseg_command):
    def run(result, reference):
        ran = gpuseg_command("compare", result, reference, "--json")
        assert (ran.status, ran.err) == (0, "")
        return {row.pop("segment"): row for row in json.loads(ran.out)["segments"]}

    return run


def test_measures_and_volumes_equal_simpleitk(compare):
    rows = compare("rough.nrrd", write(Path("truth.nii.gz"), TRUTH))
    overlap, shapes = sitk.LabelOverlapMeasuresImageFilter(), sitk.LabelShapeStatisticsImageFilter()
    overlap.Execute(placed(ROUGH), placed(TRUTH))
    shapes.Execute(placed(ROUGH))
    assert [row["label"] for row in rows.values()] == [LIVER, SPLEEN]
    for row in rows.values():
        label = row["label"]
        assert row["dice"] == pytest.approx(overlap.GetDiceCoefficient(label))
        assert row["sensitivity"] == pytest.approx(1 - overlap.GetFalseNegativeError(label))
        assert row["volume_ml"] == pytest.approx(shapes.GetPhysicalSize(label) / 1000)
        assert row["reference_volume_ml"] == pytest.approx(np.sum(label == TRUTH) * study.VOXEL_ML)


def test_the_table_gives_distances_in_mm(gpuseg_command):
    plate = np.zeros(study.SHAPE, np.uint8)
    plate[3] = 1
    files = write(Path("a.nrrd"), plate), write(Path("b.nrrd"), np.roll(plate, 2, axis=0))
    header, row = gpuseg_command("compare", *files).out.splitlines()
    assert header.split()[:4] == ["Segment", "Label", "Dice", "Jaccard"]
    assert row.split() == [
        *("Segment_1", "1", "0.000", "0.000", "0.000", f"{12 / 13:.4f}"),
        *("4.00", "4.00", "2.600", "2.600"),
    ]


def test_segments_pair_by_name_and_one_that_is_missing_shows(compare):
    swapped = np.select([TRUTH == LIVER, TRUTH == SPLEEN], [2, 1]).astype(np.uint8)
    result = write_segments(Path("a.seg.nrrd"), swapped, {1: "Kidney", 2: "liver"})
    rows = compare(result, write_segments(Path("b.seg.nrrd"), TRUTH, {3: "Liver", 7: "Spleen"}))
    assert {name: row["dice"] for name, row in rows.items()} == {
        "Liver": 1,
        "Spleen": 0,
        "Kidney": 0,
    }
    assert rows["Spleen"]["hausdorff_95_mm"] is None


def test_what_lies_beyond_a_cropped_reference_counts_as_wrong(compare):
    rows = compare(write(Path("a.nrrd"), TRUTH), write(Path("b.nrrd"), placed(TRUTH)[:11][::-1]))
    kept, whole = np.sum(TRUTH[..., :11] == LIVER), np.sum(TRUTH == LIVER)
    assert math.isclose(rows["Segment_3"]["jaccard"], kept / whole)


def test_segments_that_slicer_saved_empty_score_nothing(compare):
    with Workspace() as workspace:
        node = workspace.scene.AddNewNodeByClass("vtkMRMLSegmentationNode")
        node.GetSegmentation().AddEmptySegment("a", "Liver")
        storage = workspace.scene.AddNewNodeByClass("vtkMRMLSegmentationStorageNode")
        storage.SetFileName(str(Path("empty.seg.nrrd").absolute()))
        assert storage.WriteData(node)
    volume = pytest.approx(np.sum(study.SEEDS == LIVER) * study.VOXEL_ML)
    missed = compare("empty.seg.nrrd", "seeds.seg.nrrd")["Liver"]
    surplus = compare("seeds.seg.nrrd", "empty.seg.nrrd")["Liver"]
    assert (missed["dice"], missed["volume_ml"], missed["reference_volume_ml"]) == (0, 0, volume)
    assert (surplus["dice"], surplus["volume_ml"], surplus["reference_volume_ml"]) == (0, volume, 0)


def test_files_from_different_places_are_refused(gpuseg_command):
    away = placed(TRUTH)
    away.SetOrigin((900, 0, 0))
    gpuseg_command("compare", "rough.nrrd", write(Path("b.nrrd"), away)).refused("different places")


def test_overlapping_layers_are_measured_whole(compare, data):
    chest = data / "files" / "chest"
    overlapping = chest / "SegmentationOverlapping.seg.nrrd"
    rows = compare(overlapping, chest / "Segmentation.seg.nrrd")
    sphere = np.count_nonzero(study.read(overlapping)[..., 1]) * 3.046876**2 * 10 / 1000
    assert rows.pop("overlapping sphere")["volume_ml"] == pytest.approx(sphere)
    assert [row["dice"] for row in rows.values()] == [1] * 7
