"""Work that can be watched and stopped is a generator: it yields its progress from 0 to 1."""

from collections.abc import Generator, Iterator
from typing import Any, TypeVar

ResultT = TypeVar("ResultT")
Job = Generator[float, None, ResultT]


def finished(job: Job[ResultT]) -> ResultT:
    """Do a job in one go, and return its result."""
    while True:
        try:
            next(job)
        except StopIteration as stop:
            result: ResultT = stop.value
            return result


def part_of(job: Job[ResultT] | Iterator[float], start: float, end: float) -> Job[Any]:
    """Do a job as the part from `start` to `end` of a larger one, and return its result."""
    while True:
        try:
            progress = next(job)
        except StopIteration as stop:
            return stop.value
        yield start + (end - start) * progress
