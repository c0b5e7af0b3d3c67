"""The four effects without Qt: sessions on a Slicer scene, in the application or outside it."""

from .cut import CutChoices, CutSession
from .headless import Workspace
from .levelset import LevelSetSession
from .preview import Result
from .session import Session
from .settings import Choices
from .status import State, Status

SESSIONS: dict[str, type[Session]] = {"levelset": LevelSetSession, "cut": CutSession}
try:
    from .fuzzy import FuzzySession
    from .scape import ScapeSession

    SESSIONS = {"scape": ScapeSession, "fuzzy": FuzzySession, **SESSIONS}
except ImportError:  # until the two solvers have landed
    pass

__all__ = [
    "SESSIONS",
    "Choices",
    "CutChoices",
    "CutSession",
    "FuzzySession",
    "LevelSetSession",
    "Result",
    "ScapeSession",
    "Session",
    "State",
    "Status",
    "Workspace",
]
