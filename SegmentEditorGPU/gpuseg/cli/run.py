"""Do a job: put the files in a scene, run the effect's session, apply, and write the result."""

import contextlib
import math
import time
from pathlib import Path
from typing import Any

import numpy as np

from .. import boxes
from ..errors import InputError
from ..memory import require_memory
from ..scene import SESSIONS, Workspace
from ..scene.area import box_around
from ..solver import Progress
from .casting import Casting
from .files import add_volume, open_image, write_result
from .grids import Grid
from .images import ImageFile
from .job import Job, Outcome
from .methods import METHODS
from .names import stem
from .outputs import check_targets, staged
from .segments import Segmentation, add_to_node, from_node, read_segmentation
from .workspace import quiet_workspace

AREAS = ("mask", "edges")  # only 0 or not, so a segmentation serves too
BYTES_A_VOXEL = 8  # of the whole image: strokes, result, and the copies that Apply and writing make


def run_job(job: Job, progress: Progress | None = None) -> Outcome:
    """Segment, and write every output or none."""
    started = time.perf_counter()
    files = _checked_files(job)
    [image], grid = files["image"], files["image"][0].grid
    _require_memory(job, files, 0)
    with quiet_workspace() as workspace:
        casting = Casting(job.recipe, _segments_on(files["seeds"][0], image, workspace))
        for file in files.get("constraints", ()):
            casting.add_pins(_segments_on(file, image, workspace))
        _require_memory(job, files, _working_voxels(casting.seeds))
        voxels = image.read()
        node = workspace.add_segmentation(add_volume(workspace, stem(job.image), voxels, grid))
        add_to_node(node, casting.seeds)
        with contextlib.closing(SESSIONS[job.recipe.method](workspace.editor)) as session:
            casting.set_up(session, workspace.editor_node)
            for role in session.roles:
                nodes = [_input_node(role, file, image, workspace) for file in files.get(role, ())]
                session.set_nodes(role, nodes)
            solving = time.perf_counter()
            _solve(session, getattr(job.recipe.setup, "find_edges", "no"), progress)
            solver_seconds, status = time.perf_counter() - solving, session.status
            session.apply()
            notes = (*casting.notes, *status.notes, *filter(None, [session.status.message]))
        result = from_node(node, grid, casting.wanted)
        with contextlib.ExitStack() as stack:
            for output in job.outputs:
                write_result(stack.enter_context(staged(output)), result, workspace)
            if job.picture is not None:
                _draw(stack.enter_context(staged(job.picture)), job, voxels, result, casting.seeds)
    seconds = time.perf_counter() - started
    return Outcome(_volumes_by_name(result), seconds, solver_seconds, status.device, notes)


def input_files(job: Job) -> dict[str, list[Path]]:
    """Return every file that the job reads, by role."""
    opened = _opened(job)
    return {role: [path for one in opened[role] for path in one.files] for role in opened}


def _opened(job: Job) -> dict[str, list[ImageFile]]:
    paths = {"image": (job.image,), "seeds": (job.seeds,), **job.inputs}
    return {role: [open_image(path) for path in paths[role]] for role in paths if paths[role]}


def _checked_files(job: Job) -> dict[str, list[ImageFile]]:
    """Refuse all that the names and the headers show to be wrong."""
    files = _opened(job)
    everything = [file for opened in files.values() for file in opened]
    check_targets(job.targets, [path for file in everything for path in file.files])
    if files["image"][0].is_segmentation:
        raise InputError(f"{job.image} is a segmentation. Give the image first, then the seeds.")
    return files


def _require_memory(job: Job, files: dict[str, list[ImageFile]], working_voxels: int) -> None:
    grid = files["image"][0].grid
    sizes = [file.size for role in files if role != "seeds" for file in files[role]]
    crops = sum(file.size / math.prod(file.grid.shape) for file in files["image"])
    crops += sum(4 * file.components for file in files.get("channels", ()))
    whole = sum(sizes) + max(*sizes, BYTES_A_VOXEL * math.prod(grid.shape))
    working = (METHODS[job.recipe.method].bytes_a_voxel + crops) * working_voxels
    require_memory(whole + working, f"Segmenting {job.image}")


def _working_voxels(seeds: Segmentation) -> int:
    bounds = None
    for layer in seeds.layers:
        bounds = boxes.union(bounds, boxes.around(layer))
    box = bounds and box_around(bounds, seeds.grid.spacing.tolist())
    box = boxes.overlap(box, boxes.whole(seeds.grid.shape))
    return math.prod(boxes.shape_of(box)) if box else 0


def _segments_on(file: ImageFile, image: ImageFile, workspace: Workspace) -> Segmentation:
    """Read a label map or a .seg.nrrd, and carry it to the image's grid."""
    found = read_segmentation(file, workspace.scene)
    if not any(layer.any() for layer in found.layers):
        raise InputError(f"{file.path} has no labelled voxel. Paint in it, and save it again.")
    placed = found.on(image.grid, keep_thin=True)
    if not any(layer.any() for layer in placed.layers):
        raise InputError(
            f"What is painted in {file.path} misses the image {image.path}. Check that they "
            "belong to the same scan, and that both kept its origin and orientation."
        )
    return placed


def _input_node(role: str, file: ImageFile, image: ImageFile, workspace: Workspace) -> Any:
    grid: Grid = file.grid
    if role in AREAS and file.is_segmentation:
        voxels, grid = _segments_on(file, image, workspace).label_map(), image.grid
    elif not grid.overlaps(image.grid):
        raise InputError(f"{file.path} lies away from the image {image.path}. Register them.")
    else:
        voxels = file.read()
    if role in AREAS:
        voxels = (np.abs(voxels) > 0).reshape(*grid.shape, -1).any(axis=-1).view(np.uint8)
    return add_volume(workspace, stem(file.path), voxels, grid)


def _solve(session: Any, find_edges: str, progress: Progress | None) -> None:
    session.start()
    if find_edges != "no":
        session.find_edges(find_edges == "thorough")
    session.run(progress)


def _draw(
    path: Path, job: Job, voxels: np.ndarray, result: Segmentation, seeds: Segmentation
) -> None:
    from .picture import draw  # Matplotlib takes a second to load

    title = f"{job.recipe.method}: {job.image.name}"
    maps = result.label_map(), seeds.label_map()
    draw(path, voxels, result.grid, *maps, seeds.segments, title, rough=job.recipe.method == "cut")


def _volumes_by_name(result: Segmentation) -> dict[str, float]:
    volumes, names = result.volumes_ml(), [segment.name for segment in result.segments]
    return {
        s.name if names.count(s.name) == 1 else f"{s.name} {s.label}": volumes[s.id]
        for s in result.segments
    }
