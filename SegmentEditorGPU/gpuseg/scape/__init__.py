"""SCAPE: each voxel takes the label of the stroke that is nearest along the image."""

from .model import ScapeModel
from .options import ScapeOptions
from .solver import Scape, scape

__all__ = ["Scape", "ScapeModel", "ScapeOptions", "scape"]
