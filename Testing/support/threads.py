"""The product's threads, without those of solvers that earlier tests have left open."""

import threading

import pytest

_earlier = set()


@pytest.fixture(autouse=True)
def earlier_threads():
    _earlier.update(threading.enumerate())
    yield
    _earlier.clear()


def our_threads():
    return [t for t in threading.enumerate() if t.name.startswith("gpuseg") and t not in _earlier]
