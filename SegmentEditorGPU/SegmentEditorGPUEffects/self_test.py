"""Runs the four effects on a phantom inside Slicer, so that users can check their own GPU."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import slicer
from slicer.i18n import tr as _

from gpuseg import BackendError, InputError

from . import EFFECTS

LEAST_DICE = 0.9
PATIENCE = 600  # seconds for one effect, which may have to compile its kernels first
SHAPE = (40, 48, 56)
SPACING = (1.5, 1.0, 1.0)


@dataclass(frozen=True)
class Outcome:
    """How one effect did."""

    effect: str
    dice: float = 0.0
    device: str = ""
    device_note: str = ""
    problem: str = ""

    @property
    def passed(self) -> bool:
        return self.dice >= LEAST_DICE

    def __str__(self) -> str:
        if self.problem:
            return _("{effect}: FAILED. {problem}").format(effect=self.effect, problem=self.problem)
        if self.passed:
            line = _("{effect}: passed, with a Dice of {dice:.3f} on {device}")
        else:
            line = _("{effect}: FAILED, with a Dice of {dice:.3f} on {device}")
        return line.format(effect=self.effect, dice=self.dice, device=self.device)


@dataclass(frozen=True)
class Report:
    """How all effects did."""

    outcomes: tuple[Outcome, ...]

    @property
    def passed(self) -> bool:
        return all(outcome.passed for outcome in self.outcomes)

    def __str__(self) -> str:
        notes = dict.fromkeys(outcome.device_note for outcome in self.outcomes)
        return "\n".join([*map(str, self.outcomes), "", *notes]).strip()


def run(backend: str = "auto") -> Report:
    """Segment a noisy ellipsoid with each effect. The scene is left as it was found."""
    outcomes = []
    for effect in EFFECTS:
        try:
            outcomes.append(_try(effect.name, effect.method, backend))
        except (InputError, BackendError, TimeoutError) as error:
            outcomes.append(Outcome(effect.name, problem=str(error)))
    return Report(tuple(outcomes))


def _try(name: str, method: str, backend: str) -> Outcome:
    k, j, i = np.indices(SHAPE) - np.reshape(SHAPE, (3, 1, 1, 1)) // 2
    radius = np.sqrt((k / 10) ** 2 + (j / 14) ** 2 + (i / 18) ** 2)
    truth = radius <= 1
    image = np.random.default_rng(0).normal(np.where(truth, 200, 100), 8).astype(np.int16)
    planes = (k == 0) | (j == 0) | (i == 0)
    strokes = {"Object": planes & (radius < 0.6), "Background": planes & (abs(radius - 1.3) < 0.1)}
    rough = {"Object": np.roll(truth, (1, 2, 3), (0, 1, 2))}
    with _editor_on(image, rough if method == "cut" else strokes) as (editor, volume):
        editor.setActiveEffectByName(name)
        effect = editor.effectByName(name).self()
        effect.session.choose(backend=backend, background="Background")
        effect.start()
        deadline = time.monotonic() + PATIENCE
        while effect.working:
            if time.monotonic() > deadline:
                raise TimeoutError(_("It did not finish in time."))
            slicer.app.processEvents()
        status = effect.session.status
        if status.error is not None:
            return Outcome(name, problem=status.message)
        effect.apply()
        segmentation = editor.segmentationNode()
        with _no_leftovers():
            found = slicer.util.arrayFromSegmentBinaryLabelmap(segmentation, "Object", volume) != 0
    dice = 2 * np.sum(found & truth) / (found.sum() + truth.sum())
    return Outcome(name, float(dice), status.device, status.device_note)


@contextlib.contextmanager
def _editor_on(image: np.ndarray, segments: dict[str, np.ndarray]) -> Iterator[tuple[Any, Any]]:
    """Yield an editor of our own on new nodes, and its volume. Afterwards remove them all."""
    scene = slicer.mrmlScene
    with contextlib.ExitStack() as stack:

        def add(kind: str) -> Any:
            node = scene.AddNewNodeByClass(kind, "Segment Editor GPU self-test")
            stack.callback(_remove, node)
            return node

        volume = add("vtkMRMLScalarVolumeNode")
        volume.SetSpacing(*SPACING[::-1])
        slicer.util.updateVolumeFromArray(volume, image)
        segmentation = add("vtkMRMLSegmentationNode")
        segmentation.CreateDefaultDisplayNodes()
        segmentation.SetReferenceImageGeometryParameterFromVolumeNode(volume)
        for name, voxels in segments.items():
            segmentation.GetSegmentation().AddEmptySegment(name)
            labelmap = voxels.astype(np.uint8)
            with _no_leftovers():
                slicer.util.updateSegmentBinaryLabelmapFromArray(
                    labelmap, segmentation, name, volume
                )
        editor_node = add("vtkMRMLSegmentEditorNode")
        editor = slicer.qMRMLSegmentEditorWidget()
        stack.callback(_close, editor)
        editor.autoShowSourceVolumeNode = False
        editor.setMRMLScene(scene)
        editor.setMRMLSegmentEditorNode(editor_node)
        editor.setSegmentationNode(segmentation)
        editor.setSourceVolumeNode(volume)
        editor.setCurrentSegmentID("Object")
        yield editor, volume


@contextlib.contextmanager
def _no_leftovers() -> Iterator[None]:
    """Slicer's array functions leave the display nodes of their temporary volumes in the scene."""
    kind = "vtkMRMLLabelMapVolumeDisplayNode"
    before = set(slicer.util.getNodesByClass(kind))
    yield
    for node in set(slicer.util.getNodesByClass(kind)) - before:
        slicer.mrmlScene.RemoveNode(node)


def _close(editor: Any) -> None:
    editor.setActiveEffectByName("")
    for effect in EFFECTS:
        editor.effectByName(effect.name).self().cleanup()
    editor.setMRMLScene(None)  # or it would go on to select the user's segmentation
    editor.deleteLater()


def _remove(node: Any) -> None:
    scene = node.GetScene()
    if node.IsA("vtkMRMLDisplayableNode"):
        for display in [node.GetNthDisplayNode(n) for n in range(node.GetNumberOfDisplayNodes())]:
            scene.RemoveNode(display)
    scene.RemoveNode(node)
