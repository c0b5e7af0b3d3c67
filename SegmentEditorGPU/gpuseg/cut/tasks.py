"""Long work as generators, so that it can be stepped, watched and dropped."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .. import boxes

ResultT = TypeVar("ResultT")
# Work that yields how much of itself is done, from 0 to 1, and then returns its result.
Task = Generator[float, None, ResultT]
SLAB = 1 << 20  # voxels of a simple NumPy expression: about a millisecond


def part(task: Iterator[float], start: float, stop: float) -> Task[Any]:
    """Run `task` as the stretch from `start` to `stop` of a larger one."""
    while True:
        try:
            yield start + (stop - start) * next(task)
        except StopIteration as end:
            return end.value


def finish(task: Task[ResultT]) -> ResultT:
    """Run `task` to its end."""
    while True:
        try:
            next(task)
        except StopIteration as end:
            return end.value


def by_slabs(
    function: Callable[..., Any], dtype: DTypeLike, *arrays: np.ndarray, effort: float = 1
) -> Task[np.ndarray]:
    """Return `function` of some arrays of one shape, computed a few slices at a time."""
    out = np.empty(arrays[0].shape, dtype)
    for slab in boxes.slabs(out.shape, int(SLAB / effort)):
        out[slab] = function(*(array[slab] for array in arrays))
        yield slab.stop / len(out)
    return out


def where(function: Callable[..., Any], *arrays: np.ndarray) -> Task[np.ndarray]:
    """Return the flat indices at which `function` of some arrays of one shape is true."""
    found, shape = [], arrays[0].shape
    for slab in boxes.slabs(shape, SLAB):
        hits = np.flatnonzero(function(*(array[slab] for array in arrays)))
        found.append(hits + slab.start * shape[1] * shape[2])
        yield slab.stop / shape[0]
    return np.concatenate(found)


def shares(sizes: Sequence[float], start: float, stop: float) -> list[tuple[float, float]]:
    """Divide the stretch from `start` to `stop` in proportion to `sizes`."""
    ends = start + (stop - start) * np.cumsum([0, *sizes]) / max(sum(sizes), 1)
    return list(zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True))
