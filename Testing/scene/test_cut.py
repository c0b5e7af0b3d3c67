"""The cut's relations, pins and probability volumes, given by segment."""

import numpy as np
import pytest
from scipy import ndimage

import gpuseg
from support.scenes import LEFT, RADIUS, RIGHT, assert_outlines, ball, outline, phantom, settle

ONE, OTHER = ball(LEFT, RADIUS), ball(RIGHT, RADIUS)
CORE, WHOLE = ball(LEFT, 7), ball(LEFT, 12)


def gap(first, second):
    return ndimage.distance_transform_edt(~first)[second].min()


@pytest.mark.parametrize("filled", [False, True])
def test_a_nested_pair_keeps_its_form(stages, engine, filled):
    stage = stages(phantom(CORE) + phantom(WHOLE, seed=1))
    inner, outer = outline("cut", radius=7), outline("cut", radius=12)
    stage.editor_node.SetOverwriteMode(stage.editor_node.OverwriteNone)
    stage.paint("inner", inner)
    stage.paint("outer", outer if filled else outer & ~inner)
    session = stage.session("cut", engine, nested=[("inner", "outer")])
    session.run()
    session.apply()
    inner, outer = stage.voxels("inner"), stage.voxels("outer")
    assert_outlines(inner, CORE)
    assert_outlines(inner | outer, WHOLE)
    assert np.array_equal(inner & outer, inner & filled)


def test_a_gap_follows_its_segments_when_the_table_changes(stages, engine):
    near = (*LEFT[:2], LEFT[2] + 2 * RADIUS + 1)
    stage = stages(phantom(ONE, ball(near, RADIUS)))
    stage.paint("unused", ball((2, 2, 68), 2))
    stage.paint("first", ONE)
    stage.paint("second", ball(near, RADIUS))
    session = stage.session("cut", engine, segments=["first", "second"])
    session.start()
    assert gap(stage.previewed(session, "first"), stage.previewed(session, "second")) < 3
    session.choose(min_gaps=[("first", "second", 4)])
    stage.segmentation.RemoveSegment("unused")
    stage.segmentation.GetSegmentation().SetSegmentIndex("second", 0)
    assert gap(stage.previewed(session, "first"), stage.previewed(session, "second")) >= 4
    stage.segmentation.RemoveSegment("second")
    assert stage.previewed(session, "first")[ball(LEFT, RADIUS - 1)].all()


def test_relations_that_cannot_hold_are_explained_by_name(stage, engine):
    stage.paint("a", ONE)
    stage.paint("b", OTHER)
    stage.segmentation.GetSegmentation().GetSegment("a").SetName("Liver")
    session = stage.session("cut", engine, nested=[("a", "b"), ("b", "a")])
    with pytest.raises(gpuseg.InputError, match="Segments 'Liver' and 'b' cannot each lie inside"):
        session.run()
    with pytest.raises(gpuseg.InputError, match="by segment ID"):
        session.configure(nested=[(1, 2)])


def test_pins_hold_voxels_in_and_out(stage, engine):
    stage.paint("organ", outline("cut"))
    session = stage.session("cut", engine)
    session.start()
    first = stage.previewed(session, "organ")
    inside, outside = session.pin_segment("organ"), session.pin_segment()
    assert (session.pin_segment("organ"), session.objects) == (inside, ("organ",))
    held, dropped = ball((16, 20, 28), 1), ball((16, 20, 10), 1)
    stage.paint(inside, held | ball(LEFT, 3))
    stage.paint(outside, dropped)
    pinned = stage.previewed(session, "organ")
    assert pinned[held].all() and pinned[LEFT] and not pinned[dropped].any()
    assert not first[held].all() and first[dropped].any()
    stage.editor_logic.Undo()
    stage.editor_logic.Undo()
    assert np.array_equal(stage.previewed(session, "organ"), first)


def test_probability_volumes_go_with_the_segments_in_the_order_of_the_table(stages, engine):
    stage = stages(phantom(ONE & False))
    stage.paint("left", outline("cut"))
    stage.paint("right", outline("cut", RIGHT))
    left, right = (stage.add_volume(np.where(b, 0.99, 0.01).astype("f4")) for b in (ONE, OTHER))
    session = stage.session("cut", engine)
    session.set_nodes("probability", [left])
    session.start()
    assert "one volume for each segment" in settle(session).message
    session.set_nodes("probability", [left, right])
    assert_outlines(stage.previewed(session, "right"), OTHER)
    stage.segmentation.GetSegmentation().SetSegmentIndex("right", 0)
    session.set_nodes("probability", [right, left])
    assert_outlines(stage.previewed(session, "left"), ONE)
    assert_outlines(stage.previewed(session, "right"), OTHER)


def test_an_empty_segment_beside_a_rough_one_stays_empty(stage, engine):
    stage.segmentation.GetSegmentation().AddEmptySegment("empty", "empty")
    stage.paint("organ", outline("cut"))
    session = stage.session("cut", engine)
    session.run()
    session.apply()
    assert_outlines(stage.voxels("organ"), ONE)
    assert not stage.voxels("empty").any()
