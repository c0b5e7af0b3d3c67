"""Small images with known answers."""

import numpy as np
from scipy import ndimage

import gpuseg

BRIGHT = {"intensity_range": (50, 150)}  # 100 grows at full speed, and 0 shrinks


def distance(shape, centre, spacing=(1, 1, 1)):
    axes = np.ogrid[tuple(slice(count) for count in shape)]
    return np.sqrt(sum((a * s - c) ** 2 for a, s, c in zip(axes, spacing, centre, strict=False)))


def ball(shape, centre, radius, spacing=(1, 1, 1)):
    return distance(shape, centre, spacing) <= radius


def dab(shape, centre, radius=2, label=1):
    return ball(shape, centre, radius) * np.uint8(label)


def dumbbell(neck=1.0):
    """Return two bright balls joined by a neck, the balls, and a dab in the first."""
    shape = (19, 19, 42)
    first, second = ball(shape, (9, 9, 9), 7), ball(shape, (9, 9, 32), 7)
    tube = np.zeros(shape, bool)
    tube[..., 9:33] = ball((19, 19), (9, 9), neck)[..., np.newaxis]
    return (first | second | tube) * np.int16(100), first, second, dab(shape, (9, 9, 9))


def clouds(shape, seed, sigma=1.5):
    """Return smooth noise with a mean of 100 and a deviation of 30."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return (100 + 30 * (noise - noise.mean()) / noise.std()).astype(np.float32)


def started(image, seeds, backend, **settings):
    solver = gpuseg.LevelSet(image, backend=backend, **settings)
    solver.set_seeds(seeds)
    return solver


def dice(first, second):
    return 2 * np.sum((first != 0) & (first == second)) / (np.sum(first != 0) + np.sum(second != 0))
