"""Where the contest of object against background is held, and where its paths start."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from .. import boxes
from ..boxes import Box
from ..volume import Volume
from .paint import Paint
from .tiles import lengths

CORE_DEPTH = 0.5  # of a shape's greatest depth
CORE_SAMPLES = 200_000


def first_box(volume: Volume, paint: Paint) -> Box:
    """Return the strokes' bounds with a margin, which is wide along axes that they do not span."""
    bounds = boxes.around(paint.array)
    assert bounds is not None
    sides = np.array(lengths(bounds)) * volume.spacing
    margin = np.maximum(0.2 * sides, (1.4 * sides.max() - sides) / 2) / volume.spacing
    return _or_whole(boxes.grown(bounds, np.maximum(margin, 12).astype(int), volume.shape), volume)


def box_around(box: Box, reached: Box | None, volume: Volume) -> Box:
    """Return `box`, or a much larger one if the surface has come near a face."""
    if reached is None or boxes.union(boxes.grown(reached, 1, volume.shape), box) == box:
        return box
    larger = boxes.union(boxes.grown(reached, np.array(lengths(reached)) // 2, volume.shape), box)
    assert larger is not None
    return _or_whole(larger, volume)


def sources(paint: Paint, volume: Volume, box: Box) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield flat voxels of the box, and their labels. A shape's rim is open to the contest."""
    strokes = paint.array[box]
    plane = strokes[0].size
    for slab in boxes.slabs(strokes.shape, 1 << 20):
        painted = strokes[slab] != 0
        if paint.shapes:
            part = boxes.between(
                (box[0].start + slab.start, box[1].start, box[2].start),
                (box[0].start + slab.stop, box[1].stop, box[2].stop),
            )
            painted &= paint.ground.in_box(paint.ground.pinned, part)
        yield np.flatnonzero(painted) + slab.start * plane, strokes[slab][painted]
    for label in paint.shapes:
        core = _core(strokes == label, volume)
        yield core, np.full(len(core), label)


def _core(shape: np.ndarray, volume: Volume) -> np.ndarray:
    """Return flat voxels that lie deep inside each piece of a shape, on a grid if it is large."""
    bounds = boxes.around(shape)
    assert bounds is not None
    stride = int(np.ceil((shape[bounds].size / CORE_SAMPLES) ** (1 / 3)))
    stride = stride if shape[bounds][::stride, ::stride, ::stride].any() else 1
    rim = np.array([int(count > 1) for count in shape.shape])
    sample = np.pad(shape[bounds][::stride, ::stride, ::stride], np.transpose([rim, rim]))
    depth = ndimage.distance_transform_edt(sample, sampling=volume.spacing)
    pieces, count = ndimage.label(sample)
    deepest = np.zeros(count + 1)
    np.maximum.at(deepest, pieces.ravel(), depth.ravel())
    places = (np.argwhere(depth > CORE_DEPTH * deepest[pieces]) - rim) * stride
    places += [side.start for side in bounds]
    return np.asarray(np.ravel_multi_index(tuple(places.T), shape.shape))


def _or_whole(box: Box, volume: Volume) -> Box:
    """Take the whole image if that costs little more, since growing means starting again."""
    return boxes.whole(volume.shape) if 2 * np.prod(lengths(box)) > np.prod(volume.shape) else box
