"""Small images with a known answer, and measures that do not use the code under test."""

import numpy as np
from scipy import ndimage

UNEQUAL = (2.0, 1.0, 0.8)
TOUCHING = np.ones((3, 3, 3))


def distance_from(shape, centre, spacing=(1, 1, 1)):
    """Return each voxel's distance in mm from a point given in voxels."""
    axes = zip(np.indices(shape, sparse=True), centre, spacing, strict=False)
    return np.sqrt(sum(((axis - at) * step) ** 2 for axis, at, step in axes))


def ball(shape, centre, radius, spacing=(1, 1, 1)):
    return distance_from(shape, centre, spacing) <= radius


def tube(shape, lines, radius):
    """Return the voxels near some straight lines, each a pair of points."""
    axis = np.zeros(shape, bool)
    for start, end in lines:
        axis[tuple(np.rint(np.linspace(start, end, 200)).astype(int).T)] = True
    return ndimage.distance_transform_edt(~axis) <= radius


def noisy(clean, sigma=8, seed=0):
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def displaced_ball(shape=(28, 32, 36), radius=9, shift=(1, 2, -1), spacing=(1, 1, 1)):
    """Return an image of a ball, a rough segment beside it, and the ball."""
    centre = np.array(shape) // 2
    truth = ball(shape, centre, radius, spacing)
    rough = ball(shape, centre + shift, radius, spacing).astype(np.uint8)
    return noisy(100 * truth), rough, truth


def blobs(shape, seed, smooth=2.0, share=0.35):
    """Return a random mask with limbs, necks, holes and specks."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), smooth)
    return field > np.quantile(field, 1 - share)


def gap_between(first, second, spacing):
    """Return the least distance in mm between the voxels of two masks."""
    return ndimage.distance_transform_edt(~first, sampling=spacing)[second].min()


def pieces(mask):
    return ndimage.label(mask, TOUCHING)[1]


def cavities(mask):
    return ndimage.label(~np.pad(mask, 1))[1] - 1
