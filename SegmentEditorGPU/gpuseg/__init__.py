"""Fast seeded segmentation of CT and MR, on any GPU or none."""

from . import metrics
from .backends import available_backends
from .cut import GvfCut, GvfCutOptions, gvf_cut
from .errors import BackendError, InputError
from .fuzzy import FuzzyConnectedness, FuzzyOptions, fuzzy_connectedness
from .levelset import LevelSet, LevelSetOptions, level_set
from .scape import Scape, ScapeOptions, scape

__version__ = "0.1.0"

__all__ = [
    "BackendError",
    "FuzzyConnectedness",
    "FuzzyOptions",
    "GvfCut",
    "GvfCutOptions",
    "InputError",
    "LevelSet",
    "LevelSetOptions",
    "Scape",
    "ScapeOptions",
    "available_backends",
    "fuzzy_connectedness",
    "gvf_cut",
    "level_set",
    "metrics",
    "scape",
]
