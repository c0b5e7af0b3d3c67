"""Save a scene in mid-preview of all four methods, for later releases to read.

With SegmentEditorGPU and Testing on PYTHONPATH: python save_scene.py version-N.mrb
"""

import sys

import numpy as np

from support.scenes import METHODS, RADIUS, Stage, ball, phantom, rings

SHAPE, CENTRE = (30, 30, 30), (15, 15, 15)


def main(path):
    with Stage(phantom(ball(CENTRE, RADIUS, SHAPE))) as stage:
        stage.paint("organ", ball((15, 16, 16), RADIUS - 2, SHAPE))
        stage.paint("around", rings(CENTRE, RADIUS + 4, SHAPE))
        stage.editor_node.SetSelectedSegmentID("organ")
        place = np.eye(4)
        place[:3, 3] = CENTRE
        roi = stage.add_roi(place, (29, 29, 29))
        scape, fuzzy, level_set, cut = sessions = [
            stage.session(method, background="around", opacity=0.4) for method in METHODS
        ]
        scape.configure(edge_sigma=1.5)
        fuzzy.configure(threshold=0.25)
        level_set.configure(smoothness=0.125)
        cut.configure(search_distance=5)
        cut.choose(min_gaps=[("organ", "a deleted segment", 2)])
        for session in sessions:
            session.set_nodes("roi", [roi])
            session.run()
        stage.save(path)


if __name__ == "__main__":
    main(sys.argv[1])
