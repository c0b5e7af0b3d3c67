"""`scriptedEffect`, the C++ half of a scripted effect, and the factory that hands effects out."""

import importlib.util
import sys
from pathlib import Path

import slicer
from PySide6 import QtCore, QtWidgets

from . import api, log
from .pythonqt import unwrap, wrap
from .widgets import stored

_WHOLE_EXTENT = (0, -1, 0, -1, 0, -1)


def execute_as_module(name, path):
    """Run a file as the module `name`, in place of any module of that name."""
    spec = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class qSlicerSegmentEditorScriptedEffect(QtCore.QObject):
    name = stored(str, "name", "UnnamedScriptedEffect")
    title = stored(str, "title", "")
    perSegment = stored(bool, "perSegment", True)
    requireSegments = stored(bool, "requireSegments", True)
    showEffectCursorInSliceView = stored(bool, "showEffectCursorInSliceView", True)

    def __init__(self, parent):
        super().__init__(parent)
        self.editor = self.node = self._python = None
        self._active = False
        self._callbacks = {}
        self._frame = QtWidgets.QFrame()
        QtWidgets.QFormLayout(self._frame).setContentsMargins(4, 4, 4, 4)

    def setPythonSource(self, source):
        if "\\" in source or not source.endswith(".py"):
            return False
        return bool(log.call_and_log(self._instantiate, Path(source)))

    def _instantiate(self, path):
        module_name = path.parent.name
        class_name = path.stem.removesuffix("Effect") + "Effect"
        module = sys.modules.get(module_name)
        if not hasattr(module, class_name):
            module = execute_as_module(module_name, path)
        self._python = getattr(module, class_name)(wrap(self))
        self._callbacks = {
            name: getattr(self._python, name)
            for name in dir(type(self._python))
            if callable(getattr(type(self._python), name))
        }
        setattr(slicer, module_name, self._python)
        return True

    def call(self, name, *arguments):
        """Call the Python effect, if it has such a method."""
        if name not in self._callbacks:
            return None
        return log.call_and_log(self._callbacks[name], *arguments)

    def clone(self):
        return unwrap(self.call("clone"))

    def activate(self):
        self._frame.setVisible(True)
        self._active = True
        self.updateGUIFromMRML()
        self.call("activate")

    def deactivate(self):
        self._frame.setVisible(False)
        self._active = False
        self.call("deactivate")

    def updateGUIFromMRML(self):
        if self._active:
            self.call("updateGUIFromMRML")

    def self(self):
        return self._python

    def active(self):
        return self._active

    def scene(self):
        return self.node.GetScene() if self.node else None

    def parameterSetNode(self):
        return self.node

    def optionsFrame(self):
        return self._frame

    def addOptionsWidget(self, widget):
        policy = QtWidgets.QSizePolicy.Policy
        widget.setParent(self._frame)
        widget.setSizePolicy(policy.Preferred, policy.MinimumExpanding)
        self._frame.layout().addRow(widget)

    def parameterDefined(self, name):
        return bool(self.node.GetAttribute(f"{self.name}.{name}"))

    def parameter(self, name):
        value = self.node.GetAttribute(f"{self.name}.{name}") or self.node.GetAttribute(name)
        if value is None:
            log.record(f"Parameter named {name} cannot be found for effect {self.name}")
        return value or ""

    def setParameter(self, name, value):
        if type(value) not in (str, int, float):
            raise ValueError(f"setParameter has no overload for {value!r}")
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        if text == (self.node.GetAttribute(f"{self.name}.{name}") or ""):
            return
        disabled = self.node.GetDisableModifiedEvent()
        self.node.SetDisableModifiedEvent(1)
        self.node.SetAttribute(f"{self.name}.{name}", text)
        self.node.SetDisableModifiedEvent(disabled)
        self.node.InvokeCustomModifiedEvent(self.node.EffectParameterModified)

    def selectEffect(self, name):
        self.editor.setActiveEffectByName(name)

    def referenceGeometryImage(self):
        logic = self.editor.logic
        return logic.GetReferenceGeometryImage() if logic.UpdateReferenceGeometryImage() else None

    def saveStateForUndo(self):
        self.editor.logic.SaveStateForUndo()

    def modifySegmentByLabelmap(self, node, segment_id, labelmap, mode, bypass_masking=False):
        logic = self.editor.logic
        mode = getattr(logic, api.MODIFICATION_MODES[mode])
        logic.ModifySegmentByLabelmap(
            node, segment_id, labelmap, mode, _WHOLE_EXTENT, self.perSegment, bypass_masking
        )


class qSlicerSegmentEditorEffectFactory(QtCore.QObject):
    effectRegistered = QtCore.Signal(str)

    def __init__(self):
        super().__init__()
        self.prototypes = {}

    def registerEffect(self, effect):
        if not effect.name or effect.name in self.prototypes:
            log.record(f"The effect name {effect.name!r} is empty or taken")
            return False
        self.prototypes[effect.name] = effect
        self.effectRegistered.emit(effect.name)
        return True


class AbstractScriptedSegmentEditorEffect:
    """Slicer's Python base class, without its coordinate helpers."""

    def __init__(self, scriptedEffect):
        self.scriptedEffect = scriptedEffect

    def register(self):
        slicer.qSlicerSegmentEditorEffectFactory.instance().registerEffect(self.scriptedEffect)

    def cleanup(self):
        pass
