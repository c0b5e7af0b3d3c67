"""The "Fuzzy connectedness" effect."""

from slicer.i18n import tr as _

from .base import PreviewEffect
from .bindings import Bindings


class FuzzyConnectednessEffect(PreviewEffect):
    """Gives each voxel to the strokes that it hangs together with most strongly."""

    name = "Fuzzy connectedness"
    method = "fuzzy"

    def title(self) -> str:
        return _("Fuzzy connectedness")

    def invitation(self) -> str:
        return _("Paint strokes in two or more segments, or in one for Absolute, then Start.")

    def helpText(self) -> str:
        return "<html>" + _(
            "Fill connected tissue from a few strokes, however far it branches<br>."
            "<ul style='margin: 0'>"
            "<li>Paint strokes inside each structure, and in the tissues around it in a further "
            "segment. Choose that as <dfn>Background</dfn>."
            "<li>To grow one segment alone, choose the <dfn>Absolute</dfn> mode, and set the "
            "threshold while you watch."
            "<li>Click <dfn>Start</dfn>. Where the preview is wrong, paint or erase strokes."
            "<li>Click <dfn>Apply</dfn>.</ul><p>"
            "Only visible segments take part.<p>"
        )

    def bind(self, panel: Bindings) -> None:
        session = self.session
        modes = [
            ("iterative", _("Iterative: fill everything")),
            ("relative", _("Relative: leave ties empty")),
            ("absolute", _("Absolute: up to a threshold")),
        ]

        def as_published() -> bool:
            return "paper" in (session.options.preset, session.in_use.get("preset"))

        self.bind_preset(panel)
        panel.combo_box("mode", lambda: modes, *self.option("mode"))
        self.bind_learned(panel, "threshold", "threshold")
        panel.show_when("threshold", lambda: session.options.mode == "absolute")
        self.bind_learned(panel, "mean", "mean", self.intensities)
        self.bind_learned(panel, "objectSpread", "sigma_object", self.differences)
        self.bind_learned(panel, "neighbourSpread", "sigma_homogeneity", self.differences)
        panel.show_when("mean objectSpread neighbourSpread", as_published)
        panel.check_box("overlay", *self.choice("overlay"))
        panel.button("keep", session.keep_connectivity, lambda: session.can_apply)
