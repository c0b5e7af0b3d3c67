"""SCAPE's edges and the connectivity map: searched, shown, supplied and kept."""

import numpy as np
import pytest
from scipy import ndimage

import gpuseg
from gpuseg.scene import State
from support.scenes import (
    LEFT,
    RADIUS,
    RIGHT,
    array_of,
    assert_outlines,
    ball,
    outline,
    phantom,
    prepare,
    settle,
)

ONE = ball(LEFT, RADIUS)


def test_the_edge_overlay_lies_on_the_boundary_and_follows_its_settings(stage, engine):
    session = prepare(stage, "scape", engine)
    session.choose(overlay=True)
    session.run()
    edges = stage.voxels("Band1", session.overlay_node) & ball(LEFT, RADIUS + 5)
    assert not edges[ball(LEFT, RADIUS - 2) | ~ball(LEFT, RADIUS + 2)].any()
    assert ndimage.binary_fill_holes(edges)[LEFT]
    session.configure(edge_window=(500, 600))
    settle(session)
    assert session.in_use["edge_window"] == (500, 600)
    assert not stage.voxels("Band1", session.overlay_node).any()


def test_the_edge_search_is_stored_and_can_be_cancelled(stage, engine):
    session = prepare(stage, "scape", engine)
    session.run()
    first = session.settings.learned.model
    session.find_edges(thorough=True)
    assert session.searching and not session.can_apply
    session.stop_search()
    assert settle(session).state is State.SETTLED and not session.searching
    assert session.settings.learned.model == first

    session.find_edges()
    progress = []
    session.run(progress.append)
    found, shown = dict(session.in_use), stage.previewed(session, "organ")
    assert progress[-1] == 1 and session.settings.learned.model != first
    assert_outlines(shown, ONE)
    session.close()
    session.start()
    assert np.array_equal(stage.previewed(session, "organ"), shown)
    assert session.in_use == found


def test_found_edges_replace_those_set_by_hand_and_outlast_a_new_segment(stage, engine):
    session = prepare(stage, "scape", engine)
    session.configure(edge_window=(500, 600))
    session.find_edges()
    session.run()
    found = dict(session.in_use)
    assert session.options.edge_window is None and found["edge_window"][0] < 200
    stage.paint("second", outline("scape", RIGHT))
    assert_outlines(stage.previewed(session, "organ"), ONE)
    assert session.in_use == found
    session.relearn()
    settle(session)
    assert session.in_use == found


def test_a_users_own_edge_map_decides_on_a_flat_image(stages, engine):
    stage = stages(np.zeros(ONE.shape, np.int16))
    session = prepare(stage, "scape", engine)
    session.configure(preset="paper")
    session.set_nodes(
        "edges", [stage.add_volume((ball(LEFT, 11.5) & ~ball(LEFT, 10)).astype("u1"))]
    )
    session.start()
    found = stage.previewed(session, "organ")
    assert found[ball(LEFT, 10)].all() and not found[~ball(LEFT, 11.5)].any()
    session.find_edges()
    assert np.array_equal(stage.previewed(session, "organ"), found)
    assert "own edge map" in session.status.notes[0] and not session.searching


def test_absolute_connectedness_needs_one_dab_and_follows_its_threshold(stages, engine):
    rod = np.zeros_like(ONE)
    rod[12:20, 16:24, 2:70] = True
    stage = stages(phantom(rod))
    stage.paint("organ", ball(LEFT, 2.5))
    session = stage.session("fuzzy", engine)
    session.configure(mode="absolute", threshold=0.01)
    session.start()
    assert_outlines(stage.previewed(session, "organ"), rod)
    session.configure(threshold=1)
    assert stage.previewed(session, "organ").sum() < rod.sum() / 10


def test_the_connectivity_map_is_shown_and_kept_in_place(stages, engine):
    image, matrix = phantom(ball(RIGHT, RADIUS)), np.diag([-1.0, 1, 1, 1])
    stage = stages(image, matrix)
    session = prepare(stage, "fuzzy", engine, centre=RIGHT)
    with pytest.raises(gpuseg.InputError, match="Start the preview"):
        session.keep_connectivity()
    session.choose(overlay=True)
    box = session.run().box
    seeds = stage.voxels("organ") + 2 * stage.voxels("around").astype(np.uint8)
    with gpuseg.FuzzyConnectedness(image[box], background=2, backend=engine) as solver:
        solver.set_seeds(seeds[box])
        solver.run()
        expected = solver.connectivity
    assert np.array_equal(stage.voxels("Band8", session.overlay_node)[box], expected > 7 / 8)
    volume = session.keep_connectivity()
    session.cancel()
    assert stage.scene.IsNodePresent(volume) and volume.GetSaveWithScene()
    assert np.array_equal(array_of(volume.GetImageData()), expected)
    assert volume.GetOrigin() == (-box[2].start, box[1].start, box[0].start)
