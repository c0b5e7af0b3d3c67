"""Small images with a known answer, for the seeded methods."""

import numpy as np

from gpuseg.paths import Links


def ball(shape=(20, 30, 34), radius=7.0, noise=6.0, seed=0):
    """Return a bright noisy ball, strokes (1 inside, 2 around it) and the ball itself."""
    centre = np.array(shape) // 2
    truth = sum((axis - c) ** 2 for axis, c in zip(np.indices(shape), centre, strict=True))
    truth = truth <= radius**2
    image = np.where(truth, 160.0, 80.0) + np.random.default_rng(seed).normal(0, noise, shape)
    seeds = np.zeros(shape, np.uint8)
    plane, (j, i) = seeds if len(shape) == 2 else seeds[centre[0]], centre[-2:]
    plane[[1, -2], 1:-1] = plane[1:-1, [1, -2]] = 2
    plane[j, i - 3 : i + 4] = plane[j - 3 : j + 4, i] = 1
    return image.astype(np.float32), seeds, truth


def dice(first, second):
    first, second = first != 0, second != 0
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def explicit_links(costs):
    """Return links from their costs: (3, k, j, i), each to the next voxel along the axis."""
    return Links.one_above((np.maximum(costs, 1) - 1).astype(np.uint16))


def differences(image):
    """Return ‖g(p) − g(q)‖ to the next voxel along each axis. Channels come first."""
    image = np.asarray(image, float).reshape(-1, *image.shape[-3:])
    steps = [np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in (1, 2, 3)]
    return np.linalg.norm(steps, axis=1)
