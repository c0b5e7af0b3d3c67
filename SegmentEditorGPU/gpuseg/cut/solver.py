"""The public function and solver of the GVF-prior cut."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import boxes
from ..backends import has_numba
from ..boxes import Box
from ..errors import InputError
from ..memory import require_memory
from ..solver import Progress, Solver, solve
from ..strokes import Edit
from . import joint, outcome, segments, terms
from .graph import Layer, Network
from .inputs import NO_PINS, Pins, check_named_segments, checked_probability
from .maxflow_scipy import ScipyNetwork
from .model import CutModel, learn
from .options import GvfCutOptions
from .plan import Plan, bytes_needed, plans_for
from .prior import Prior, prior_of
from .relations import Relation, relations_of
from .sweeps import Sweeps
from .tasks import Task, finish, part, shares

if TYPE_CHECKING:
    from .maxflow import TileNetwork


class GvfCut(Solver[GvfCutOptions, CutModel]):
    """A cut that can be watched, corrected and stopped. `set_seeds` takes the rough segments.

    In the rough segments, 0 and `background` are simply outside. Until the cut is done, `labels`
    are the last result, or at first the rough segments. See `gvf_cut` for the parameters.

    `step` raises InputError, before it cuts, if the gaps cannot all hold or memory is too small.
    """

    options_type = GvfCutOptions
    model_type = CutModel
    array_inputs = ("constraints", "probability")

    _answer: tuple[Box, np.ndarray] | None = None
    _shown: Box | None = None  # where the published labels are not 0
    _published = False
    _sweeps: Sweeps | None = None

    @property
    def in_use(self) -> dict[str, Any]:
        """The largest search distance in mm, whether it was set or follows from the segments."""
        if self.model is None or self.options.search_distance is not None:
            return {"search_distance": self.options.search_distance}
        looks = self.model.looks
        return {"search_distance": max(terms.default_distance(n, self.volume) for n in looks)}

    @property
    def sweeps(self) -> Sweeps:
        """What runs the field kernels, and counts their work."""
        if self._sweeps is None or self._sweeps.backend is not self.backend:
            self._sweeps = Sweeps(self.backend)
        return self._sweeps

    def graph(self) -> Task[tuple[list[Layer], list[Relation]]]:
        """Yield the progress, then return the energy of each object and their relations."""
        self._require_strokes()
        plans = yield from part(self._plans(), 0, 0.02)
        chances = self._chances()
        pins, options, sweeps = self._pins, self.options, self.sweeps
        hard, layers = options.prior_strength == 1, []
        for plan, (start, stop) in zip(
            plans, shares([p.voxels for p in plans], 0.02, 0.95), strict=True
        ):
            middle = start + 0.85 * (stop - start)
            prior = yield from part(self._prior(plan), start, middle)
            codes = yield from part(self._codes_of(plan), middle, middle)
            task = terms.layer_of(
                sweeps,
                self.volume,
                plan.look,
                prior,
                plan.bounds,
                codes,
                plan.given(self.mask, pins, chances),
                options.smoothness,
                own_distance=options.search_distance is not None,
                hard=hard,
            )
            layers.append((yield from part(task, middle, stop)))
        priors = {layer.label: self._priors[layer.label] for layer in layers}
        relations = yield from part(
            relations_of(sweeps, priors, options, self.volume.shape), 0.95, 0.95
        )
        self._bent = yield from part(
            joint.settle_demands(sweeps, layers, relations, hard=hard), 0.95, 1
        )
        yield from part(joint.choose_sides(layers, relations), 1, 1)
        return layers, relations

    def _checked_array(self, name: str, array: Any) -> Any:
        check = Pins.of if name == "constraints" else checked_probability
        return check(array, self.volume)

    def _check(self, labels: tuple[int, ...], options: GvfCutOptions) -> None:
        check_named_segments(set(labels) - {self.background}, options)

    def _learn(self) -> CutModel:
        return finish(self._learning())

    def _discard(self) -> None:
        self._bounds: dict[int, Box] | None = None
        self._priors: dict[int, Prior] = {}
        self._codes: dict[int, tuple[object, np.ndarray]] = {}
        self._network: TileNetwork | None = None
        self._bent: set[int] = set()
        self._published &= self._answer is not None

    def _note_edit(self, edit: Edit) -> None:
        self._bounds = None
        self._published &= self._answer is not None

    def _note_options(self, previous: GvfCutOptions, arrays: set[str]) -> None:
        """Nothing to note: `_work` compares what it has kept with what it needs."""

    def _work(self) -> Iterator[float]:
        try:
            layers, relations = yield from part(self.graph(), 0, 0.5)
            network = yield from part(self._built(layers), 0.5, 0.55)
            priors = [self._priors[layer.label] for layer in layers]
            cut = joint.cut_together(self.sweeps, network, relations, priors)
            objects, parted = yield from part(cut, 0.55, 0.98)
            answer = yield from part(
                outcome.composed(layers, objects, self.strokes.array.dtype), 0.98, 1
            )
        except MemoryError as error:
            raise InputError(
                "The cut ran out of memory. Lower the search distance, cut fewer segments at "
                "once, or crop the image."
            ) from error
        self._answer, self._published = answer, False
        self.notes = outcome.notes(layers, priors, objects, self._pins, parted, self._bent)

    def _publish(self, result: np.ndarray) -> Box | None:
        if self._published:
            return None
        if self._answer is None:
            rough = self.strokes.array
            box = boxes.around(rough) or boxes.whole(rough.shape)
            labels = rough[box] * (rough[box] != (self.background or 0))
        else:
            box, labels = self._answer
        if self._shown is not None:
            result[self._shown] = 0
        result[box] = labels
        written, self._shown, self._published = boxes.union(self._shown, box), box, True
        return written

    @property
    def _pins(self) -> Pins:
        return self.arrays.get("constraints") or NO_PINS

    @property
    def _segments(self) -> list[int]:
        return [label for label in self.strokes.counts if label != self.background]

    def _found_bounds(self) -> Task[dict[int, Box]]:
        if self._bounds is None:
            self._bounds = yield from segments.bounds(self.strokes.array, list(self.strokes.counts))
        return self._bounds

    def _learning(self) -> Task[CutModel]:
        bounds = yield from part(self._found_bounds(), 0, 0)
        return (
            yield from learn(self.volume, self.strokes.array, bounds, self.background, self.options)
        )

    def _plans(self) -> Task[list[Plan]]:
        if not self._segments:
            raise InputError("The only rough segment is the background. Add one to be cut.")
        self._check(tuple(self.strokes.counts), self.options)
        objects = segments.members(self._segments, self.options)
        if self.model is None or not self.model.suits(objects, self.options):
            self.model = yield from self._learning()
        bounds = yield from part(self._found_bounds(), 1, 1)
        pins = self._pins
        plans = plans_for(self.volume, self.model, objects, bounds, pins, self.options)
        self._priors = {label: self._priors[label] for label in objects if label in self._priors}
        self._codes = {label: self._codes[label] for label in objects if label in self._codes}
        require_memory(bytes_needed(plans, ours=has_numba()), "The cut, at this search distance,")
        return plans

    def _chances(self) -> dict[int, np.ndarray]:
        volumes = self.arrays.get("probability")
        if volumes is None:
            return {}
        if len(volumes) != len(self._segments):
            raise InputError(
                f"There are {len(self._segments)} rough segment(s) and {len(volumes)} probability "
                "volume(s). Give one for each segment, stacked by ascending label."
            )
        return dict(zip(sorted(self._segments), volumes, strict=True))

    def _prior(self, plan: Plan) -> Task[Prior]:
        """Return an object's prior, which is kept for as long as its rough segment stays."""
        label, labels = plan.look.label, plan.look.members
        masking = segments.object_mask(self.strokes.array, labels, self.mask, plan.box)
        rough = yield from part(masking, 0, 0)
        kept = self._priors.get(label)
        if (
            kept is None
            or (kept.box, kept.distance, kept.ruler) != (plan.box, plan.distance, plan.ruler)
            or (plan.flow and kept.core is None)
            or not np.array_equal(kept.rough, rough)
        ):
            self._priors[label] = yield from prior_of(
                self.sweeps, plan.box, rough, plan.distance, plan.ruler, flow=plan.flow
            )
        return self._priors[label]

    def _codes_of(self, plan: Plan) -> Task[np.ndarray]:
        label, appearance = plan.look.label, plan.look.appearance
        key = plan.box, appearance.palette
        if label not in self._codes or self._codes[label][0] != key:
            codes = yield from appearance.codes(self.volume, self.backend, plan.box)
            self._codes[label] = key, codes
        return self._codes[label][1]

    def _built(self, layers: Sequence[Layer]) -> Task[Network]:
        strength = terms.arc_strength(self.options.prior_strength)
        if not has_numba():
            slower = ScipyNetwork(layers, strength)
            yield from slower.build()
            return slower
        from .maxflow import TileNetwork

        network = TileNetwork(layers, strength, self.backend, self._network)
        yield from network.build()
        self._network = network
        return network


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
