"""The four effects without Qt: sessions on a Slicer scene, in the application or outside it."""

from .cut import CutChoices, CutSession
from .fuzzy import FuzzySession
from .headless import Workspace
from .levelset import LevelSetSession
from .preview import Result
from .scape import ScapeSession
from .session import Session
from .settings import Choices
from .status import State, Status

SESSIONS: dict[str, type[Session]] = {
    session.method: session for session in (ScapeSession, FuzzySession, LevelSetSession, CutSession)
}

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
