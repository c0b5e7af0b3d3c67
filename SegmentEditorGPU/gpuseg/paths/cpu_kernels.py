"""Dijkstra's algorithm on a bucket queue, with a forest of predecessors for erasing.

A voxel's whole state is one 64-bit word, so that a neighbour costs one cache line, and one
comparison orders by cost and then by rank:

    bits 32-62 cost | 16-31 rank | 11 pending | 8-10 direction from its predecessor | 0-7 code

A wall (padding, or outside the mask) has cost 0 and rank 0, which nothing improves on.
Any order of work gives the same result; the queue only keeps the work small.
"""

import numpy as np

from ..backends.cpu import inline, lean_kernel, prefetch
from .base import UNREACHED

CODE, DIRECTION, PENDING, BELOW_KEY, RANK = 0xFF, 0x700, 0x800, 0xFFFF, 0xFFFF0000
EMPTY = UNREACHED << 32
RUN_BITS = 5  # changes are noted for runs of 32 voxels

# A bucket is a chain of chunks in one pool. A chunk's first slot points to the one before it.
CHUNK = 64
BATCH = 256
OFFERS = 6 * (BATCH + CHUNK)
SPARE_CHUNKS = 2 * OFFERS  # more than a batch can need
# The queue's counters and constants.
CURSOR, COUNT, RECYCLED, USED, TAKEN, COST_SHIFT, RANK_BITS, RANK_SHIFT, FIELDS = range(9)

at = np.uint64  # an unsigned index spares Numba its test for negative ones


@inline
def _bucket(queue: np.ndarray, word: int) -> int:
    by_rank = (((word & RANK) >> 16) - 1) >> queue[RANK_SHIFT]
    return (word >> queue[COST_SHIFT] << queue[RANK_BITS]) + by_rank


@inline
def _append(queue: np.ndarray, tails: np.ndarray, pool: np.ndarray, slot: int, voxel: int) -> None:
    tail = np.int64(tails[at(slot)])
    if tail & (CHUNK - 1) == 0:
        chunk = queue[RECYCLED]
        if chunk:
            queue[RECYCLED] = pool[at(chunk)]
        else:
            chunk = queue[USED]
            queue[USED] += CHUNK
        pool[at(chunk)] = tail
        tail = chunk + 1
    pool[at(tail)] = voxel
    tails[at(slot)] = tail + 1


@lean_kernel
def _push(queue: np.ndarray, tails: np.ndarray, pool: np.ndarray, voxel: int, word: int) -> None:
    """Queue a voxel by its word, or with `word` 0 as one whose descendants must be freed."""
    slot = tails.size - 1
    if word:
        bucket = _bucket(queue, word)
        queue[CURSOR] = min(queue[CURSOR], bucket) if queue[COUNT] else bucket
        queue[COUNT] += 1
        slot = bucket & (tails.size - 2)
    _append(queue, tails, pool, slot, voxel)


@inline
def _take(
    queue: np.ndarray, tails: np.ndarray, pool: np.ndarray, slot: int, batch: np.ndarray
) -> int:
    """Move a bucket's newest chunks to `batch`, and return how many voxels that is."""
    count, tail = 0, np.int64(tails[at(slot)])
    while tail and count < BATCH:
        chunk = (tail - 1) & -CHUNK
        for place in range(tail - chunk - 1):
            batch[at(count + place)] = pool[at(chunk + 1 + place)]
        count += tail - chunk - 1
        tail = np.int64(pool[at(chunk)])
        pool[at(chunk)] = queue[RECYCLED]
        queue[RECYCLED] = chunk
    tails[at(slot)] = tail
    return count


@inline
def _link(tables: np.ndarray, extra: np.ndarray, axis: int, a: int, b: int, first: int) -> int:
    cost = np.int64(tables[at(axis << 16 | (a & CODE) << 8 | b & CODE)])
    return cost + extra[at(3 * first + axis)] if extra.size else cost


@lean_kernel
def fill(words: np.ndarray, codes: np.ndarray, mask: np.ndarray) -> None:
    """Start slices without seeds. `words` has a wall after each row and after each slice."""
    depth, height, width = codes.shape
    for k in range(depth):
        for j in range(height):
            row, source = words[k, j], codes[k, j]
            for i in range(width):
                row[i] = EMPTY | source[i]
            if mask.size:
                for i in range(width):
                    row[i] = row[i] if mask[k, j, i] else source[i]
            row[width] = 0
        for i in range(width + 1):
            words[k, height, i] = 0


@lean_kernel
def plant(
    words: np.ndarray,
    changed: np.ndarray,
    queue: np.ndarray,
    tails: np.ndarray,
    pool: np.ndarray,
    voxels: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Give voxels their keys: a seed's, `EMPTY` or a wall's. At most `OFFERS` at a time."""
    for place in range(voxels.size):
        voxel, key = np.int64(voxels[place]), keys[place]
        old = words[voxel]
        words[voxel] = key | old & CODE | (PENDING if key & RANK else 0)
        changed[voxel >> RUN_BITS] = 1
        # A new seed improves on its descendants. After any other change they must be freed.
        if old & RANK and (old >> 32 == 0 or not key & RANK):
            _push(queue, tails, pool, voxel, np.int64(0))
        if key & RANK:
            _push(queue, tails, pool, voxel, key)


@lean_kernel
def free(
    words: np.ndarray,
    changed: np.ndarray,
    queue: np.ndarray,
    tails: np.ndarray,
    pool: np.ndarray,
    strides: tuple[int, int, int],
    batch: np.ndarray,
    budget: int,
) -> None:
    """Free the descendants of erased voxels, and queue the border that will refill them."""
    while budget > 0 and tails[-1] and pool.size - queue[USED] >= SPARE_CHUNKS * CHUNK:
        count = _take(queue, tails, pool, tails.size - 1, batch)
        budget -= count
        for place in range(count):
            for direction in range(6):
                stride = strides[direction >> 1]
                voxel = batch[place] + (stride if direction & 1 else -stride)
                word = words[at(voxel)]
                if word & DIRECTION == (direction + 1) << 8:
                    words[at(voxel)] = EMPTY | word & CODE
                    changed[at(voxel >> RUN_BITS)] = 1
                    _push(queue, tails, pool, voxel, np.int64(0))
                elif word & RANK and not word & PENDING:
                    words[at(voxel)] = word | PENDING
                    _push(queue, tails, pool, voxel, word)


@lean_kernel
def spread(
    words: np.ndarray,
    changed: np.ndarray,
    queue: np.ndarray,
    tails: np.ndarray,
    pool: np.ndarray,
    strides: tuple[int, int, int],
    tables: np.ndarray,
    extra: np.ndarray,
    summed: bool,
    confine: int,
    own: tuple[int, int],
    horizon: int,
    batch: np.ndarray,
    offers: np.ndarray,
    budget: int,
) -> None:
    """Take about `budget` voxels from buckets before `horizon`, and offer to their neighbours.

    Only words in the range `own` change, and never in the bits of `confine`. It stops early when
    descendants must be freed.
    Each batch passes through three short loops, which have next to no unpredictable branches.
    """
    ring = tails.size - 2
    plane, row, _ = strides
    targets, bids = offers[0], offers[1]
    cursor = queue[CURSOR]
    while budget > 0 and queue[COUNT] and not tails[-1]:
        if pool.size - queue[USED] < SPARE_CHUNKS * CHUNK:
            break
        while not tails[at(cursor & ring)] and cursor < horizon:
            cursor += 1
        if cursor >= horizon:
            break
        count = _take(queue, tails, pool, cursor & ring, batch)
        queue[COUNT] -= count
        budget -= count

        live = 0  # a voxel that was queued twice is pending only the first time
        for place in range(count):
            prefetch(words, batch[at(place + 16)])
            voxel = batch[at(place)]
            word = words[at(voxel)]
            words[at(voxel)] = word & ~PENDING
            batch[at(live)] = voxel
            live += (word >> 11) & 1
        queue[TAKEN] += live

        made = 0
        for place in range(-6, live):
            ahead = batch[at(place + 6)]
            prefetch(words, ahead - plane)
            prefetch(words, ahead + plane)
            prefetch(words, ahead - row)
            prefetch(words, ahead + row)
            if place < 0:
                continue
            voxel = batch[at(place)]
            changed[at(voxel >> RUN_BITS)] = 1
            word = words[at(voxel)]
            cost, rank = word >> 32, word & RANK
            for direction in range(6):
                axis = direction >> 1
                stride = plane if axis == 0 else row if axis == 1 else 1
                target = voxel + stride if direction & 1 else voxel - stride
                old = words[at(target)]
                link = _link(tables, extra, axis, word, old, voxel if direction & 1 else target)
                way = (direction + 1) << 8
                bid = (cost + link if summed else max(cost, link)) << 32 | rank | way
                targets[at(made)], bids[at(made)] = target, bid
                wanted = bid | BELOW_KEY < old
                if not summed:
                    # A cheaper path may bring a worse rank, and leave a child's cost as it was.
                    wanted |= (old & DIRECTION == way) & (bid > old | BELOW_KEY)
                made += wanted

        for place in range(made):
            target, bid = targets[at(place)], bids[at(place)]
            old = words[at(target)]
            if not own[0] <= target < own[1] or (old ^ bid) & confine:
                continue
            if bid | BELOW_KEY < old:
                words[at(target)] = bid | PENDING | old & CODE
                queue[COUNT] += 1
                bucket = _bucket(queue, bid)
                cursor = min(cursor, bucket)
                _append(queue, tails, pool, bucket & ring, target)
            elif (old ^ bid) & DIRECTION == 0:
                words[at(target)] = EMPTY | old & CODE
                changed[at(target >> RUN_BITS)] = 1
                _append(queue, tails, pool, ring + 1, target)
    queue[CURSOR] = cursor


@lean_kernel
def cross(
    words: np.ndarray,
    queue: np.ndarray,
    tails: np.ndarray,
    pool: np.ndarray,
    tables: np.ndarray,
    extra: np.ndarray,
    start: int,
    stop: int,
    step: int,
    confine: int,
) -> None:
    """Let the voxels from `start` to `stop` take sums from those `step` before them, along k."""
    way = (2 if step > 0 else 1) << 8
    for target in range(start, stop):
        word, old = words[at(target - step)], words[at(target)]
        link = _link(tables, extra, 0, word, old, min(target, target - step))
        bid = (word & ~BELOW_KEY) + (link << 32) | way
        if (bid | BELOW_KEY < old) & (word & RANK != 0) & (word & PENDING == 0):
            if (old ^ bid) & confine:
                continue
            words[at(target)] = bid | PENDING | old & CODE
            _push(queue, tails, pool, target, bid)


@lean_kernel
def collect(
    words: np.ndarray, changed: np.ndarray, ranks: np.ndarray, first: int, last: int
) -> tuple[int, int, int, int, int, int]:
    """Copy ranks from changed runs of slices `first` to `last`, and return the bounds of news."""
    _, height, width = ranks.shape
    k0, j0, i0, k1, j1, i1 = last, height, width, 0, 0, 0
    for k in range(first, last):
        for j in range(height):
            start = ((k + 1) * (height + 1) + j) * (width + 1)
            touched = 0
            for run in range(start >> RUN_BITS, ((start + width) >> RUN_BITS) + 1):
                touched |= changed[at(run)]
            if not touched:
                continue
            source, row = words[start : start + width], ranks[k, j]
            low, high = width, 0
            for i in range(width):
                rank = (source[i] & RANK) >> 16
                differs = rank != row[i]
                low, high = min(low, i if differs else width), max(high, i + 1 if differs else 0)
                row[i] = rank
            if high:
                k0, j0, i0 = min(k0, k), min(j0, j), min(i0, low)
                k1, j1, i1 = k + 1, max(j1, j + 1), max(i1, high)
    return k0, j0, i0, k1, j1, i1
