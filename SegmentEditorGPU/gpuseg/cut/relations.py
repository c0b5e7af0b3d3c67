"""How objects constrain each other. Each relation finds the pairs of voxels that break it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import boxes
from ..boxes import Box
from .distance import Ruler, dilated
from .options import GvfCutOptions
from .prior import Prior
from .segments import common, indices_in, places_of, reboxed, start_of
from .sweeps import Sweeps
from .tasks import Task, by_slabs, part, where

Pairs = tuple[np.ndarray, np.ndarray]


@dataclass(eq=False)
class Relation(ABC):
    """A voxel of the `first` object demands that some voxels be in the `second`, or not in it."""

    first: int  # the places of the objects among the layers
    second: int
    inside: bool  # whether they are demanded to be in it
    first_box: Box
    second_box: Box
    complaint: str  # for the user, if the relation cannot hold

    @abstractmethod
    def broken(self, sweeps: Sweeps, first: np.ndarray, second: np.ndarray) -> Task[Pairs]:
        """Return pairs of flat indices, into each object's box, whose demand is not met.

        Every voxel of such a pair is named at least once. −1 lies outside the second box.
        """


@dataclass(eq=False)
class LeastGap(Relation):
    """Each voxel demands all within the gap: nested objects, or objects apart."""

    ruler: Ruler
    region: Box  # where the two can meet

    def broken(self, sweeps: Sweeps, first: np.ndarray, second: np.ndarray) -> Task[Pairs]:
        asking = reboxed(first, self.first_box, self.region)
        other = reboxed(second, self.second_box, self.region)
        refusing = yield from part(by_slabs(lambda v: v != self.inside, bool, other), 0, 0.1)
        near = yield from part(dilated(sweeps, asking, self.ruler), 0.1, 0.5)
        found = yield from part(where(np.logical_and, near, refusing), 0.5, 0.5)
        tails = heads = places_of(self.region, found)
        if found.size and any(self.ruler.reach):
            tails = yield from part(self._nearest(heads, asking), 0.5, 0.6)
            near = yield from part(dilated(sweeps, refusing, self.ruler), 0.6, 0.9)
            found = yield from part(where(np.logical_and, near, asking), 0.9, 0.9)
            more = places_of(self.region, found)
            partners = yield from part(self._nearest(more, refusing), 0.9, 1)
            tails, heads = np.concatenate([tails, more]), np.concatenate([heads, partners])
        return indices_in(self.first_box, tails), indices_in(self.second_box, heads)

    def _nearest(self, places: np.ndarray, wanted: np.ndarray) -> Task[np.ndarray]:
        """Return the nearest wanted voxel to each place. There is one within the gap."""
        ball, last = self.ruler.ball(wanted.shape), np.subtract(wanted.shape, 1)
        local = places - start_of(self.region)
        for start in range(0, len(local), 1 << 14):
            pending, tried = np.arange(start, min(start + (1 << 14), len(local))), 0
            while pending.size:
                offsets = ball[tried : tried + (1 << 16) // pending.size]
                # Clipping to the region only brings a voxel nearer.
                reached = np.clip(local[pending, np.newaxis] + offsets, 0, last)
                hits = wanted[reached[..., 0], reached[..., 1], reached[..., 2]]
                met = hits.any(axis=1)
                local[pending[met]] = reached[met, hits[met].argmax(axis=1)]
                pending, tried = pending[~met], tried + len(offsets)
                yield start / len(local)
        return local + start_of(self.region)


@dataclass(eq=False)
class GreatestGap(Relation):
    """Each voxel of an outer object demands one of the inner: the gap's length down the flow."""

    anchors: np.ndarray  # on the outer object's box: 1 + a flat index, or 0 if none is in reach

    def broken(self, sweeps: Sweeps, first: np.ndarray, second: np.ndarray) -> Task[Pairs]:
        def unmet(outer: np.ndarray, anchors: np.ndarray) -> np.ndarray:
            return outer & ((anchors == 0) | ~second.ravel()[anchors - 1])

        voxels = yield from where(unmet, first, self.anchors)
        return voxels, self.anchors.flat[voxels] - 1


def relations_of(
    sweeps: Sweeps, priors: dict[int, Prior], options: GvfCutOptions, shape: Sequence[int]
) -> Task[list[Relation]]:
    """Return the relations among the objects, of which the inner ones come first."""
    relations: list[Relation] = []
    around = {label: options.around(label) for label in priors}
    for (a, (label, prior)), (b, (other, rival)) in itertools.combinations(
        enumerate(priors.items()), 2
    ):
        nested, gap = other in around[label], options.least_gap(label, other)
        direct = around[label][:1] == ([other] if nested else around[other][:1])
        both = f"Segments {label} and {other}"
        # With one gap for all, the other pairs follow from the direct ones.
        if direct or options.min_gaps:
            ruler = Ruler(prior.ruler.spacing, gap)
            meeting = prior.box if nested else common(_grown(prior.box, ruler, shape), rival.box)
            if meeting is not None:
                how = f"nested with a gap of {gap:g} mm" if nested else f"{gap:g} mm apart"
                complaint = f"{both} cannot be kept {how}. Lower the least gap"
                region = _grown(meeting, ruler, shape)
                relations.append(
                    LeastGap(a, b, nested, prior.box, rival.box, complaint, ruler, region)
                )
                yield 0
        greatest = options.greatest_gap(label, other) if direct and nested else None
        if greatest is not None:
            anchors = yield from _anchors(sweeps, prior, greatest)
            complaint = f"{both} cannot be kept within {greatest:g} mm. Raise the greatest gap"
            anchors = reboxed(anchors, prior.box, rival.box)
            relations.append(GreatestGap(b, a, True, rival.box, prior.box, complaint, anchors))
    return relations


def _grown(box: Box, ruler: Ruler, shape: Sequence[int]) -> Box:
    return boxes.grown(box, ruler.reach, shape)


def _anchors(sweeps: Sweeps, inner: Prior, gap: float) -> Task[np.ndarray]:
    ruler, anchors = inner.ruler, sweeps.empty(inner.squared.shape, np.int32)
    fields = sweeps.put(inner.squared), sweeps.put(inner.toward)
    limits = ruler.far, ruler.squared(gap)
    yield from sweeps.run("anchor", anchors, *fields, *ruler.weights, *limits, effort=100)
    return sweeps.get(anchors)
