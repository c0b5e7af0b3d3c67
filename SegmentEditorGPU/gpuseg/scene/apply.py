"""Write a result into the segmentation, through the editor, as one undo step."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..boxes import Box
from ..errors import InputError
from .area import both
from .editor import Editor
from .grid import bounds_of, within
from .preview import Result

Change = tuple[str, Box, np.ndarray]


def apply_result(
    editor: Editor, result: Result, parts: Mapping[str, Sequence[int]], *, shrinks: bool
) -> list[str]:
    """Give each segment the voxels with the labels in `parts`, in that order.

    Return the segments that were left as they are, because nothing of them remains.
    """
    task = result.task
    gains: list[Change] = []
    losses: list[Change] = []
    vanished = []
    for segment, labels in parts.items():
        wanted = result.labels == labels[0]
        for label in labels[1:]:
            wanted |= result.labels == label
        if not wanted.any():
            vanished += [segment] if labels[0] in task.painted else []
            continue
        gains += _change(segment, both(wanted, task.area), task.box)
        if shrinks:
            present = task.snapshot.segments.union([segment], task.box)
            losses += _change(segment, both(present, ~wanted, task.area), task.box)
    if vanished and not gains:
        raise InputError(
            "The result is empty, so the segments were left as they are. "
            "Change the settings, or paint inside the structure."
        )
    # The editor works out its mask anew for every change. Inside segments, a voxel that one has
    # given up could go to no other; outside them, a voxel must be given up first.
    steps = [(losses, editor.ModificationModeRemove), (gains, editor.ModificationModeAdd)]
    if gains or losses:
        _edit(editor, result, steps[::-1] if task.snapshot.masking.inside else steps)
    return vanished


def _change(segment: str, voxels: Any, box: Box) -> list[Change]:
    bounds = bounds_of(voxels, box)
    if bounds is None:
        return []
    return [(segment, bounds, voxels[within(bounds, box)].astype(np.uint8))]


def _edit(editor: Editor, result: Result, steps: Sequence[tuple[list[Change], Any]]) -> None:
    editor_node = editor.parameterSetNode()
    segmentation, selected = editor_node.GetSegmentationNode(), editor_node.GetSelectedSegmentID()
    editor.saveStateForUndo()
    try:
        for changes, mode in steps:
            for segment, box, voxels in changes:
                # The editor's mask spares the selected segment, not the one that is changed.
                if result.task.snapshot.masking.spares_edited:
                    editor_node.SetSelectedSegmentID(segment)
                modifier = result.grid.image(voxels, box)
                editor.modifySegmentByLabelmap(segmentation, segment, modifier, mode)
    finally:
        editor_node.SetSelectedSegmentID(selected)
