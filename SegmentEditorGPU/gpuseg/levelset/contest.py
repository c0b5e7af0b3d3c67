"""Object against background: which label each voxel favours, and how clearly.

A label's score is ``log P(label | appearance) - NEARNESS · log(geodesic distance to its strokes)``.
Appearance alone leaks into look-alike tissue, and distance alone cuts corners.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .. import boxes
from ..appearance import Appearance, learned_links
from ..backends import Backend
from ..boxes import Box
from ..jobs import Job, part_of
from ..paths import UNREACHED, Links, Rule, open_paths
from ..strokes import by_priority, ranks_of
from ..volume import Volume
from .paint import Paint
from .speeds import Reorder
from .tiles import lengths, overlap, within

NEARNESS = 10.0
FULL_SPEED = 4.0  # the lead in score that gives a speed of 1
LEAST_POSTERIOR = 0.1
POINTS = 256 / FULL_SPEED  # scores are kept as whole numbers of these
NO_SCORE = -32000
# More labels than this share propagations. Between two of one team, the nearer simply wins.
MOST_TEAMS = 4
CORE_DEPTH = 1 / 3  # of a shape's greatest depth
CORE_SAMPLES = 200_000


@dataclass(frozen=True)
class Verdict:
    """The outcome in a box. Nothing is favoured outside it."""

    box: Box
    labels: tuple[int, ...]
    favoured: np.ndarray  # a place in `labels`, counted from 1; 0 where no stroke reaches
    strength: np.ndarray  # uint8: the speed, in 256ths

    def features(self, ranks: Mapping[int, int], box: Box, order: Reorder) -> np.ndarray:
        """Return the favoured label's rank plus half the speed, in some order."""
        favoured = np.zeros(lengths(box), self.favoured.dtype)
        strength = np.full(lengths(box), 255, np.uint8)
        if (common := overlap(box, self.box)) is not None:
            source, target = within(common, self.box), within(common, box)
            favoured[target], strength[target] = self.favoured[source], self.strength[source]
        table = np.array([0, *(ranks.get(label, 0) for label in self.labels)], np.float32)
        return np.asarray(table.take(order(favoured)) + order(strength) * np.float32(1 / 512))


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


def judge(
    volume: Volume,
    mask: np.ndarray | None,
    model: Appearance,
    paint: Paint,
    background: int | None,
    backend: Backend,
    box: Box,
) -> Job[Verdict]:
    """Hold the contest in a box."""
    labels = by_priority(paint.counts, background)
    crop = Volume(volume.channels[:, *box], volume.spacing, 3)
    allowed = None if mask is None else np.ascontiguousarray(mask[box])
    links: Links = yield from part_of(learned_links(model, crop, backend, background), 0, 0.1)
    posterior = model.posterior(background).T[[model.labels.index(n) for n in (labels[0], *labels)]]
    looks = (POINTS * np.log(posterior + LEAST_POSTERIOR)).astype(np.float32)
    sources = []
    for voxels, values in _sources(paint, volume, box):
        sources.append((voxels.astype(np.int32), ranks_of(values, labels)))
        yield 0.1
    voxels, places = (np.concatenate(parts) for parts in zip(*sources, strict=True))

    favoured = np.zeros(crop.shape, np.uint8 if len(labels) < 256 else np.uint16)
    best, lead = np.full(crop.shape, NO_SCORE, np.int16), np.full(crop.shape, 255, np.uint8)

    def enter(slab: slice) -> None:
        costs = paths.costs((slab, *boxes.whole(crop.shape)[1:]))
        place = paths.ranks[slab] if len(team) > 1 else team[0]
        look = (
            looks[place, links.codes[slab]]
            if len(team) > 1
            else looks[place].take(links.codes[slab])
        )
        score = look - np.float32(POINTS * NEARNESS) * np.log(
            costs + np.float32(1), dtype=np.float32
        )
        points = np.where(costs < UNREACHED, score, NO_SCORE).astype(np.int16)
        gap = points - best[slab]
        wins, gap = gap > 0, np.minimum(np.abs(gap), 255).astype(np.uint8)
        lead[slab] = np.where(wins, gap, np.minimum(gap, lead[slab]))
        np.copyto(favoured[slab], place, where=wins)
        np.maximum(best[slab], points, out=best[slab])

    teams = _teams(len(labels))
    for number, team in enumerate(teams):
        start, share = 0.1 + 0.9 * number / len(teams), 0.9 / len(teams)
        paths = open_paths(backend, links, Rule.SUM, len(labels), allowed)
        playing = np.isin(places, team)
        paths.plant(voxels[playing], places[playing])
        yield from part_of(paths.work(), start, start + share)
        if len(team) > 1:
            paths.collect()
        for _ in backend.rounds(enter, boxes.slabs(crop.shape, 1 << 16), 4):
            yield start + share
        paths = None  # two propagations together would not fit in 16 bytes a voxel
    return Verdict(box, labels, favoured, lead)


def _teams(count: int) -> list[list[int]]:
    """Share the labels among propagations. The first, the background, has one to itself."""
    others = min(count, MOST_TEAMS) - 1
    return [[1], *(list(range(2 + team, count + 1, others)) for team in range(others))]


def _sources(paint: Paint, volume: Volume, box: Box) -> Iterator[tuple[np.ndarray, np.ndarray]]:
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
