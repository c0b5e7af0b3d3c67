"""Even out ragged borders by a vote among each voxel's neighbours."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

ROUNDS = 2  # each reaches one voxel further
THICK = 1.5  # along an axis with more than this times the finest spacing, neighbours do not vote

# Takes voxels as (axis, voxel) and their old and new ranks, and says which may change.
Consent = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def reach(spacing: Sequence[float], finest: float, shape: Sequence[int]) -> np.ndarray:
    """Return, for each axis, 1 if neighbours along it vote and 0 if not."""
    return np.array(
        [n > 1 and s <= THICK * finest for s, n in zip(spacing, shape, strict=True)], int
    )


def voted(ranks: np.ndarray, axes: np.ndarray, consent: Consent) -> np.ndarray:
    """Give each voxel at a border the rank of most of the 3 × 3 × 3 around it, if there is one.

    Faces repeat. Rank 0 neither spreads nor gives way.
    """
    padded = np.pad(ranks, np.transpose([axes, axes]), mode="edge")
    flat, strides = padded.ravel(), np.array([padded[0].size, padded.shape[2], 1])
    offsets = np.array(list(itertools.product(*(range(-n, n + 1) for n in axes)))) @ strides
    inner = tuple(slice(n, size - n) for n, size in zip(axes, padded.shape, strict=True))
    border, inside = np.zeros(flat.size, bool), np.zeros(padded.shape, bool)
    for stride in strides[axes > 0]:
        differs = flat[stride:] != flat[:-stride]
        border[stride:] |= differs
        border[:-stride] |= differs
    inside[inner] = True
    voxels = np.flatnonzero(border & inside.ravel())

    own, support = flat[voxels], np.zeros(voxels.size, np.uint8)
    corners = voxels + offsets[0]
    for offset in offsets - offsets[0]:
        support += flat[offset:].take(corners) == own
    half = len(offsets) // 2
    voxels = voxels[(support <= half) & (own > 0)]
    # A rank that more than half have is also their median.
    around = flat[voxels[:, np.newaxis] + offsets]
    median = np.partition(around.astype(np.uint16), half, axis=1)[:, half]
    won = (np.count_nonzero(around == median[:, np.newaxis], axis=1) > half) & (median > 0)
    voxels, winners = voxels[won], median[won]
    places = np.array(np.unravel_index(voxels, padded.shape)) - axes[:, np.newaxis]
    allowed = consent(places, flat[voxels], winners)
    flat[voxels[allowed]] = winners[allowed]
    return padded[inner]
