"""From the cut objects to labels, and to what the user should know about them."""

from collections.abc import Collection, Sequence

import numpy as np

from .. import boxes
from ..boxes import Box
from .graph import Layer
from .inputs import Pins
from .prior import Prior
from .segments import indices_in, joined, moved, shape_of, start_of
from .tasks import SLAB, Task


def composed(
    layers: Sequence[Layer], objects: Sequence[np.ndarray], dtype: np.dtype
) -> Task[tuple[Box, np.ndarray]]:
    """Return a box around all objects, and its labels. Inner objects come first, and win."""
    box = joined(layer.box for layer in layers)
    labels = np.zeros(shape_of(box), dtype)
    for layer, inside in zip(layers[::-1], objects[::-1], strict=True):
        target = labels[moved(layer.box, -start_of(box))]
        for slab in boxes.slabs(inside.shape, SLAB):
            np.copyto(target[slab], layer.label, where=inside[slab])
            yield 0
    return box, labels


def notes(
    layers: Sequence[Layer],
    priors: Sequence[Prior],
    objects: Sequence[np.ndarray],
    pins: Pins,
    parted: Sequence[tuple[int, int]],
    bent: Collection[int],
) -> list[str]:
    """Say where the result is not simply the best one, or not what the user may expect."""
    said = []
    if parted:
        others = f" and {len(parted) - 1} more pair(s)" * (len(parted) > 1)
        said.append(
            "The touching segments do not split into two sides, so the cut ran in exact rounds. "
            f"Where segments {parted[0][0]} and {parted[0][1]}{others} both claimed a voxel, the "
            "nearer rough segment kept it."
        )
    for layer, prior, inside in zip(layers, priors, objects, strict=True):
        if not inside.any():
            said.append(
                f"Nothing is left of segment {layer.label}. Check the mask and the pins, lower the "
                "smoothness, or raise the prior's strength."
            )
        pinned = indices_in(layer.box, pins.places)
        pinned = pinned[pinned >= 0]
        against = pinned[inside.ravel()[pinned] != prior.rough.ravel()[pinned]]
        if (abs(prior.squared.ravel()[against]) > prior.ruler.squared(prior.distance)).any():
            said.append(
                f"Some pins lie beyond the search distance of segment {layer.label}, so its "
                "boundary cannot follow them. Raise the distance, or edit the rough segment."
            )
        elif layer.label in bent:
            said.append(f"Pins or the mask override the shape prior of segment {layer.label}.")
    return said
