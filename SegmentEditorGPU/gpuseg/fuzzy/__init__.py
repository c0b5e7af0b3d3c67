"""Fuzzy connectedness: a path is as strong as its weakest link."""

from .model import FuzzyModel
from .options import FuzzyOptions
from .solver import FuzzyConnectedness, fuzzy_connectedness

__all__ = ["FuzzyConnectedness", "FuzzyModel", "FuzzyOptions", "fuzzy_connectedness"]
