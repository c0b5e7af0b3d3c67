"""Where the work runs: choosing a back end, and the little that differs between them."""

import time

from .choice import NAMES, Backend, available_backends, choose_backend, fall_back, has_numba
from .device import Buffer, Device

IMPORTED = time.time()

__all__ = [
    "NAMES",
    "Backend",
    "Buffer",
    "Device",
    "available_backends",
    "choose_backend",
    "fall_back",
    "has_numba",
]
