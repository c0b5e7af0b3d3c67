"""Optimal paths from seeds through a grid of 6 neighbours, kept up to date as seeds change."""

from .base import UNREACHED, Paths, Rule
from .links import MAX_LINK, Links, link_ends
from .opening import open_paths, open_rivals

__all__ = [
    "MAX_LINK",
    "UNREACHED",
    "Links",
    "Paths",
    "Rule",
    "link_ends",
    "open_paths",
    "open_rivals",
]
