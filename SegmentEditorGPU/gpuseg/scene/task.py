"""What a solver is given for one snapshot: the working box, strokes, image and editable area."""

import dataclasses
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import boxes
from ..boxes import Box
from ..errors import InputError
from .area import both, box_around, box_following, fixed_area, limit_of, segment_area
from .grid import bounds_of, extent_of, overlap, padded, reframed, within
from .settings import Learned
from .snapshot import Snapshot


@dataclass(frozen=True, eq=False)
class Task:
    """Arrays over the working box. They are never written to, so threads may share them."""

    snapshot: Snapshot
    learned: Learned  # without a model, if one has to be learned
    painted: frozenset[int]  # the labels in `seeds`
    limit: Box
    box: Box
    bounds: Box  # of the strokes
    seeds: np.ndarray
    image: np.ndarray  # (k, j, i, channel); the same array for as long as its values are
    fixed: np.ndarray | None  # the part of `area` that does not depend on segments
    area: np.ndarray | None  # where voxels may change; the same array for as long as that holds

    @property
    def objects(self) -> dict[str, int]:
        """The label of each segment that the result is for."""
        return {segment: self.learned.labels[segment] for segment in self.snapshot.cast.objects}

    @property
    def background(self) -> int | None:
        """The label of the background segment, if it has strokes."""
        label = self.learned.labels.get(self.snapshot.cast.background or "")
        return label if label in self.painted else None


def plan(
    snapshot: Snapshot,
    learned: Learned | None,
    earlier: Task | None,
    *,
    crops: bool,
    serves: Callable[[frozenset[int], int], bool],
) -> Task:
    """Return the task for a snapshot. What has not changed is taken from the `earlier` one.

    `learned` is kept if it fits the image and `serves` the painted labels and their checksum.
    """
    if earlier and _same_place(snapshot, earlier.snapshot):
        limit = earlier.limit
    else:
        limit = limit_of(snapshot)
    if learned and not _fits(learned, snapshot, limit, earlier):
        learned = None
    labels = dict(learned.labels) if learned else {}
    for segment in snapshot.table:
        if segment not in labels:
            labels[segment] = max(labels.values(), default=0) + 1
    strokes, bounds = _strokes(snapshot, labels, limit)
    painted, checksum = _summary(strokes, bounds)
    if learned and not serves(painted, checksum):
        return plan(snapshot, None, earlier, crops=crops, serves=serves)

    spacing = snapshot.grid.spacing
    first = learned.box if learned else overlap(box_around(bounds, spacing), limit) or limit
    box = box_following(first, bounds, spacing, limit)
    if not crops:
        box = limit
    elif len(painted) == 1:  # nothing around the strokes says where the structure ends
        box = _box_of_area(snapshot, bounds, limit)
    image = _image(snapshot, box, earlier)
    fixed, area = _areas(snapshot, box, image, earlier)
    model = learned.model if learned else None
    learned = Learned(labels, first, limit, snapshot.fingerprint, checksum, model)
    seeds = reframed(strokes, bounds, box)
    return Task(snapshot, learned, painted, limit, box, bounds, seeds, image, fixed, area)


def with_model(task: Task, model: dict | None) -> Task:
    """Return the task with what its solver has learned."""
    return dataclasses.replace(task, learned=dataclasses.replace(task.learned, model=model))


def _same_place(first: Snapshot, second: Snapshot) -> bool:
    keys = [(s.extent, s.image_key, s.input_key("roi")) for s in (first, second)]
    return keys[0] == keys[1]


def _fits(learned: Learned, snapshot: Snapshot, limit: Box, earlier: Task | None) -> bool:
    """Return whether something learned belongs to this image."""
    now, then = snapshot.fingerprint, learned.fingerprint
    if learned.limit != limit or len(now) != len(then) or not np.allclose(now, then, 0, 0.01):
        return False
    return earlier is None or _image(snapshot, earlier.box, earlier) is earlier.image


def _strokes(snapshot: Snapshot, labels: dict[str, int], limit: Box) -> tuple[np.ndarray, Box]:
    """Return the strokes within `limit`, over their bounds."""
    seeds, segments = snapshot.cast.seeds, snapshot.segments
    if reach := segments.reach(seeds, limit):
        strokes = segments.merged({segment: labels[segment] for segment in seeds}, reach)
        if bounds := bounds_of(strokes, reach):
            return strokes[within(bounds, reach)], bounds
    if snapshot.inputs["roi"]:
        raise InputError("No visible segment has strokes inside the ROI. Paint there, or move it.")
    raise InputError(
        f"No visible segment has strokes on the volume '{snapshot.images[0].name}'. "
        "Paint inside each structure, and around it."
    )


def _box_of_area(snapshot: Snapshot, bounds: Box, limit: Box) -> Box:
    """Return a box around the strokes and the editable area."""
    area = both(
        segment_area(snapshot, limit), *(m.view(limit) != 0 for m in snapshot.inputs["mask"])
    )
    if area is None:
        return limit
    around = boxes.union(bounds, bounds_of(area, limit)) or bounds
    return overlap(padded(around, 1), limit) or limit


def _image(snapshot: Snapshot, box: Box, earlier: Task | None) -> np.ndarray:
    if earlier and earlier.box == box and earlier.snapshot.image_key == snapshot.image_key:
        return earlier.image
    for channel in snapshot.images[1:]:
        if channel.reach(box) is None:
            raise InputError(
                f"The volume '{channel.name}' lies away from the strokes. "
                "Register it to the source volume, or leave it out."
            )
    parts = [source.crop(box, smooth=True) for source in snapshot.images]
    alike = len({part.dtype for part in parts}) == 1
    kind = parts[0].dtype if alike else np.dtype(np.float32)
    image = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1, dtype=kind)
    if earlier and earlier.box == box and earlier.snapshot.grid == snapshot.grid:
        before = earlier.image
        if before.dtype == kind and np.array_equal(before.view(np.uint8), image.view(np.uint8)):
            return before
    return image


def _areas(
    snapshot: Snapshot, box: Box, image: np.ndarray, earlier: Task | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    def key(of: Snapshot) -> tuple:
        return of.image_key, of.input_key("roi"), of.input_key("mask"), of.masking.intensity

    if earlier and earlier.image is image and key(earlier.snapshot) == key(snapshot):
        fixed = earlier.fixed
    else:
        fixed = fixed_area(snapshot, box, image[..., 0])
    area = both(fixed, segment_area(snapshot, box))
    if area is None or area.all():
        return fixed, None
    if not area.any():
        raise InputError(
            "The masking leaves no voxel to edit around the strokes. "
            "Change the editable area, the intensity range or the ROI."
        )
    before = earlier.area if earlier and earlier.box == box else None
    return fixed, before if before is not None and np.array_equal(before, area) else area


def _summary(strokes: np.ndarray, bounds: Box) -> tuple[frozenset[int], int]:
    """Return the painted labels, and a checksum that tells these strokes from others."""
    painted = strokes != 0
    values = strokes[painted].astype(np.uint16)
    checksum = zlib.crc32(np.packbits(painted).data, zlib.crc32(str(extent_of(bounds)).encode()))
    labels = np.flatnonzero(np.bincount(values))
    return frozenset(labels.tolist()), zlib.crc32(values.data, checksum)
