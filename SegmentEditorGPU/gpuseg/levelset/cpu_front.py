"""The front on the CPU."""

import numpy as np

from ..backends import Backend
from ..boxes import Box
from ..pages import paged_zeros
from . import cpu_kernels
from .front import MOST_STEPS, Front, Report
from .scheme import Motion, Speed
from .tiles import VOXELS, Tiling

LEAST_SHARE = 192  # tiles that are worth handing to another thread
BATCH_UPDATES = 12_000  # a few milliseconds


class CpuFront(Front):
    """Threads share each step's tiles. The result does not depend on their number."""

    def __init__(self, tiling: Tiling, backend: Backend) -> None:
        self._tiling, self._backend = tiling, backend
        self._words = paged_zeros((tiling.size, VOXELS), np.int32)
        self._extremes = np.zeros((tiling.size, 2), np.int32)
        # Tile -1 stands for all beyond the image, so that kernels need no branch.
        self._awake_until = np.zeros(tiling.size + 1, np.int32)
        room = 64 * (tiling.size // 64 + 2)
        self._woken, self._flipped = paged_zeros(room, np.uint8), paged_zeros(room, np.uint8)
        self._listed, self._reported = np.empty(room, np.int32), np.empty(room, np.int32)
        self._outcomes = np.empty(tiling.size, np.uint8)
        self._pending = np.empty((0, VOXELS), np.int32)
        self._clock = 0
        self.clear_features(0)

    def read(self, tiles: np.ndarray) -> np.ndarray:
        return self._words[tiles]

    def write(self, tiles: np.ndarray, words: np.ndarray) -> None:
        self._words[tiles] = words

    def clear_features(self, count: int) -> None:
        self._features = paged_zeros((count, *self._words.shape), np.float32)

    def write_features(self, index: int, tiles: np.ndarray, values: np.ndarray) -> None:
        self._features[index, tiles] = values

    def wake(self, tiles: np.ndarray, patience: int) -> None:
        self._extremes.fill(0)
        self._awake_until[tiles] = self._clock + patience
        self._woken[tiles] = self._woken[self._listed[: self.active]] = 1
        self.active = cpu_kernels.take_marked(self._woken, 0, self._tiling.size, self._listed)

    def batch(self) -> int:
        return min(max(BATCH_UPDATES // max(self.active, 1), 1), MOST_STEPS)

    def advance(self, steps: int, speed: Speed, motion: Motion, block: Box, depth: int) -> Report:
        _, height, width = self._tiling.counts
        span = (block[0].start * height * width, block[0].stop * height * width)
        law = (speed.kind, speed.table, tuple(motion.numbers))
        taken = updates = 0
        while taken < steps and self.active:
            taken, updates = taken + 1, updates + self.active
            self._step(law, motion.patience)
            self.active = cpu_kernels.take_marked(self._woken, *span, self._listed)
        count = cpu_kernels.take_marked(self._flipped, *span, self._reported)
        tiles, planes = self._reported[:count].copy(), np.empty((count, depth), np.uint64)
        cpu_kernels.pack_ranks(self._words, tiles, planes.view(np.uint16))
        return Report(taken, updates, tiles, planes)

    def _step(self, law: tuple[object, ...], patience: int) -> None:
        count = self.active
        if len(self._pending) < count:
            self._pending = paged_zeros((2 * count, VOXELS), np.int32)
        lists = (self._listed[:count], self._pending[:count], self._outcomes[:count])
        state = (self._extremes, self._awake_until, self._clock, self._woken)
        inputs = (self._words, self._features, law, self._tiling.shape, *state)
        shares = min(count // LEAST_SHARE, 4 * self._backend.threads)
        if shares > 1 and self._backend.threads > 1:
            parts = [slice(n * count // shares, (n + 1) * count // shares) for n in range(shares)]
            self._backend.map(
                lambda part: cpu_kernels.advance(*inputs, *(array[part] for array in lists)), parts
            )
        else:
            cpu_kernels.advance(*inputs, *lists)
        self._clock += 1
        deadline = self._clock + patience
        cpu_kernels.commit(
            self._words, self._tiling.counts, self._awake_until, deadline, self._flipped, *lists
        )
