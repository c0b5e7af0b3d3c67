"""The host refuses what Slicer would refuse, and fails a test on what Slicer would only log."""

import functools
import json
import logging
import sys
import textwrap
import threading
import time

import numpy as np
import pytest
import slicer

from host import LoggedError, Slicer, User, api, log

MODULE = """
    import os, slicer
    import qSlicerSegmentationsEditorEffectsPythonQt as effects
    from slicer.ScriptedLoadableModule import ScriptedLoadableModule

    class Trial(ScriptedLoadableModule):
        def __init__(self, parent):
            super().__init__(parent)
            slicer.app.connect("startupCompleted()", self.register)

        def register(self):
            {before}
            effect = effects.qSlicerSegmentEditorScriptedEffect(None)
            if effect.setPythonSource(os.path.dirname(__file__) + "/TrialLib/TrialEffect.py"):
                effect.self().register()
"""

EFFECT = """
    import qSlicerSegmentationsEditorEffectsPythonQt as effects
    from SegmentEditorEffects import AbstractScriptedSegmentEditorEffect
    from . import helper

    class TrialEffect(AbstractScriptedSegmentEditorEffect):
        def __init__(self, scriptedEffect):
            super().__init__(scriptedEffect)
            scriptedEffect.name = "Trial"
            self.calls = []

        def clone(self):
            effect = effects.qSlicerSegmentEditorScriptedEffect(None)
            effect.setPythonSource(__file__)
            return effect

        def updateGUIFromMRML(self):
            self.calls.append("updateGUIFromMRML")

        def activate(self):
            self.calls.append("activate")

        def deactivate(self):
            self.calls.append("deactivate")
            if self.scriptedEffect.parameterDefined("fail"):
                raise KeyError("planted")
"""


def extension(folder, before="import TrialLib", package="from .TrialEffect import TrialEffect"):
    (folder / "TrialLib").mkdir()
    (folder / "Trial.py").write_text(textwrap.dedent(MODULE.format(before=before)))
    (folder / "TrialLib" / "__init__.py").write_text(package)
    (folder / "TrialLib" / "helper.py").touch()
    (folder / "TrialLib" / "TrialEffect.py").write_text(textwrap.dedent(EFFECT))
    return folder


@pytest.fixture
def app(tmp_path):
    with Slicer(extension(tmp_path)) as application:
        yield application


@pytest.fixture
def qt(app):
    return sys.modules["qt"]


@pytest.fixture
def ctk(app):
    return sys.modules["ctk"]


def test_the_table_offers_nothing_that_slicer_lacks(data):
    real = json.loads((data.parent / "slicer-api.json").read_text(encoding="utf-8"))
    for name, members in (api.CTK | api.SLICER).items():
        assert members.base == real[name]["qt_base"]
        for kind in ("properties", "methods", "signals"):
            assert set(getattr(members, kind).split()) <= set(real[name][kind]), (name, kind)
        offered = f"{members.methods} {members.signals}".split()
        assert all(real[name]["since"].get(member, "5.10") == "5.10" for member in offered)
    modes = real["qSlicerSegmentEditorScriptedEffect"]["enums"]["ModificationMode"]
    assert {name: value for value, name in enumerate(api.MODIFICATION_MODES)} == modes


def test_a_property_hides_its_getter(qt):
    label = qt.QLabel("Liver")
    assert label.text == "Liver"
    with pytest.raises(TypeError, match="not callable"):
        label.text()


@pytest.mark.parametrize("name", ["setRange", "setMinimum", "setSingleStep", "slider", "boxes"])
def test_plain_cpp_methods_of_ctk_are_invisible(ctk, name):
    with pytest.raises(AttributeError, match=name):
        getattr(ctk.ctkSliderWidget(), name)


def test_names_of_qt_6_and_of_the_wheel_are_absent(qt):
    assert not hasattr(qt.QCheckBox(), "checkStateChanged")
    assert not hasattr(qt, "QChronoTimer")
    assert not hasattr(slicer, "arrayFromVolume")


@pytest.mark.parametrize(
    ("name", "value"),
    [("mine", 1), ("start", print), ("singleShot", True), ("interval", "5"), ("interval", 0.5)],
)
def test_only_properties_can_be_set_and_only_to_their_type(qt, name, value):
    with pytest.raises(AttributeError, match=name):
        setattr(qt.QTimer(), name, value)


def test_numpy_scalars_and_paths_do_not_reach_cpp(qt, ctk, tmp_path):
    with pytest.raises(ValueError, match="cannot pass"):
        ctk.ctkSliderWidget().setValue(np.float32(1))
    with pytest.raises(ValueError, match="cannot pass"):
        qt.QIcon(tmp_path / "icon.png")


def test_a_wrong_signature_is_logged_and_connects_nothing(ctk):
    assert ctk.ctkSliderWidget().connect("valueChanged(int)", print) is False
    assert "valueChanged(int)" in log.take()[0]


def test_arguments_are_cut_for_functions_but_not_for_partials(ctk):
    slider, got = ctk.ctkSliderWidget(), []
    slider.connect("valueChanged(double)", lambda: got.append("none"))
    slider.connect("valueChanged(double)", lambda default="overwritten": got.append(default))
    slider.valueChanged.connect(functools.partial(got.append))
    slider.value = 3.004
    assert got == ["none", 3.0, 3.0]
    assert slider.disconnect("valueChanged(double)")
    slider.value = 4
    assert len(got) == 3


def test_a_timer_dies_with_its_last_reference(app, qt):
    fired = []
    for name in ("dropped", "kept"):
        timer = qt.QTimer()
        timer.connect("timeout()", functools.partial(fired.append, name))
        timer.start(1)
    app.run_for(0.05)
    assert set(fired) == {"kept"}


def test_a_destroyed_object_is_false_and_raises(app, qt):
    label = qt.QLabel()
    label.deleteLater()
    app.quit()
    assert not label
    with pytest.raises(ValueError, match="destroyed"):
        label.text = ""


def in_a_slot(qt):
    button = qt.QPushButton()
    button.connect("clicked()", lambda: 1 / 0)
    button.click()


def in_an_observer(qt):
    node = slicer.vtkMRMLTextNode()
    node.AddObserver("ModifiedEvent", lambda *_: 1 / 0)
    node.Modified()


def from_a_thread(qt):
    label = qt.QLabel()
    thread = threading.Thread(target=lambda: label.text)
    thread.start()
    thread.join()


@pytest.mark.parametrize(
    ("fault", "logged"),
    [
        (in_a_slot, "ZeroDivisionError"),
        (in_an_observer, "ZeroDivisionError"),
        (from_a_thread, "outside the main thread"),
        (lambda qt: slicer.mrmlScene.AddNode(None), "null node"),
        (lambda qt: logging.error("planted"), "planted"),
        (lambda qt: slicer.util.confirmOkCancelDisplay("Sure?"), "Sure?"),
        (lambda qt: slicer.util.pip_install(["numba"]), "numba"),
    ],
)
def test_what_slicer_would_only_log_fails_the_test(tmp_path, fault, logged):
    with pytest.raises(LoggedError, match=logged), Slicer(tmp_path):
        fault(sys.modules["qt"])


@pytest.mark.parametrize(
    ("widget", "refusal"),
    [
        ('class="ctkNoSuchWidget" name="w">', "unknown class"),
        ('class="ctkSliderWidget" name="w"><property name="step"><double>1</double></property>',
         "no property step"),
        ('class="QFrame" name="w"><property name="frameShape"><enum>QFrame::Shape::Box</enum>'
         "</property>", "only Qt 6"),
    ],
)  # fmt: skip
def test_forms_that_qt_5_would_misread_are_refused(app, tmp_path, widget, refusal):
    path = tmp_path / "form.ui"
    path.write_text(f'<ui version="4.0"><widget {widget}</widget></ui>')
    with pytest.raises(RuntimeError, match=refusal):
        slicer.util.loadUI(str(path))


@pytest.mark.parametrize(
    ("before", "package"),
    [("pass", "from .TrialEffect import TrialEffect"), ("import TrialLib.TrialEffect", "")],
    ids=["package not imported first", "class not exported"],
)
def test_layouts_that_slicer_cannot_load_fail_here_too(tmp_path, before, package):
    with pytest.raises(LoggedError), Slicer(extension(tmp_path, before, package)):
        pass


def test_a_second_file_beside_the_module_is_an_error(tmp_path):
    (tmp_path / "helpers.py").touch()
    with pytest.raises(LoggedError, match="helpers"), Slicer(extension(tmp_path)):
        pass


def test_effects_are_cloned_and_called_in_slicers_order(app):
    user = User(app)
    user.edit(user.add_volume(np.zeros((4, 5, 6), np.int16)))
    effect = user.select_effect("Trial")
    assert effect is not app.factory.prototypes["Trial"].self()
    effect.scriptedEffect.setParameter("fail", 0.123456789)
    assert effect.scriptedEffect.parameter("fail") == "0.123457"
    user.paint("Liver", np.s_[1, 2, 3])
    effect.scriptedEffect.setParameter("other", 1)
    assert effect.calls == ["updateGUIFromMRML", "activate", "updateGUIFromMRML", "deactivate"]
    assert "planted" in log.take()[0]
    assert np.argwhere(user.segment("Liver")).tolist() == [[1, 2, 3]]


def test_threads_starve_while_the_event_loop_idles(app):
    stop, naps = threading.Event(), []

    def nap():
        while not stop.wait(0.0001):
            naps.append(time.perf_counter())

    thread = threading.Thread(target=nap)
    thread.start()
    app.run_for(0.3)
    stop.set()
    thread.join()
    assert np.sum(np.diff(naps) > 0.015) >= 3


def test_the_process_is_left_as_it_was(tmp_path):
    with Slicer(extension(tmp_path)):
        assert hasattr(slicer, "app")
    assert not hasattr(slicer, "app")
    assert not {"qt", "Trial", "TrialLib"} & set(sys.modules)
