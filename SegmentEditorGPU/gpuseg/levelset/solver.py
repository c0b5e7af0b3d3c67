"""The public level-set solver."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..boxes import Box
from ..solver import Progress, Solver, solve
from .options import LevelSetOptions


class LevelSet(Solver[LevelSetOptions, Any]):
    """A surface that evolves from the strokes. See `Solver` for the parameters.

    `set_seeds`, `configure` and `relearn` keep the surface, and wake it if it had settled.
    """

    options_type = LevelSetOptions
    iterations: int  # time steps since the start

    @property
    def speed_in_use(self) -> str:
        """The speed that the options and the strokes select; never "auto"."""
        raise NotImplementedError

    def learned_range(self, label: int) -> tuple[float, float]:
        """Return the range that a label's strokes and the tolerance give, in image units."""
        raise NotImplementedError

    def prepare(self, seconds: float = 0.03) -> bool:
        """Like `step`, but only take in edits and work out the speed. Return whether done."""
        raise NotImplementedError

    def advance(self, iterations: int | None = None) -> bool:
        """Move by one visible step, or by `iterations` time steps. Return whether settled."""
        raise NotImplementedError

    def reset(self) -> None:
        """Put the surface back on the current strokes, and forget the history."""
        raise NotImplementedError

    @property
    def moments(self) -> int:
        """How many moments `go_to` can reach. 0 is the start and the last is the newest."""
        raise NotImplementedError

    @property
    def moment(self) -> int:
        """The moment that `labels` shows."""
        raise NotImplementedError

    def go_to(self, moment: int) -> None:
        """Show another moment. Later ones are kept until the surface moves or is edited."""
        raise NotImplementedError

    def speed_map(self, label: int) -> tuple[Box, np.ndarray]:
        """Return the 3-D working box and a label's speed in it, as float32 in [-1, 1]."""
        raise NotImplementedError

    def surface(self, label: int) -> tuple[Box, np.ndarray] | None:
        """Return a 3-D box around a label and its float32 φ there, or None if it is empty."""
        raise NotImplementedError

    def volume_ml(self, label: int) -> float:
        """Return a label's current volume in mL."""
        raise NotImplementedError


def level_set(
    image: ArrayLike, seeds: ArrayLike, *, progress: Progress | None = None, **settings: Any
) -> np.ndarray:
    """Evolve a surface from the strokes until it settles, and return the labels."""
    return solve(LevelSet(image, **settings), seeds, progress)
