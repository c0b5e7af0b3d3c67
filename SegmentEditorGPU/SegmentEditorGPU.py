"""The module that Slicer loads. It adds four effects to the Segment Editor, and a self-test."""

from typing import Any

import slicer
from slicer.i18n import tr as _
from slicer.i18n import translate
from slicer.ScriptedLoadableModule import ScriptedLoadableModule, ScriptedLoadableModuleTest


class SegmentEditorGPU(ScriptedLoadableModule):
    """Has no panel of its own."""

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = _("Segment Editor GPU")
        parent.categories = [translate("qSlicerAbstractCoreModule", "Segmentation")]
        parent.dependencies = ["Segmentations"]
        parent.contributors = ["The SegmentEditorGPU project"]
        parent.hidden = True
        parent.helpText = _(
            "Adds SCAPE, Fuzzy connectedness, GPU level set and GVF-prior cut to the "
            "Segment Editor."
        )
        parent.acknowledgementText = _("The documentation cites the paper behind each effect.")
        if slicer.util.mainWindow() is None:
            slicer.app.connect("startupCompleted()", self.registerEffects)
        else:  # added while Slicer runs, as the Extension Wizard does, so the signal is past
            self.registerEffects()

    def registerEffects(self) -> None:
        import SegmentEditorGPUEffects

        SegmentEditorGPUEffects.register()


class SegmentEditorGPUTest(ScriptedLoadableModuleTest):
    """Runs all four effects on a phantom, and reports the device. The open scene is kept."""

    def test_effects(self) -> None:
        from SegmentEditorGPUEffects import self_test

        report = self_test.run()
        slicer.util.infoDisplay(str(report), windowTitle=_("Segment Editor GPU self-test"))
        self.assertTrue(report.passed, str(report))
