"""The law of motion in force: a speed, its features, and the weight of curvature."""

from collections.abc import Iterator

import numpy as np

from .. import boxes
from ..backends import Backend
from ..boxes import Box
from ..volume import Volume
from .model import LevelSetModel
from .options import CONTEST, MAHALANOBIS, RANGE, LevelSetOptions
from .paint import Paint
from .scheme import WALL, Motion
from .speeds import Reorder, channel_features, mahalanobis_speed, range_speed
from .tiles import layers, lengths


def speed_name(options: LevelSetOptions, volume: Volume, has_background: bool) -> str:
    """Resolve "auto"."""
    if options.speed != "auto":
        return options.speed
    if options.intensity_range is not None:
        return RANGE
    if has_background:
        return CONTEST
    return MAHALANOBIS if len(volume.channels) > 1 else RANGE


class Law:
    """Turns the options into what the kernels take. It lasts as long as the model and the mask."""

    def __init__(
        self,
        volume: Volume,
        mask: np.ndarray | None,
        model: LevelSetModel,
        paint: Paint,
        backend: Backend,
    ) -> None:
        self.volume, self.mask, self.model, self.paint = volume, mask, model, paint
        self.backend = backend
        self.name = ""
        # Each is replaced when what it stands for changes, so that a front can tell.
        self.edition, self.features_edition = object(), object()
        self._chosen: object = None

    def choose(self, name: str, options: LevelSetOptions) -> None:
        """Follow the options and the moving labels."""
        ranks = {label: self.paint.ranks[label] for label in self.paint.moving}
        if self._chosen == (name, options, ranks):
            return
        self._chosen, self.edition = (name, options, ranks), object()
        if name != self.name:
            self.features_edition = object()
        self.name, self.options = name, options
        self.motion = Motion.of(self.volume, options.smoothness)
        make = mahalanobis_speed if name == MAHALANOBIS else range_speed
        self.speed = make(self.model, options, ranks, len(self.paint.ranks))

    def prepare(self) -> Iterator[None]:
        """Do what takes long, a little at a time."""
        yield from ()

    def features(self, box: Box, order: Reorder) -> Iterator[np.ndarray]:
        """Yield the features of a box of voxels, each put in some order."""
        features = channel_features(self.volume, self.speed.features, box, order)
        first = next(features)
        yield (
            first if self.mask is None else np.where(order(self.mask[box]), first, np.float32(WALL))
        )
        yield from features

    def speed_map(self, label: int, box: Box) -> np.ndarray:
        """Return a moving label's speed. It is -1 on the strokes of others."""
        speeds = np.empty(lengths(box), np.float32)
        for layer in layers(box, 1 << 16):
            strokes = self.paint.array[layer]
            part = self.speed.of(
                self.paint.ranks[label], np.array(list(self.features(layer, np.asarray)))
            )
            part[(strokes != 0) & (strokes != label)] = -1
            speeds[layer[0].start - box[0].start : layer[0].stop - box[0].start] = part
        return speeds
