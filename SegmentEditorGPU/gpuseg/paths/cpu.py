"""Propagation on the CPU: the padded state, its queues, and slabs for the threads."""

import itertools
from collections.abc import Iterator

import numpy as np

from .. import boxes
from ..backends import Backend
from ..boxes import Box
from . import cpu_kernels as kernels
from .base import UNREACHED, Paths, Planting, Rule
from .cpu_kernels import CHUNK, COUNT, CURSOR, OFFERS, SPARE_CHUNKS, TAKEN, USED
from .links import Links

BUDGET = 100_000  # queue entries in one call of a kernel: a few milliseconds
SLAB_VOXELS = 1 << 20
SLAB_DEPTH = 24  # thinner slabs redo too much of each other's work
NEVER = 1 << 62


class _Queue:
    """Buckets of pending voxels, for the words from `start` to `stop`."""

    def __init__(self, layout: tuple[int, int, int, int], start: int, stop: int) -> None:
        self.own = (start, stop)
        self.fields = np.zeros(kernels.FIELDS, np.int64)
        self.fields[kernels.COST_SHIFT :] = layout[1:]
        self.fields[USED] = CHUNK  # 0 ends a chain
        self.tails = np.zeros(layout[0] + 1, np.int32)  # the last holds voxels to be freed
        self.pool = np.empty(2 * SPARE_CHUNKS * CHUNK, np.int32)
        self.batch = np.zeros(kernels.BATCH + 2 * CHUNK, np.int64)
        self.offers = np.empty((2, OFFERS + 1), np.int64)

    def ready(self, pushes: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Make room for a kernel's work, and return the arrays that it takes."""
        used = self.fields[USED]
        needed = used + (SPARE_CHUNKS + min(pushes, self.tails.size)) * CHUNK + 2 * pushes
        if needed > self.pool.size:
            self.pool, filled = np.empty(2 * needed, np.int32), self.pool[:used]
            self.pool[:used] = filled
        return self.fields, self.tails, self.pool


class QueuePaths(Paths):
    """Dijkstra's order. A first run of sums is split into slabs, which threads share."""

    def __init__(
        self,
        backend: Backend,
        links: Links,
        rule: Rule,
        labels: int,
        mask: np.ndarray | None,
        regions: np.ndarray | None = None,
    ) -> None:
        super().__init__(backend, links, rule, labels, mask, regions)
        depth, height, width = self.ranks.shape
        self._grid = np.zeros((depth + 2, height + 1, width + 1), np.int64)
        self._words = self._grid.ravel()
        self._strides = ((height + 1) * (width + 1), width + 1, 1)
        self._changed = np.zeros((self._words.size >> kernels.RUN_BITS) + 1, np.uint8)
        self._tables = links.tables.ravel()
        self._extra = np.empty(0, np.uint16)
        self._confine = 0 if regions is None else kernels.RANK
        self._layout = _layout(links, rule, labels)
        self._queue = _Queue(self._layout, 0, self._words.size)

    def collect(self) -> Box | None:
        touched = self._changed.view(bool)
        if not touched.any():
            return None
        runs = np.array([touched.argmax(), touched.size - touched[::-1].argmax()])
        first, last = ((runs << kernels.RUN_BITS) // self._strides[0]).tolist()
        first, last = max(first - 1, 0), min(last, len(self.ranks))
        depth = max(1, 2 * SLAB_VOXELS // self._strides[0])
        found = self.backend.map(
            lambda k: kernels.collect(
                self._words, self._changed, self.ranks, k, min(k + depth, last)
            ),
            range(first, last, depth),
        )
        self._changed[:] = 0
        bounds = np.array([ends for ends in found if ends[3]])
        return boxes.between(bounds[:, :3].min(0), bounds[:, 3:].max(0)) if bounds.size else None

    def costs(self, box: Box | None = None) -> np.ndarray:
        words = self._grid[1:-1, :-1, :-1][box or ...]
        costs = np.empty(words.shape, np.int32)
        for slab in boxes.slabs(words.shape):
            costs[slab] = words[slab] >> 32
            if self.mask is not None:
                costs[slab][words[slab] & kernels.RANK == 0] = UNREACHED
        return costs

    def _settle(self, planting: Planting, fresh: bool) -> Iterator[float]:
        if fresh:
            yield from self._fill()
        _, height, width = self.ranks.shape
        rows = planting.voxels // width
        voxels = planting.voxels.astype(np.int64) + rows + rows // height * (width + 1)
        voxels += self._strides[0]
        seed = planting.costs.astype(np.int64) << 32 | planting.ranks.astype(np.int64) << 16
        keys = np.where(planting.ranks > 0, seed, kernels.EMPTY * self._allowed(planting.voxels))
        if fresh:
            voxels, keys = voxels[planting.ranks > 0], keys[planting.ranks > 0]
        queues = self._slab_queues() if fresh and self.rule is Rule.SUM else [self._queue]
        for queue in queues:
            mine = (voxels >= queue.own[0]) & (voxels < queue.own[1])
            yield from self._plant(queue, voxels[mine], keys[mine])
        yield from self._run_slabs(queues) if len(queues) > 1 else self._run(queues[0])

    def _fill(self) -> Iterator[float]:
        extra = self.links.extra
        if extra is not None:
            padded = np.zeros((*self._grid.shape, 3), np.uint16)
            self._extra = padded.ravel()

        def fill(slab: slice) -> None:
            mask = np.empty((0, 0, 0), bool) if self.mask is None else self.mask[slab]
            kernels.fill(self._grid[1:-1][slab], self.links.codes[slab], mask)
            if self.regions is not None:
                self._grid[1:-1, :-1, :-1][slab] |= self.regions[slab].astype(np.int32) << 16
            for axis in range(3 * (extra is not None)):
                padded[1:-1, :-1, :-1, axis][slab] = extra[axis, slab]  # type: ignore[index]

        for _ in self.backend.rounds(fill, boxes.slabs(self.ranks.shape, SLAB_VOXELS)):
            yield 0.0

    def _plant(self, queue: _Queue, voxels: np.ndarray, keys: np.ndarray) -> Iterator[float]:
        for start in range(0, voxels.size, BUDGET):
            part = slice(start, start + BUDGET)
            arrays = queue.ready(2 * voxels[part].size)
            kernels.plant(self._words, self._changed, *arrays, voxels[part], keys[part])
            if voxels.size > BUDGET:
                yield 0.0

    def _spread(self, queue: _Queue, horizon: int) -> None:
        kernels.spread(
            self._words,
            self._changed,
            *queue.ready(),
            self._strides,
            self._tables,
            self._extra,
            self.rule is Rule.SUM,
            self._confine,
            queue.own,
            horizon,
            queue.batch,
            queue.offers,
            BUDGET,
        )

    def _run(self, queue: _Queue) -> Iterator[float]:
        queue.fields[TAKEN] = 0
        while queue.fields[COUNT] or queue.tails[-1]:
            if queue.tails[-1]:
                kernels.free(
                    self._words, self._changed, *queue.ready(), self._strides, queue.batch, BUDGET
                )
            else:
                self._spread(queue, NEVER)
            yield min(int(queue.fields[TAKEN]) / self.ranks.size, 0.99)

    def _slab_queues(self) -> list[_Queue]:
        depth, plane = len(self.ranks), self._strides[0]
        count = min(depth // SLAB_DEPTH, self.ranks.size // SLAB_VOXELS)
        if count < 2:
            return [self._queue]
        seams = [(1 + depth * n // count) * plane for n in range(count + 1)]
        return [_Queue(self._layout, *ends) for ends in itertools.pairwise(seams)]

    def _run_slabs(self, queues: list[_Queue]) -> Iterator[float]:
        """Let each slab run up to a common cost, pass offers across the seams, and repeat.

        What crosses a seam late is put right by working again, so the window of costs is kept
        to where a slab does a few layers of voxels in it. One slab's front also fits the cache.
        """
        plane, window = self._strides[0], 1
        wanted = self.ranks.size // ROUNDS
        taken = 0
        while waiting := [queue for queue in queues if queue.fields[COUNT]]:
            horizon = min(int(queue.fields[CURSOR]) for queue in waiting) + window
            before = taken
            while due := [q for q in waiting if q.fields[COUNT] and q.fields[CURSOR] < horizon]:
                due.sort(key=lambda queue: -queue.fields[COUNT])
                for _ in self.backend.rounds(lambda q, h=horizon: self._spread(q, h), due, 4):
                    taken = sum(int(queue.fields[TAKEN]) for queue in queues)
                    yield min(taken / self.ranks.size, 0.99)

            def cross(queue: _Queue) -> None:
                start, stop = queue.own
                arrays = (self._words, *queue.ready(2 * plane), self._tables, self._extra)
                kernels.cross(*arrays, start, start + plane, plane, self._confine)
                kernels.cross(*arrays, stop - plane, stop, -plane, self._confine)

            self.backend.map(cross, queues)
            ratio = wanted / max(taken - before, 1)
            window = int(np.clip(window * np.clip(ratio, 0.5, 2) + 0.5, 1, self._layout[0] // 2))
        self.taken = taken


ROUNDS = 24


def _layout(links: Links, rule: Rule, labels: int) -> tuple[int, int, int, int]:
    """Return the number of buckets, and the shifts that find a word's bucket."""
    label_bits = (labels - 1).bit_length()
    if rule is Rule.SUM:  # costs closer than the cheapest link cannot improve on each other
        cost_shift, rank_bits = int(links.tables.min()).bit_length() - 1, 0
        return 1 << 16, 32 + cost_shift, 0, label_bits
    # A level is flooded by one rank after another, or all would flood it in turn.
    cost_bits = links.highest.bit_length()
    rank_bits = min(label_bits, 20 - cost_bits)
    return 1 << cost_bits + rank_bits, 32, rank_bits, label_bits - rank_bits
