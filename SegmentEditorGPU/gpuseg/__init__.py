"""Fast seeded segmentation of CT and MR, on any GPU or none."""

from . import metrics
from .backends import available_backends
from .cut import GvfCut, GvfCutOptions, gvf_cut
from .errors import BackendError, InputError
from .levelset import LevelSet, LevelSetOptions, level_set

__version__ = "0.1.0"

__all__ = [
    "BackendError",
    "GvfCut",
    "GvfCutOptions",
    "InputError",
    "LevelSet",
    "LevelSetOptions",
    "available_backends",
    "gvf_cut",
    "level_set",
    "metrics",
]
