"""The public function and solver of the GVF-prior cut."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..boxes import Box
from ..solver import Progress, Solver, solve
from ..strokes import Edit
from .options import GvfCutOptions


class GvfCut(Solver[GvfCutOptions, Any]):
    """A cut that can be watched, corrected and stopped. `set_seeds` takes the rough segments.

    In the rough segments, 0 and `background` are simply outside. Until the cut is done, `labels`
    are the last result, or at first the rough segments. See `gvf_cut` for the parameters.
    """

    options_type = GvfCutOptions
    array_inputs = ("constraints", "probability")

    def _learn(self) -> Any:
        raise NotImplementedError

    def _discard(self) -> None:
        pass

    def _note_edit(self, edit: Edit) -> None:
        pass

    def _note_options(self, previous: GvfCutOptions, arrays: set[str]) -> None:
        pass

    def _work(self) -> Iterator[float]:
        raise NotImplementedError

    def _publish(self, result: np.ndarray) -> Box | None:
        raise NotImplementedError


def gvf_cut(
    image: ArrayLike, rough: ArrayLike, *, progress: Progress | None = None, **options: Any
) -> np.ndarray:
    """Snap rough segments to the image, and keep their shape.

    Parameters
    ----------
    image : array
        2-D or 3-D, in (k, j, i) order.
    rough : array
        A label for each segment, and 0 outside.
    constraints : array, optional
        Pins. A segment's label pins the voxel to that segment, any other value but 0 (such as
        -1, or `background`) pins it outside them all.
    probability : array, optional
        Replaces the learned data term: values from 0 to 1, in one volume for each segment, stacked
        along a first axis by ascending label. One segment needs no such axis.
    progress : callable, optional
        Called now and then with a number from 0 to 1.
    **options
        `spacing`, `mask`, `channel_axis`, `background`, `backend` and `model` as for every
        solver, and the fields of `GvfCutOptions`. Nothing outside the mask is labelled.

    Returns
    -------
    array
        Labels like those of `rough`. Of a nested pair, the outer label is only the shell.
    """
    return solve(GvfCut(image, **options), rough, progress)
