"""The energy of one object: which voxels are free, what each gains, and what each face costs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..boxes import Box
from ..volume import Volume
from .graph import HARD, IN, OUT, Layer
from .model import Look, differences
from .prior import Prior
from .segments import shape_of, start_of
from .sweeps import Field, Sweeps
from .tasks import Task, by_slabs, part

NAT = 64  # capacity for one unit of log probability
HEAVIEST = (1 << 14) - 1  # a face's two residuals must fit in 16 bits
LEARNED_LIMIT = 3.0  # the most that one voxel's look may say
GIVEN_LIMIT = 6.0  # the same for a probability from the user, and the range of its code
HOMING = 2.5  # the cost of a voxel that has strayed by the object's scale
GIVEN_HOMING = 0.25  # a given probability knows about position itself
STIFFNESS = 1.1  # the cost of a face without contrast, for each voxel of the object's scale
EDGE_FLOOR = 0.05
POSTERIOR_STEP = 0.5
BALLOON = 0.6
LOG_ODDS = np.linspace(-GIVEN_LIMIT, GIVEN_LIMIT, 255)  # of the codes 0 to 254


@dataclass(frozen=True)
class Given:
    """What the user says about one object, on its box."""

    mask: np.ndarray | None
    pinned_in: np.ndarray  # flat indices
    pinned_out: np.ndarray
    chances: list[np.ndarray]  # to be added up; none if the data term is learned


def arc_strength(prior_strength: float) -> int:
    """Return the capacity of a prior arc."""
    if prior_strength == 1:
        return HARD
    return min(int(np.ceil(4 * NAT * prior_strength / (1 - prior_strength))), 1 << 20)


def default_distance(look: Look, volume: Volume) -> float:
    """Return the search distance: the object's scale, but a few voxels and one slice at least."""
    steps = [step for step, count in zip(volume.spacing, volume.shape, strict=True) if count > 1]
    return max(look.scale, 3 * volume.finest, *steps)


def states(prior: Prior, given: Given, *, hard: bool) -> Task[np.ndarray]:
    """Return which voxels are fixed: those beyond the search distance, the core, and the pins."""
    limit = prior.ruler.squared(prior.distance)

    def by_depth(squared: np.ndarray) -> np.ndarray:
        return (squared < -limit).view(np.int8) - (squared > limit).view(np.int8)

    state = yield from by_slabs(by_depth, np.int8, prior.squared)
    for k, plane in enumerate(state):
        if hard and prior.core is not None:
            np.copyto(plane, IN, where=prior.core[k])
        if given.mask is not None:
            np.copyto(plane, OUT, where=~given.mask[k])
        yield 1
    state.ravel()[given.pinned_in], state.ravel()[given.pinned_out] = IN, OUT
    return state


def layer_of(
    sweeps: Sweeps,
    volume: Volume,
    look: Look,
    prior: Prior,
    bounds: Box,
    codes: np.ndarray,
    given: Given,
    smoothness: float,
    *,
    own_distance: bool,
    hard: bool,
) -> Task[Layer]:
    """Return an object's energy, from its `codes`. `bounds` is the box around the rough object."""
    state = yield from part(states(prior, given, hard=hard), 0, 0.1)
    finest, look_of = volume.finest, np.clip(look.evidence(), -LEARNED_LIMIT, LEARNED_LIMIT)
    image, squared = sweeps.put(codes), sweeps.put(prior.squared)
    evidence, table, homing = image, look_of, HOMING
    if given.chances:
        coded = yield from part(by_slabs(_coded, np.uint8, *given.chances, effort=8), 0.1, 0.4)
        evidence, table, homing = sweeps.put(coded), LOG_ODDS, GIVEN_HOMING
    elif look.trees is not None:
        evidence = yield from part(_votes(sweeps, look, image, state, prior.box, bounds), 0.1, 0.4)
        table = np.clip(LOG_ODDS, -LEARNED_LIMIT, LEARNED_LIMIT)
    stiffness = STIFFNESS * look.scale / finest * (2 * smoothness) ** 2
    table = table + BALLOON * stiffness * finest / look.thickness
    stray = max(prior.distance if own_distance else look.scale, 2 * finest)
    gain = sweeps.empty(state.shape, np.int16)
    line = float(np.sqrt(prior.ruler.unit)), finest / 2, NAT * homing / stray
    gains = sweeps.put((NAT * table).astype(np.float32))
    yield from part(sweeps.run("gain", gain, evidence, gains, squared, *line, effort=2), 0.4, 0.6)
    weights = sweeps.empty((3, *state.shape), np.int16)
    costs = sweeps.put(_face_costs(look, look_of))
    factors = [min(NAT * stiffness * finest / step, HEAVIEST - 1.0) for step in volume.spacing]
    yield from part(sweeps.run("weigh", weights, image, costs, *factors, effort=3), 0.6, 1)
    return Layer(look.label, prior.box, state, sweeps.get(gain), sweeps.get(weights), prior.toward)


def _face_costs(look: Look, evidence: np.ndarray) -> np.ndarray:
    """Return the cost, up to 1, of a face between any two codes.

    The posterior is the paper's sigmoid, fitted to the object. The plain difference adds the
    edges between look-alikes, which the sigmoid flattens.
    """
    posterior = special.expit(evidence).astype(np.float32)
    cost = np.exp(-((np.subtract.outer(posterior, posterior) / POSTERIOR_STEP) ** 2))
    cost /= 1 + differences(look.appearance.palette) / look.contrast**2
    return np.ravel(EDGE_FLOOR + (1 - EDGE_FLOOR) * cost).astype(np.float32)


def _coded(*chances: np.ndarray) -> np.ndarray:
    chance = np.clip(sum(part.astype(np.float32) for part in chances), 1e-4, 1 - 1e-4)
    odds = np.clip(np.log(chance / (1 - chance)), -GIVEN_LIMIT, GIVEN_LIMIT)
    return np.rint(127 + odds * (127 / GIVEN_LIMIT))


def _votes(
    sweeps: Sweeps, look: Look, codes: Field, state: np.ndarray, box: Box, bounds: Box
) -> Task[Field]:
    """Return the forest's verdict on each free voxel, as a code of `LOG_ODDS`."""
    trees = look.trees
    assert trees is not None
    feature, value = np.array(trees.feature), np.array(trees.value)
    for axis, (size, lead) in enumerate(
        zip(shape_of(bounds), start_of(bounds) - start_of(box), strict=True)
    ):
        value[feature == axis] = value[feature == axis] * size - 0.5 + lead
    value[feature < 0] *= 1 << 16  # whole numbers, so that every back end takes the same turns
    limit = np.floor(np.clip(value, -1, 1 << 30))
    nodes = np.stack([feature, limit, trees.below, trees.above], axis=1).astype(np.int32).ravel()
    tables = [
        np.array(trees.roots, np.int32),
        nodes,
        look.appearance.palette.levels.astype(np.int32).ravel(),
        _coded(np.linspace(0, 1, 1025)).astype(np.uint8),
    ]
    out = sweeps.empty(state.shape, np.uint8)
    fields = codes, sweeps.put(state), *map(sweeps.put, tables)
    yield from sweeps.run("vote", out, *fields, len(trees.roots), effort=150)
    return out
