"""Any geometry and any voxel type."""

import numpy as np
import pytest
import SimpleITK as sitk
import slicer
import vtk
from scipy.spatial.transform import Rotation

from support.scenes import (
    LEFT,
    RADIUS,
    RIGHT,
    SHAPE,
    assert_outlines,
    ball,
    image_of,
    outline,
    phantom,
    prepare,
    rings,
    settle,
)

ONE = ball(LEFT, RADIUS)
KINDS = "int8 uint8 int16 uint16 int32 uint32 int64 uint64 float32 float64"


def placed(angles=(0, 0, 0), steps=(1, 1, 1), origin=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * steps
    matrix[:3, 3] = origin
    return matrix


def applied(stage, session):
    """Run and apply, and return the organ, which must be what the preview showed."""
    session.run()
    shown = stage.previewed(session, "organ")
    session.apply()
    assert np.array_equal(stage.voxels("organ"), shown)
    return shown


def test_oblique_left_handed_thick_slices(stages, method, engine):
    steps = (2.5, 0.8, 0.8)
    matrix = placed((20, -35, 10), (-0.8, 0.8, 2.5), (-120.3, 40.7, 9.1))
    truth = ball(LEFT, RADIUS, spacing=steps)
    stage = stages(phantom(truth), matrix)
    session = prepare(stage, method, engine, spacing=steps)
    session.choose(show_3d=True)
    session.run()
    surface = session.surface_node.GetPolyData()
    assert np.allclose(surface.GetCenter(), (matrix @ (*LEFT[::-1], 1))[:3], atol=1)
    assert_outlines(applied(stage, session), truth)


def test_the_volume_is_under_a_transform_that_then_moves(stages, method, engine):
    stage = stages(phantom(ONE))
    session = prepare(stage, method, engine)
    away = placed((0, 0, 90), origin=(5, -7, 3))
    stage.volume.SetIJKToRASMatrix(stage.add_transform(away).GetMatrixTransformToParent())
    transform = stage.add_transform(np.linalg.inv(away))
    stage.volume.SetAndObserveTransformNodeID(transform.GetID())
    session.start()
    assert_outlines(stage.previewed(session, "organ"), ONE)
    moved = placed(origin=(2, 0, 0)) @ np.linalg.inv(away)
    transform.SetMatrixTransformToParent(stage.add_transform(moved).GetMatrixTransformToParent())
    assert_outlines(applied(stage, session), np.roll(ONE, 2, axis=2))


def test_the_segmentation_is_under_a_transform(stages, method, engine):
    stage = stages(phantom(np.roll(ONE, 30, axis=2)))
    session = prepare(stage, method, engine)
    transform = stage.add_transform(placed(origin=(30, 0, 0)))
    stage.segmentation.SetAndObserveTransformNodeID(transform.GetID())
    session.run()
    assert session.preview_node.GetParentTransformNode() is transform
    assert_outlines(applied(stage, session), ONE)


def test_the_volume_is_under_a_warp(stages, method, engine):
    stage = stages(phantom(np.roll(ONE, 6, axis=2)))
    session = prepare(stage, method, engine)
    ends, warp = [vtk.vtkPoints(), vtk.vtkPoints()], vtk.vtkThinPlateSplineTransform()
    for corner in np.ndindex(2, 2, 2):
        ends[0].InsertNextPoint(np.multiply(corner, 60))
        ends[1].InsertNextPoint(np.add(np.multiply(corner, 60), (6, 0, 0)))
    warp.SetSourceLandmarks(ends[0])
    warp.SetTargetLandmarks(ends[1])
    warp.SetBasisToR()
    transform = stage.scene.AddNewNodeByClass("vtkMRMLTransformNode")
    transform.SetAndObserveTransformFromParent(warp)
    assert not transform.IsLinear()
    stage.volume.SetAndObserveTransformNodeID(transform.GetID())
    assert_outlines(applied(stage, session), ONE)


def test_grids_that_differ_by_rounding_give_the_same_voxels(stages, method, engine):
    matrix = placed((20, -35, 10), origin=(-120.3, 40.7, 9.1))
    results = []
    for volume_matrix in (matrix, np.round(matrix, 5)):
        stage = stages(phantom(ONE), matrix)
        stage.editor_logic.SetSourceVolumeNode(stage.add_volume(phantom(ONE), volume_matrix))
        results.append(applied(stage, prepare(stage, method, engine)))
    assert np.array_equal(*results)
    assert_outlines(results[0], ONE)


def test_a_finer_volume_is_resampled_to_the_segmentation(stage, method, engine):
    shape = tuple(2 * n for n in SHAPE)
    fine = phantom(ball(np.multiply(LEFT, 2) + 0.5, 2 * RADIUS, shape))
    volume = stage.add_volume(fine, placed(steps=(0.5,) * 3, origin=(-0.25,) * 3))
    stage.editor_logic.SetSourceVolumeNode(volume)
    found = applied(stage, prepare(stage, method, engine))
    assert ball(LEFT, RADIUS - 1)[~found].sum() == 0 == found[~ball(LEFT, RADIUS + 1)].sum()


@pytest.mark.parametrize("axis", [0, 2])
def test_one_slice(stages, method, engine, axis):
    shape, centre = np.roll((1, 40, 40), axis), np.roll((0, 20, 20), axis)
    truth = ball(centre, RADIUS, shape)
    stage = stages(phantom(truth))
    found = applied(stage, prepare(stage, method, engine, centre=centre, shape=shape))
    assert (found != truth).sum() < 0.1 * truth.sum()


@pytest.mark.parametrize("method", ["scape", "fuzzy", "levelset"])
def test_strokes_in_one_plane_find_the_whole_ball(stage, method, engine):
    session = prepare(stage, method, engine)
    elsewhere = np.ones(SHAPE, bool)
    elsewhere[LEFT[0]] = False
    stage.erase("organ", elsewhere)
    stage.erase("around", elsewhere)
    assert_outlines(applied(stage, session), ONE)


def test_segments_keep_what_reaches_beyond_the_volume(stage, method, engine):
    session = prepare(stage, method, engine)
    before, start = stage.voxels("organ"), LEFT[2] - 2
    cropped = stage.add_volume(phantom(ONE)[:, :, start:], placed(origin=(start, 0, 0)))
    stage.editor_logic.SetSourceVolumeNode(cropped)
    session.run()
    session.apply()
    after = stage.voxels("organ")
    assert before[:, :, :start].any()
    assert np.array_equal(after[:, :, :start], before[:, :, :start])
    assert_outlines(after[:, :, start:], ONE[:, :, start:])


def test_a_volume_elsewhere_is_explained(stage, session):
    far = stage.add_volume(phantom(ONE), placed(origin=(500, 0, 0)), name="Knee")
    stage.editor_logic.SetSourceVolumeNode(far)
    assert "'Knee' lies outside the segmentation" in settle(session).message


def test_every_scalar_type(stage, session):
    for kind in KINDS.split():
        image = (phantom(ONE) // 2).astype(kind)
        stage.editor_logic.SetSourceVolumeNode(stage.add_volume(image))
        session.relearn()
        assert_outlines(stage.previewed(session, "organ"), ONE)
        assert session.result.task.image.dtype == kind


def test_a_big_endian_file(stage, method, engine, tmp_path):
    header = (
        "NRRD0004\ntype: short\ndimension: 3\nspace: right-anterior-superior\n"
        f"sizes: {SHAPE[2]} {SHAPE[1]} {SHAPE[0]}\nspace directions: (1,0,0) (0,1,0) (0,0,1)\n"
        "endian: big\nencoding: raw\nspace origin: (0,0,0)\n\n"
    )
    path = tmp_path / "big.nrrd"
    path.write_bytes(header.encode() + phantom(ONE).astype(">i2").tobytes())
    assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(path)), phantom(ONE))
    volume = stage.logics["Volumes"].AddArchetypeVolume(str(path), "big", 0)
    stage.editor_logic.SetSourceVolumeNode(volume)
    assert_outlines(applied(stage, prepare(stage, method, engine)), ONE)


def test_nan_and_infinity(stages, method, engine):
    image = phantom(ONE).astype(np.float32)
    image[:2], image[:, :2], image[16, 20, 31], image[16, 33, 18] = np.nan, -np.inf, np.nan, np.inf
    stage = stages(image)
    session = prepare(stage, method, engine)
    assert np.isfinite(session.intensity_limits).all()
    assert_outlines(applied(stage, session), ONE)


def test_rgb_where_only_the_last_channel_shows_the_structure(stages, method, engine):
    flat = [phantom(ONE & False, seed=seed) for seed in (1, 2)]
    stage = stages(np.stack([*flat, phantom(ONE)], axis=-1).astype(np.uint8))
    assert_outlines(applied(stage, prepare(stage, method, engine)), ONE)


def test_a_further_channel_on_its_own_grid(stages, method, engine):
    stage = stages(phantom(ONE & False))
    session = prepare(stage, method, engine)
    turned = phantom(ONE, seed=1).transpose(0, 2, 1).astype(np.float32) / 1000
    pet = stage.add_volume(turned, np.eye(4)[[1, 0, 2, 3]], name="PET")
    session.run()
    session.set_nodes("channels", [pet])
    assert_outlines(stage.previewed(session, "organ"), ONE)
    pet.SetOrigin(900, 0, 0)
    assert "'PET' lies away from the strokes" in settle(session).message


@pytest.mark.once
def test_more_than_255_segments(stages, method, engine):
    side, count = 7, 17
    labels = np.arange(1, count**2 + 1).reshape(1, count, count).repeat(side, 1).repeat(side, 2)
    within = np.abs(np.arange(count * side) % side - side // 2)
    distance = np.maximum(within[:, None], within)[None]
    stage = stages(phantom(distance < 3))
    seeds = np.where(distance < 3, labels * (distance <= (method == "cut") + 1), count**2 + 1)
    seeds[0, 1::side, 1::side] = 0
    layer = image_of(seeds.astype(np.int16), slicer.vtkOrientedImageData())
    for label in range(1, count**2 + 2):
        segment = slicer.vtkSegment()
        segment.SetLabelValue(label)
        segment.SetColor(1, 0, 0)
        segment.AddRepresentation("Binary labelmap", layer)
        stage.segmentation.GetSegmentation().AddSegment(segment, f"cell {label}")
    *objects, background = stage.segmentation.GetSegmentation().GetSegmentIDs()
    session = stage.session(method, engine, background=background, segments=objects)
    session.run()
    session.apply()
    for label in (1, 255, 256, 257, count**2):
        found, square = stage.voxels(objects[label - 1]), (labels == label) & (distance < 3)
        assert found.sum() >= 20 and not found[~square].any()


@pytest.mark.parametrize("angle", [0, 30])
def test_an_roi_limits_the_work(stage, session, method, angle):
    stage.paint("organ", outline(method, RIGHT))
    stage.paint("around", rings(RIGHT, RADIUS + 4))
    before = stage.voxels("organ")
    settle(session)
    place, size = placed((0, 0, angle), origin=LEFT[::-1]), (33, 11, 33)
    roi = stage.add_roi(place, size)
    session.set_nodes("roi", [roi])
    points = np.moveaxis(np.indices(SHAPE)[::-1], 0, -1) - place[:3, 3]
    inside = (np.abs(points @ place[:3, :3]) < np.divide(size, 2)).all(axis=-1)
    assert_outlines(stage.previewed(session, "organ") & inside, ONE & inside)
    session.apply()
    after = stage.voxels("organ")
    assert np.array_equal(after[~inside], before[~inside])
    assert_outlines(after & inside, ONE & inside)


def test_an_roi_that_is_moved_away_or_deleted(stage, session):
    roi = stage.add_roi(placed(origin=RIGHT[::-1]), (20, 20, 20))
    session.set_nodes("roi", [roi])
    assert "inside the ROI" in settle(session).message
    roi.SetCenter(900, 0, 0)
    assert "lies outside the volume" in settle(session).message
    stage.scene.RemoveNode(roi)
    assert_outlines(stage.previewed(session, "organ"), ONE)
