"""What the labels look like, learned from strokes. All four methods use it."""

from .links import UNIT, learned_links
from .model import Appearance, sample_evenly

__all__ = ["UNIT", "Appearance", "learned_links", "sample_evenly"]
