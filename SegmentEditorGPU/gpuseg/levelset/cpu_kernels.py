"""One time step on the CPU, a plane of 16 voxels at a time. evolve.cl is its twin."""

from typing import Any

import numpy as np

from ..backends.cpu import kernel, prefetch
from .lanes import (
    absolute,
    as_floats,
    bits,
    east,
    filled,
    helper,
    highest,
    larger,
    load,
    negated,
    north,
    root,
    smaller,
    south,
    store,
    total,
    truncated,
    west,
    where,
)
from .scheme import (
    BY_DISTANCE,
    BY_RANGE,
    CLOSENESS_SHIFT,
    FAR,
    FIXED,
    FLAT,
    GROUND_LIMIT,
    HELD,
    INSIDE,
    QUANTUM,
    RANK,
    RESCALING_RATE,
    SLOWEST,
    STEEPEST,
    WALL,
)
from .tiles import AROUND, PLACES, packed

CHANGED, FLIPPED, GAINED = 1, 2, 4  # what a step did to a tile

# The halo holds six levels of a tile's planes, each shifted in nine ways. Steps along its axes:
K, J, I = 9, 3, 1  # noqa: E741
_ROWS, _COLUMNS = PLACES[1:, :16].astype(np.int32)
# For each tile around, the voxels of ours that it reads, a bit each.
_READ = packed(
    np.array([np.equal(PLACES.T, 3 * (step > 0))[:, step != 0].all(axis=1) for step in AROUND])
).view(np.int64)


@helper
def _fill_halo(words: Any, halo: Any, shape: Any, counts: Any, k: int, j: int, i: int) -> None:
    """Gather a tile's surroundings. Beyond the image, the outermost voxels repeat."""
    row, column = load(_ROWS, 0) + 4 * j, load(_COLUMNS, 0) + 4 * i
    has_north, has_south = row > 0, row < shape[1] - 1
    has_west, has_east = column > 0, column < shape[2] - 1
    up, down = -4 * counts[2] * (j > 0), 4 * counts[2] * (j < counts[1] - 1)
    left, right = -4 * (i > 0), 4 * (i < counts[2] - 1)
    for level in range(6):
        depth = min(max(4 * k + level - 1, 0), shape[0] - 1)
        plane = 4 * (((depth >> 2) * counts[1] + j) * counts[2] + i) + (depth & 3)
        above = _across(words, plane + up, left, right, has_west, has_east)
        here = _across(words, plane, left, right, has_west, has_east)
        below = _across(words, plane + down, left, right, has_west, has_east)
        _store_column(halo, K * level + 3, above[0], here[0], below[0], has_north, has_south)
        _store_column(halo, K * level + 4, above[1], here[1], below[1], has_north, has_south)
        _store_column(halo, K * level + 5, above[2], here[2], below[2], has_north, has_south)


@helper
def _across(words: Any, plane: int, left: int, right: int, has_west: Any, has_east: Any) -> Any:
    here = load(words, plane)
    return (
        where(has_west, west(here, load(words, plane + left)), here),
        here,
        where(has_east, east(here, load(words, plane + right)), here),
    )


@helper
def _store_column(
    halo: Any, at: int, above: Any, here: Any, below: Any, has_north: Any, has_south: Any
) -> None:
    store(halo, at - J, where(has_north, north(here, above), here))
    store(halo, at, here)
    store(halo, at + J, where(has_south, south(here, below), here))


@helper
def _phi(halo: Any, at: int, key: int) -> Any:
    word = load(halo, at)
    below = as_floats(word >> CLOSENESS_SHIFT) * QUANTUM - FAR
    return where((word & (INSIDE | RANK)) == key, negated(below), below)


@helper
def _twist(halo: Any, at: int, key: int, first: int, second: int) -> Any:
    along = _phi(halo, at + first + second, key) + _phi(halo, at - first - second, key)
    return along - _phi(halo, at + first - second, key) - _phi(halo, at - first + second, key)


@helper
def _axis(halo: Any, at: int, key: int, step: int, phi: Any, inverse: float) -> Any:
    """Return the rise and the fall to the neighbours, the slope and the bend along an axis."""
    before, after = _phi(halo, at - step, key), _phi(halo, at + step, key)
    rise, fall = larger(larger(before, after) - phi, 0), larger(phi - smaller(before, after), 0)
    slope = (after - before) * inverse * 0.5
    return rise, fall, slope, (before + after - phi - phi) * (inverse * inverse)


@helper
def _length(first: Any, second: Any, third: Any) -> Any:
    return root(first * first + second * second + third * third)


@helper
def _moved(halo: Any, at: int, rank: int, speed: Any, numbers: Any) -> Any:
    """Return one label's φ after a time step."""
    by_k, by_j, by_i, push, tension, least_slope, _ = numbers
    key = rank | INSIDE
    phi = _phi(halo, at, key)
    rise_k, fall_k, d_k, d_kk = _axis(halo, at, key, K, phi, by_k)
    rise_j, fall_j, d_j, d_jj = _axis(halo, at, key, J, phi, by_j)
    rise_i, fall_i, d_i, d_ii = _axis(halo, at, key, I, phi, by_i)

    # |∇φ| div(∇φ / |∇φ|). Where φ is flat it is two thirds of the Laplacian, as at a ball's centre.
    kk, jj, ii = d_k * d_k + FLAT, d_j * d_j + FLAT, d_i * d_i + FLAT
    twists = (
        d_k * d_j * _twist(halo, at, key, K, J) * (by_k * by_j)
        + d_k * d_i * _twist(halo, at, key, K, I) * (by_k * by_i)
        + d_j * d_i * _twist(halo, at, key, J, I) * (by_j * by_i)
    )
    bends = d_kk * (jj + ii) + d_jj * (kk + ii) + d_ii * (kk + jj)
    curvature = (bends - twists * 0.5) / (kk + jj + ii)

    inside, grows, size = phi > 0, speed > 0, absolute(phi)
    near_k, near_j = where(inside, fall_k, rise_k), where(inside, fall_j, rise_j)
    near_i = where(inside, fall_i, rise_i)
    on_surface = larger(larger(near_k, near_j), near_i) > size
    steepness = _length(near_k, near_j, near_i)
    upwind = _length(
        where(grows, rise_k, fall_k) * by_k,
        where(grows, rise_j, fall_j) * by_j,
        where(grows, rise_i, fall_i) * by_i,
    )
    # φ may have flattened along a thread of voxels, which would stall the front.
    upwind = where(on_surface, larger(upwind, least_slope), upwind)
    moved = phi + speed * upwind * push + curvature * tension

    # Rescaling never changes a sign: it divides φ at the surface, and is bounded elsewhere.
    divided = moved / larger(steepness * (1 / STEEPEST), 1)
    stretch = smaller(size, 1) * (1 - steepness) * RESCALING_RATE
    stretched = larger(where(inside, moved, negated(moved)) + stretch, QUANTUM)
    return where(on_surface, divided, where(inside, stretched, negated(stretched)))


@helper
def _speed(features: Any, plane: int, kind: int, table: Any, rank: int) -> Any:
    channels, stride = features.shape[0], 4 * features.shape[1]
    first = load(features, plane)
    if kind == BY_RANGE:
        speed = smaller(first - table[rank, 0], table[rank, 1] - first) * table[rank, 2]
    elif kind == BY_DISTANCE:
        squared = filled(0.0)
        for row in range(channels):
            whitened = filled(0.0)
            for column in range(row + 1):
                offset = load(features, plane + column * stride) - table[rank, column]
                whitened = whitened + offset * table[rank, channels * (row + 1) + column]
            squared = squared + whitened * whitened
        speed = 1 - root(squared)
    else:
        mapped = larger(first, 0)
        favoured = truncated(mapped)
        strength = (mapped - as_floats(favoured)) * 2
        speed = where(favoured == rank, strength, -QUANTUM - strength)
    size = smaller(larger(absolute(speed), SLOWEST), 1)
    return where(speed >= 0, size, negated(size))


@helper
def _next_rank(halo: Any, at: int, below: int) -> Any:
    """Return each lane's highest rank under `below`, of its own and its six neighbours'."""
    found = filled(0)
    for step in (0, -K, K, -J, J, -I, I):
        rank = load(halo, at + step) & RANK
        found = where(rank < below, larger(found, rank), found)
    return found


@helper
def _is_flat(halo: Any, at: int) -> bool:
    word = load(halo, at)
    differences = word >> CLOSENESS_SHIFT
    for step in (-K, K, -J, J, -I, I):
        differences = differences | (load(halo, at + step) ^ word)
    return bits(differences != 0) == 0


@helper
def _next_words(halo: Any, at: int, features: Any, plane: int, law: Any) -> Any:
    """Move every label near a plane. A voxel that is in none goes to the one that rose most."""
    kind, table, numbers = law
    word = load(halo, at)
    own, outside = word & RANK, (word & INSIDE) == 0
    best, winner = filled(-2 * FAR), filled(0)
    ranks = _next_rank(halo, at, RANK + 1)
    rank = highest(ranks)
    while rank > 0:
        phi = _moved(halo, at, rank, _speed(features, plane, kind, table, rank), numbers)
        wins = (where(outside, ranks, own) == rank) & (phi > best)
        best, winner = where(wins, phi, best), where(wins, rank, winner)
        ranks = _next_rank(halo, at, rank)
        rank = highest(ranks) if bits(ranks != 0) else np.int32(0)

    held = ((word & FIXED) != 0) | (load(features, plane) == WALL)
    best = where(held, where(outside, smaller(best, -HELD), larger(best, HELD)), best)
    best = larger(smaller(best, FAR), -FAR)
    closeness = smaller(truncated((FAR - absolute(best)) * (1 / QUANTUM) + 0.5), 16383)
    owner = where(best > 0, winner | INSIDE, where(closeness > 0, winner, 0))
    moves = absolute(best - _phi(halo, at, 0) * where(outside, 1.0, -1.0)) >= numbers[6]
    return where(moves, (closeness << CLOSENESS_SHIFT) | (word & FIXED) | owner, word)


@helper
def _inside_rank(word: Any) -> Any:
    return where((word & INSIDE) != 0, word & RANK, 0)


@helper
def _place(tile: int, counts: Any) -> Any:
    row = np.uint32(tile) // np.uint32(counts[2])
    k = np.uint32(row) // np.uint32(counts[1])
    return np.intp(k), np.intp(row) - np.intp(k) * counts[1], tile - np.intp(row) * counts[2]


@helper
def _neighbour(k: int, j: int, i: int, side: int, counts: Any) -> int:
    """Return a tile around, or -1 beyond the image."""
    k, j, i = k + AROUND[side, 0], j + AROUND[side, 1], i + AROUND[side, 2]
    exists = (k >= 0) & (j >= 0) & (i >= 0) & (k < counts[0]) & (j < counts[1]) & (i < counts[2])
    return (k * counts[1] + j) * counts[2] + i if exists else -1


@kernel
def advance(
    words: np.ndarray,
    features: np.ndarray,
    law: Any,
    shape: Any,
    extremes: np.ndarray,
    awake_until: np.ndarray,
    clock: int,
    woken: np.ndarray,
    active: np.ndarray,
    pending: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Put the next words of the `active` tiles in `pending`, and wake those that read a change.

    Threads may share `woken`, since they only ever set it. Its last element is a spare.
    """
    counts = ((shape[0] + 3) >> 2, (shape[1] + 3) >> 2, (shape[2] + 3) >> 2)
    room = np.empty(16 * (6 * K + 1), np.int32)
    halo = room[(-room.ctypes.data & 63) >> 2 :]  # on a cache line
    first_features = features[0].ravel()
    for place in range(len(active)):
        tile = np.intp(active[place])
        k, j, i = _place(tile, counts)
        for plane in range(4):
            prefetch(first_features, 64 * tile + 16 * plane)
        _fill_halo(words, halo, shape, counts, k, j, i)
        exists = (load(_ROWS, 0) < shape[1] - 4 * j) & (load(_COLUMNS, 0) < shape[2] - 4 * i)
        changed, flipped, ground = 0, 0, filled(0)
        for level in range(4):
            at, plane = K * (level + 1) + J + I, 4 * tile + level
            before = after = load(words, plane)
            if 4 * k + level < shape[0] and not _is_flat(halo, at):
                after = where(exists, _next_words(halo, at, features, plane, law), before)
            store(pending, 4 * place + level, after)
            changed |= bits(after != before) << (16 * level)
            flipped |= bits(_inside_rank(after) != _inside_rank(before))
            ground = ground + _inside_rank(after)

        outcome = CHANGED * (changed != 0) + FLIPPED * (flipped != 0)
        if flipped:
            low, high = GROUND_LIMIT - total(ground), 1 + total(ground)
            if low > extremes[tile, 0] or high > extremes[tile, 1]:
                extremes[tile, 0] = max(extremes[tile, 0], low)
                extremes[tile, 1] = max(extremes[tile, 1], high)
                outcome |= GAINED
        outcomes[place] = outcome
        if changed and (outcome & GAINED or clock < awake_until[tile]):
            for side in range(len(AROUND)):
                woken[_neighbour(k, j, i, side, counts) if changed & _READ[side] else -1] = 1


@kernel
def commit(
    words: np.ndarray,
    counts: Any,
    awake_until: np.ndarray,
    deadline: int,
    flipped: np.ndarray,
    active: np.ndarray,
    pending: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Write what `advance` has found, once it has read everything."""
    for place in range(len(active)):
        tile, outcome = np.intp(active[place]), outcomes[place]
        if outcome & CHANGED:
            for level in range(4):
                store(words, 4 * tile + level, load(pending, 4 * place + level))
        if outcome & FLIPPED:
            flipped[tile] = 1
        if outcome & GAINED:
            k, j, i = _place(tile, counts)
            for side in range(len(AROUND)):
                awake_until[_neighbour(k, j, i, side, counts)] = deadline


@kernel
def take_marked(marks: np.ndarray, start: int, stop: int, tiles: np.ndarray) -> int:
    """Unmark the tiles from `start` to `stop`, list them in order, and return their number."""
    count = 0
    groups = marks.view(np.int32)
    for line in range(start // 64, (stop + 63) // 64):
        if bits(load(groups, line) != 0):
            for tile in range(64 * line, 64 * line + 64):
                tiles[count] = tile
                count += marks[tile]
            store(groups, line, filled(0))
    return count


@kernel
def pack_ranks(words: np.ndarray, tiles: np.ndarray, quarters: np.ndarray) -> None:
    """Write each tile's inside ranks as bit planes, 16 voxels at a time."""
    for place in range(len(tiles)):
        for level in range(4):
            ranks = _inside_rank(load(words, 4 * tiles[place] + level))
            for bit in range(quarters.shape[1] // 4):
                quarters[place, 4 * bit + level] = bits((ranks & (1 << bit)) != 0)
