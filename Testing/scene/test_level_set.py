"""Steering the level set."""

import numpy as np
import pytest

import gpuseg
from gpuseg.scene import State
from support.scenes import (
    LEFT,
    RADIUS,
    RIGHT,
    SHAPE,
    assert_outlines,
    assert_same_segments,
    ball,
    phantom,
    settle,
)

ONE, OTHER, DAB = ball(LEFT, RADIUS), ball(RIGHT, RADIUS), ball(LEFT, 3)
NECK = np.zeros(SHAPE, bool)
NECK[13:20, 17:24, LEFT[2] : RIGHT[2]] = True


@pytest.fixture
def stage(stages):
    stage = stages(phantom(ONE, OTHER, NECK))
    stage.paint("organ", DAB)
    stage.editor_node.SetSelectedSegmentID("organ")
    return stage


@pytest.fixture
def session(stage, engine):
    session = stage.session("levelset", engine)
    session.configure(intensity_range=(150, 250), smoothness=0.1)
    return session


def test_step_pause_resume_and_reset(stage, session):
    session.start(paused=True)
    assert np.array_equal(stage.previewed(session, "organ"), DAB)
    assert session.status.state is State.PAUSED and session.paused
    sizes = [DAB.sum()]
    for _ in range(3):
        session.step()
        sizes.append(stage.previewed(session, "organ").sum())
        assert session.volume_ml == pytest.approx(sizes[-1] / 1000)
    assert np.all(np.diff(sizes) > 0) and session.status.state is State.PAUSED
    session.resume()
    assert_outlines(stage.previewed(session, "organ"), ONE | OTHER | NECK)
    assert session.status.state is State.SETTLED
    session.reset()
    assert np.array_equal(stage.previewed(session, "organ"), DAB)
    assert session.moments == 1


def test_the_surface_grows_far_beyond_its_dab_and_a_leak_can_be_taken_back(stage, session):
    session.start()
    end = stage.previewed(session, "organ")
    assert end[RIGHT]
    moments = session.moments
    for moment in reversed(range(moments)):
        session.go_to(moment)
        earlier = stage.previewed(session, "organ")
        assert (session.moment, session.moments) == (moment, moments)
        if not earlier[OTHER].any():
            break
    assert earlier[ball(LEFT, RADIUS - 1)].all()
    session.go_to(10**6)
    assert np.array_equal(stage.previewed(session, "organ"), end)
    session.go_to(moment)
    session.apply()
    assert np.array_equal(stage.voxels("organ"), earlier)


def test_another_segment_is_a_barrier_and_selecting_it_does_not_make_it_move(stage, session):
    session.run()
    wall = np.zeros(SHAPE, bool)
    wall[10:23, 14:27, 36] = True
    stage.paint("wall", wall)
    stage.editor_node.SetSelectedSegmentID("wall")
    held = stage.previewed(session, "organ")
    assert held[ball(LEFT, RADIUS - 1)].all() and not held[:, :, 36:].any()
    assert session.objects == ("organ",)
    stage.erase("wall", wall)
    assert_outlines(stage.previewed(session, "organ"), ONE | OTHER | NECK)


def test_a_whole_earlier_result_can_shrink(stages, engine):
    stage = stages(phantom(ONE))
    stage.paint("organ", ball(LEFT, RADIUS + 3))
    session = stage.session("levelset", engine)
    session.configure(intensity_range=(150, 250), start_from="shape")
    session.run()
    session.apply()
    assert_outlines(stage.voxels("organ"), ONE)


def test_a_vanished_surface_is_explained_and_never_applied(stage, session):
    session.configure(intensity_range=(900, 1000), start_from="shape")
    before = stage.all_voxels()
    assert not session.run().labels.any()
    assert any("'organ'" in note for note in session.status.notes)
    with pytest.raises(gpuseg.InputError, match="left as they are"):
        session.apply()
    assert_same_segments(stage.all_voxels(), before)


def test_strokes_outside_the_range_are_explained(stage, session):
    session.configure(intensity_range=(900, 1000))
    session.run()
    assert any("'organ'" in note and "900" in note for note in session.status.notes)


def test_an_empty_selected_segment_is_named(stage, session):
    stage.segmentation.GetSegmentation().AddEmptySegment("new", "Kidney")
    stage.editor_node.SetSelectedSegmentID("new")
    with pytest.raises(gpuseg.InputError, match="Segment 'Kidney' is empty"):
        session.run()
    stage.editor_node.SetSelectedSegmentID("organ")
    session.start()
    assert_outlines(stage.previewed(session, "organ"), ONE | OTHER | NECK)


def test_with_the_background_selected_a_finished_segment_does_not_move(stage, session):
    stage.paint("finished", ball(RIGHT, 5))
    stage.paint("around", ball((3, 3, 3), 2))
    stage.editor_node.SetSelectedSegmentID("around")
    session.choose(background="around")
    with pytest.raises(gpuseg.InputError, match="The background is selected"):
        session.run()
    stage.editor_node.SetSelectedSegmentID("organ")
    session.start()
    session.run()
    session.apply()
    assert stage.voxels("organ")[ball(LEFT, RADIUS - 1)].all()
    assert np.array_equal(stage.voxels("finished"), ball(RIGHT, 5))


def test_the_overlay_shows_where_it_grows_and_follows_the_range(stage, session):
    def grows():
        settle(session)
        return stage.voxels("Band3", session.overlay_node) | stage.voxels(
            "Band4", session.overlay_node
        )

    session.choose(overlay=True)
    session.start(paused=True)
    assert_outlines(grows(), ONE | OTHER | NECK)
    session.configure(intensity_range=(0, 80))
    assert not grows()[ball(RIGHT, RADIUS - 2)].any() and grows()[0].all()
    session.choose(overlay=False)
    settle(session)
    assert session.overlay_node is None


def test_the_range_in_use_comes_from_the_strokes_and_can_be_resampled(stage, session):
    session.configure(intensity_range=None)
    session.start(paused=True)
    settle(session)
    assert np.mean(session.in_use["intensity_range"]) == pytest.approx(200, abs=2)
    stage.paint("organ", ball((16, 5, 36), 3))
    stage.erase("organ", DAB)
    session.relearn()
    settle(session)
    assert np.mean(session.in_use["intensity_range"]) == pytest.approx(40, abs=2)


def test_moving_labels_are_chosen_by_segment(session):
    with pytest.raises(gpuseg.InputError, match="choose\\(segments"):
        session.configure(evolve=[1])
